"""From the ends of links, as they are spelt, to a `Graph`."""
