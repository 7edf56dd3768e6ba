"""Building a `Graph` from parsed links: normalising and numbering ids, and removing opt-outs."""
