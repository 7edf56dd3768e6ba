"""The curves of `evaluate`, against tables that are ranked with networkx."""

import math

import networkx as nx
import numpy as np
import pytest

from pplpd.analysis.evaluation import curves
from pplpd.analysis.evaluation.arcs import align
from tests.helpers.support import split_graph, store_of, walk_merits

FIRST, SECOND = split_graph()
NAMES, OURS, THEIRS = align(store_of(FIRST), store_of(SECOND))
HIDDEN = [(NAMES[x], NAMES[y]) for x, y in OURS.links()[::5]]
KNOWN = nx.Graph(nx.restricted_view(FIRST, [], HIDDEN).edges)
UNAWARE = nx.Graph(nx.restricted_view(SECOND, [], HIDDEN))
BY_DEGREE = sorted(sorted(KNOWN), key=KNOWN.degree, reverse=True)
MERITS = {x: walk_merits(KNOWN, x) for x in KNOWN}
TOP = 4


def drawn():
    return curves.draw_curves(OURS, THEIRS, OURS.links()[::5], len(NAMES), None, TOP, seed=1)


def by_merit(x, added=None):
    merits = {y: merit + (added or {}).get(y, 0) for y, merit in MERITS[x].items()}
    return sorted((y for y in BY_DEGREE if y in merits), key=lambda y: -round(merits[y], 9))


def common(graph, x, y):
    return len(graph[x].keys() & graph[y].keys())


def row(x):
    """Return the partner's ten best new links for x, with their rounded scores."""
    pairs = [(x, y) for y in nx.non_neighbors(UNAWARE, x) if common(UNAWARE, x, y) > 1]
    best = sorted(nx.resource_allocation_index(UNAWARE, pairs), key=lambda entry: -entry[2])[:10]
    return {y: 2.0 ** round(math.log2(score)) for _, y, score in best}


@pytest.mark.parametrize(
    ("group", "nodes", "partner", "truth", "place_of_disclosed"),
    [
        ("random", BY_DEGREE, UNAWARE, FIRST, 2),
        ("well_known", BY_DEGREE[:5], SECOND, nx.compose(FIRST, SECOND), 0),
    ],
)
def test_each_point_is_the_precision_of_the_table_that_a_job_would_give(
    monkeypatch, group, nodes, partner, truth, place_of_disclosed
):
    monkeypatch.setattr(curves, "NODES", 5)
    curve, joint = drawn()[group], nx.compose(KNOWN, partner)
    shortlists = {x: by_merit(x) for x in nodes}

    def by_count(x, y):
        return 1, -common(joint, x, y)

    def with_disclosed(x, y):
        is_disclosed = partner.has_edge(x, y)
        return (place_of_disclosed, -common(KNOWN, x, y)) if is_disclosed else by_count(x, y)

    def precision(size, order):
        tables = {x: sorted(shortlists[x][:size], key=lambda y: order(x, y)) for x in nodes}
        return np.mean([truth.has_edge(x, y) for x in nodes for y in tables[x][:TOP]])

    sizes = [point.shortlist for point in curve.points]
    own = {
        "merit": precision(TOP, by_count),
        "popularity": precision(None, lambda _, y: BY_DEGREE.index(y)),
        "common_neighbours": max(precision(n, lambda *xy: -common(KNOWN, *xy)) for n in sizes),
    }
    assert curve.own_scores == pytest.approx(own)
    assert curve.alone == curve.own_scores[curve.alone_by] == pytest.approx(max(own.values()))
    assert (curve.nodes, sizes[:3]) == (len(nodes), [TOP, 25, 50])
    for size, point in zip(sizes, curve.points[:3], strict=False):
        assert point.pairs == len({frozenset((x, y)) for x in nodes for y in shortlists[x][:size]})
        assert point.together == pytest.approx(precision(size, with_disclosed))
        assert point.links_hidden == pytest.approx(precision(size, by_count))
    lacking = [min(truth.degree(x) - KNOWN.degree(x), TOP) for x in nodes]
    assert curve.possible == pytest.approx(np.mean(lacking) / TOP)


def test_suggestions_are_added_to_our_merits_and_cost_a_pair_for_each_node():
    tables = {x: by_merit(x, row(x) if x in UNAWARE else {})[:TOP] for x in KNOWN}
    expected = np.mean([FIRST.has_edge(x, y) for x in tables for y in tables[x]])
    random, *others = drawn().values()
    assert random.suggestions.precision == pytest.approx(expected)
    assert random.suggestions.precision != random.own_scores["merit"]
    assert random.suggestions.pairs == len(KNOWN) + 1
    assert not any(curve.suggestions for curve in others)


def test_a_node_whose_row_would_take_too_much_work_gets_no_suggestions(monkeypatch):
    monkeypatch.setattr(curves, "MOST_WALKS", 0)
    curve = drawn()["random"]
    assert curve.suggestions.precision == curve.own_scores["merit"]
