import math

import networkx as nx
import numpy as np
import pytest

from pplpd.analysis.evaluation.accuracy import auc, precision_at
from pplpd.analysis.evaluation.arcs import align
from pplpd.analysis.evaluation.gain import evaluate
from pplpd.analysis.evaluation.rounds import draw_rounds
from pplpd.model.errors import InputError
from pplpd.model.graph import Graph
from tests.helpers.support import joint_paths, simple_paths, walk_merits
from tests.helpers.weighted import weighted_scores


def named(graph):
    return nx.relabel_nodes(graph, str)


def stored(graph):
    """Built directly, as an edge list cannot hold a node without links."""
    names = sorted(graph)
    rows = [sorted(map(names.index, graph[name])) for name in names]
    return Graph(
        "".join(names).encode(),
        np.cumsum([0, *map(len, names)]),
        np.cumsum([0, *map(len, rows)]),
        np.array([node for row in rows for node in row], np.int32),
    )


def evaluated(first, second, **options):
    return evaluate(stored(first), stored(second), hold_out=0.25, k=15, seed=7, **options)


def networkx_scores(graph, x, y):
    graph = nx.restricted_view(graph, [], [(x, y)])
    common = len(nx.common_neighbors(graph, x, y))
    [(_, _, jaccard)] = nx.jaccard_coefficient(graph, [(x, y)])
    [(_, _, attachment)] = nx.preferential_attachment(graph, [(x, y)])
    [(_, _, adamic_adar)] = nx.adamic_adar_index(graph, [(x, y)])
    [(_, _, allocation)] = nx.resource_allocation_index(graph, [(x, y)])
    return {
        "adamic_adar": round(adamic_adar, 9),
        "resource_allocation": round(allocation, 9),
        "katz": 200 * common + simple_paths(graph, x, y),  # in units of β³
        "common_neighbours": common,
        "jaccard": jaccard,
        "cosine": common / math.sqrt(attachment) if attachment else 0,
        "preferential_attachment": attachment,
    }


@pytest.mark.parametrize("skip_direct", [False, True])
@pytest.mark.parametrize("side", ["alone", "joint", "exact"])
def test_the_figures_equal_those_of_networkx_on_the_plain_union(side, skip_direct):
    whole = named(nx.powerlaw_cluster_graph(50, 4, 0.7, seed=1))
    first = nx.Graph(list(whole.edges)[::3])
    second = nx.Graph(list(whole.edges)[::2])
    names, ours, _ = align(stored(first), stored(second))

    def by_name(pairs):
        return [(names[x], names[y]) for x, y in pairs]

    def scored(pairs):
        return [pair for pair in by_name(pairs) if not (skip_direct and second.has_edge(*pair))]

    links, non_links = [], []
    for turn in draw_rounds(ours.links(), len(names), None, hold_out=0.25, seed=7):
        left = first.copy()
        left.remove_edges_from(by_name(turn.hidden))
        known = left if side == "alone" else nx.compose(left, second)
        for rows, pairs in ((links, turn.links), (non_links, turn.non_links)):
            for x, y in scored(pairs):
                estimates = weighted_scores(left, second, x, y) if side == "joint" else {}
                rounded = {name: round(value, 9) for name, value in estimates.items()}
                rows.append(networkx_scores(known, x, y) | rounded)
                if side == "alone":
                    rows[-1]["popularity"] = popularity = left.degree(x) + left.degree(y)
                    rows[-1]["merit"] = round(walk_merits(left, x)[y], 8) + popularity * 1e-11
                if side == "joint":
                    common = rows[-1]["common_neighbours"]
                    rows[-1]["katz"] = 200 * common + joint_paths(left, second, x, y)

    evaluation = evaluated(first, second, skip_direct=skip_direct)
    if side == "alone":
        qualities = evaluation.own_scores
    else:
        qualities = {name: getattr(g, side) or g.joint for name, g in evaluation.scores.items()}
    assert qualities.keys() == links[0].keys()
    for name, quality in qualities.items():
        expected = [np.array([row[name] for row in rows]) for rows in (links, non_links)]
        assert quality.auc == pytest.approx(auc(*expected))
        assert quality.precision_at_k == pytest.approx(precision_at(15, *expected))
    for measure in ("auc", "precision_at_k"):
        own = {name: getattr(quality, measure) for name, quality in evaluation.own_scores.items()}
        assert own[getattr(evaluation.alone_by, measure)] == max(own.values())
        assert getattr(evaluation.best_alone, measure) == max(own.values())
    assert all(g.alone == evaluation.own_scores[name] for name, g in evaluation.scores.items())


def test_the_partners_copy_of_a_held_out_link_is_no_evidence_for_it():
    couples = nx.Graph((f"a{i}", f"b{i}") for i in range(40))
    evaluation = evaluated(couples, couples)
    assert evaluation.held_out_at_partner == 40
    assert evaluation.scores["common_neighbours"].joint.auc == 0.5
    # Without their own link both ends have degree 0; with it, they would tie with every non-link.
    assert evaluation.scores["preferential_attachment"].joint.auc == 0


def test_neighbours_that_only_the_partner_knows_count():
    couples = nx.Graph((f"a{i}", f"b{i}") for i in range(40))
    children = nx.Graph((f"{parent}{i}", f"c{i}") for i in range(40) for parent in "ab")
    gain = evaluated(couples, children).scores["common_neighbours"]
    assert (gain.alone.auc, gain.joint.auc, gain.joint.precision_at_k) == (0.5, 1, 1)


def test_links_that_only_the_partner_has_are_counted_among_the_non_links():
    evaluation = evaluated(named(nx.cycle_graph(20)), named(nx.complete_graph(20)))
    assert evaluation.non_links_at_partner == evaluation.non_links == 170


def test_nodes_without_links_change_nothing():
    first, second = (named(nx.gnm_random_graph(30, 60, seed)) for seed in (1, 2))
    before = evaluated(first, second)
    first.add_nodes_from(["", "15a", "z"])
    second.add_nodes_from(["15a", "y"])
    assert evaluated(first, second) == before


def test_an_empty_partner_adds_nothing():
    evaluation = evaluated(named(nx.karate_club_graph()), nx.Graph())
    assert evaluation.shared_nodes == 0
    assert all(g.joint == evaluation.own_scores[name] for name, g in evaluation.scores.items())
    for curve in evaluation.curves.values():
        assert max(point.together for point in curve.points) <= curve.alone
    curve = evaluation.curves["random"]
    assert curve.suggestions.precision == curve.own_scores["merit"]


def test_two_hops_may_run_through_the_partner_and_between_two_kinds():
    shop = nx.Graph((f"user:{i}", f"product:{i}") for i in range(30))
    friends = nx.cycle_graph(f"user:{i}" for i in range(30))
    evaluation = evaluated(shop, friends, prefixes=("user:", "product:"), two_hop=True)
    assert evaluation.non_links == 60
    with pytest.raises(InputError, match="drop --two-hop"):
        evaluated(shop, nx.Graph(), two_hop=True)


@pytest.mark.parametrize("prefixes", [("user:", "product:"), ("product:", "user:")])
def test_prefixes_keep_non_links_between_the_two_kinds(prefixes):
    shop = nx.Graph((f"user:{i}", f"product:{i % 3}") for i in range(30))
    assert evaluated(shop, nx.Graph(), prefixes=prefixes).non_links == 60
