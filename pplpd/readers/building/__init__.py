"""Stage 5: from the ends as they are spelt to a `Graph`."""
