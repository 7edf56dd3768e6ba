"""The curves of `evaluate`, against tables that are ranked with networkx."""

import networkx as nx
import numpy as np
import pytest

from pplpd.analysis.evaluation import curves
from pplpd.analysis.evaluation.arcs import align
from tests.helpers.support import split_graph, store_of, walk_merits

FIRST, SECOND = split_graph()
TOP = 4


def test_each_point_is_the_precision_of_the_table_that_a_job_would_give(monkeypatch):
    monkeypatch.setattr(curves, "NODES", 5)
    names, ours, theirs = align(store_of(FIRST), store_of(SECOND))
    hidden = ours.links()[::10]
    curve = curves.draw_curves(ours, theirs, hidden, len(names), None, TOP, seed=1)["well_known"]

    known = nx.Graph(nx.restricted_view(FIRST, [], [(names[x], names[y]) for x, y in hidden]))
    joint, truth = nx.compose(known, SECOND), nx.compose(FIRST, SECOND)
    nodes = sorted(sorted(known), key=known.degree, reverse=True)[:5]
    merits = {x: walk_merits(known, x) for x in nodes}

    def shortlist(x, size):
        return sorted(merits[x], key=merits[x].get, reverse=True)[:size]

    def by_count(x, y):
        return 1, -len(nx.common_neighbors(joint, x, y)), -merits[x][y]

    def disclosed_first(x, y):
        local = len(nx.common_neighbors(known, x, y))
        return (0, -local, -merits[x][y]) if SECOND.has_edge(x, y) else by_count(x, y)

    def precision(size, order):
        tables = (sorted((order(x, y), x, y) for y in shortlist(x, size))[:TOP] for x in nodes)
        return np.mean([truth.has_edge(x, y) for table in tables for _, x, y in table])

    assert curve.alone == pytest.approx(precision(TOP, by_count))
    assert [point.shortlist for point in curve.points[:3]] == [TOP, 25, 50]
    for point in curve.points[:3]:
        size = point.shortlist
        assert point.pairs == len({frozenset((x, y)) for x in nodes for y in shortlist(x, size)})
        assert point.together == pytest.approx(precision(size, disclosed_first))
        assert point.links_hidden == pytest.approx(precision(size, by_count))
    assert curve.alone < curve.points[2].together <= curve.possible
