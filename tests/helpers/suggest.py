"""What mode `suggest` should give, from networkx and exact fractions."""

import hmac
import math
from collections import Counter
from fractions import Fraction

import networkx as nx

from tests.helpers.support import walk_merits


def expected_row(graph, x, length, secret):
    """Map each node of x's row to its rounded score, with the best first."""
    exact = {}
    for y in nx.non_neighbors(graph, x) if x in graph else ():
        if len(common := nx.common_neighbors(graph, x, y)) >= 2:
            exact[y] = sum(Fraction(1, graph.degree(middle)) for middle in common)
    best = sorted(exact, key=lambda y: (-exact[y], hmac.digest(secret, y.encode(), "sha256")))
    return {y: 2.0 ** min(3, max(-12, round(math.log2(exact[y])))) for y in best[:length]}


def expected_scores(ours, x, rows, candidates=None):
    """Give each candidate of x its score in the table, from the row that each peer gave."""
    merits = Counter(walk_merits(ours, x) if x in ours else {})
    return {
        y: merits[y] + sum(row.get(y, 0) for row in rows)
        for y in (ours if candidates is None else candidates)
        if y != x and not ours.has_edge(x, y)
    }
