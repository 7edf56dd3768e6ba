"""The threat model's figures rest on this liar, and on its model of the answerer."""

import networkx as nx
import numpy as np
import pytest

from attacks.disclosure import in_the_model, through_a_daemon
from attacks.weighing import NOBODY, Scale
from pplpd.core.answering.presets import preset

GRAPH = nx.relabel_nodes(nx.powerlaw_cluster_graph(60, 5, 0.8, seed=1), str)


def standard(**changes):
    return preset("standard", GRAPH.number_of_edges())["answer"] | changes


@pytest.mark.parametrize("members", [0, 1, 10, 32, 60, 64])
def test_a_scale_finds_a_set_with_fewer_counts_than_nodes(members):
    random = np.random.default_rng(members)
    hidden = random.permutation(64) < members
    scale, fresh, found = Scale(np.full(64, 0.5), random), np.arange(64), {}
    for _ in range(40):
        for nodes, are_members in scale.read(hidden[scale.load(fresh)].sum()):
            found |= dict.fromkeys(nodes.tolist(), are_members)
        fresh = NOBODY
    assert found == dict(enumerate(hidden))


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.slow
def test_a_daemon_gives_up_the_same_links_as_the_model(extras):
    table = standard(pairs=25, neighbour_degrees=extras, paths=extras)
    [links] = in_the_model("stranger", GRAPH, table, seed=1, windows=1)
    assert len(links) > 10
    assert through_a_daemon("stranger", GRAPH, table, seed=1) == links
