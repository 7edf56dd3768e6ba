"""What all other packages share: the graph, ids, settings, results and errors."""
