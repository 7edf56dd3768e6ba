"""One module for each family of graph formats."""
