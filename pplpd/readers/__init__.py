"""Readers of graphs, pairs and lists of ids. `reader.py` takes a file through their steps."""
