"""The weighted scores by their definition, in the clear, on networkx graphs."""

import math


def weighted_scores(ours, theirs, x, y):
    def around(node, *graphs):
        return {other for graph in graphs if node in graph for other in graph[node]}

    local = around(x, ours) & around(y, ours)
    degrees = [
        ours.degree[w] if w in local else 2 ** (theirs.degree[w].bit_length() - 0.5)
        for w in around(x, ours, theirs) & around(y, ours, theirs)
    ]
    return {
        "adamic_adar": math.fsum(1 / math.log(max(degree, 2)) for degree in degrees),
        "resource_allocation": math.fsum(1 / degree for degree in degrees),
    }
