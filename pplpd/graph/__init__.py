"""The adjacency store, and the id schemes."""
