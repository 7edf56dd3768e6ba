import networkx as nx
import numpy as np
import pytest

from pplpd.analysis.evaluation.arcs import align
from pplpd.analysis.evaluation.rounds import MAX_LINKS, NON_LINKS_PER_LINK, draw_rounds, pooled
from pplpd.model.errors import InputError
from tests.helpers.support import store_of


def ordered(pairs):
    return sorted(sorted(pair) for pair in pairs)


def rounds_of(graph, second_kind=None, hold_out=0.1):
    return draw_rounds(np.array(ordered(graph.edges)), len(graph), second_kind, hold_out, seed=0)


@pytest.mark.parametrize(("hold_out", "hidden"), [(0.01, 2), (0.1, 11), (0.9, 95)])
def test_every_link_is_scored_once_while_its_share_is_hidden(hold_out, hidden):
    graph = nx.gnm_random_graph(80, 105, seed=1)
    rounds = rounds_of(graph, hold_out=hold_out)
    links, _ = pooled(rounds)
    assert sorted(links.tolist()) == ordered(graph.edges)
    for turn in rounds:
        gone = set(map(tuple, turn.hidden))
        assert len(gone) == hidden
        assert gone >= set(map(tuple, turn.links))


def test_a_dense_graph_yields_each_of_its_non_links_once():
    graph = nx.gnp_random_graph(30, 0.9, seed=2)
    _, non_links = pooled(rounds_of(graph))
    assert sorted(non_links.tolist()) == ordered(nx.non_edges(graph))


def test_with_two_kinds_of_node_a_non_link_has_one_of_each():
    graph = nx.bipartite.random_graph(8, 12, 0.5, seed=3)
    expected = [pair for pair in ordered(nx.non_edges(graph)) if pair[0] < 8 <= pair[1]]
    _, non_links = pooled(rounds_of(graph, second_kind=8))
    assert sorted(non_links.tolist()) == expected


def test_two_hop_non_links_are_all_those_with_a_common_neighbour_in_a_sparse_graph():
    graph = nx.relabel_nodes(nx.random_regular_graph(3, 60, seed=4), "{:02}".format)
    _, ours, _ = align(store_of(graph), store_of(graph))
    _, non_links = pooled(draw_rounds(ours.links(), 60, None, 0.1, 0, ours))
    near = [map(int, pair) for pair in nx.non_edges(graph) if nx.common_neighbors(graph, *pair)]
    assert sorted(non_links.tolist()) == ordered(near)


def test_the_sample_of_a_large_graph_is_capped():
    nodes = 200_001
    path = np.column_stack((np.arange(nodes - 1), np.arange(1, nodes)))
    [turn] = draw_rounds(path, nodes, None, hold_out=0.1, seed=0)
    assert len(turn.hidden) == 20_000
    assert len(turn.links) == MAX_LINKS
    assert len(np.unique(turn.non_links, axis=0)) == MAX_LINKS * NON_LINKS_PER_LINK
    x, y = turn.non_links.T
    assert ((x >= 0) & (x + 1 < y) & (y < nodes)).all()


@pytest.mark.parametrize(
    ("graph", "complaint"), [(nx.path_graph(20), "too small"), (nx.complete_graph(9), "too dense")]
)
def test_a_graph_that_cannot_be_evaluated_is_refused(graph, complaint):
    with pytest.raises(InputError, match=complaint):
        rounds_of(graph)
