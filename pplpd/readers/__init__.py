"""From a file to a graph, a list of pairs or a list of ids."""
