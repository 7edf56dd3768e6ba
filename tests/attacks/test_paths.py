"""What the liar concludes from `paths` must be certain."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from attacks.answers import InTheClear, Truth
from attacks.guessing import LINK, NO_LINK, OPEN, Guesses
from attacks.liar import Liar
from attacks.paths import Paths
from pplpd.core.policy import Policy
from pplpd.core.protocol.scores import count_paths, highest_bits
from tests.helpers.support import store_of


def states_between_neighbours(near_x, near_y, shown, degrees):
    guesses = Guesses(np.zeros(10, np.uint8), np.random.default_rng(1))
    for node, near in enumerate((near_x, near_y)):
        guesses.note(node, np.array(near), LINK)
    paths = Paths(guesses)
    paths.shown[0, 1], paths.degrees = shown, dict(enumerate(degrees))
    paths.deduce()
    states = guesses.states(np.array(near_x), np.array(near_y))
    return set(states[np.not_equal.outer(near_x, near_y)].tolist())


@pytest.mark.parametrize(
    ("near_x", "near_y", "shown", "degrees", "state"),
    [
        ([2], [3], 1, (1, 1), LINK),
        ([2], [3], 1, (1, 2), OPEN),  # the path may pass through the unknown neighbour
        ([2], [3], 0, (5, 5), NO_LINK),
        ([2], [3, 4], 1, (1, 2), OPEN),
        ([2, 3, 4], [2, 3, 4], 6, (3, 3), LINK),
        ([2, 3], [2, 3], 1, (3, 3), NO_LINK),  # that link would make two paths
        ([2, 3, 4], [5, 6, 7], 8, (3, 3), OPEN),  # 8 stands for 9 too
    ],
)
def test_paths_settle_links_between_unnamed_nodes(near_x, near_y, shown, degrees, state):
    assert states_between_neighbours(near_x, near_y, shown, degrees) == {state}


@pytest.mark.parametrize("seed", range(5))
def test_all_that_follows_from_the_answerers_numbers_is_true(seed):
    graph = nx.relabel_nodes(nx.gnp_random_graph(24, 0.2, seed), str)
    truth, store, nodes = Truth(graph, seed), store_of(graph), np.arange(24)
    actual = np.where(nx.to_numpy_array(graph, truth.names), LINK, NO_LINK)
    guesses = Guesses(np.zeros(24, np.uint8), np.random.default_rng(seed))
    paths = Paths(guesses)
    for node in range(14):
        paths.degrees[node] = len(truth.neighbours(node))
        guesses.note(node, nodes[actual[node] == LINK], LINK)
    for pair in combinations(range(14), 2):
        if not truth.linked(*pair):
            ends = (store.find(truth.names[node]) for node in pair)
            assert count_paths(store, *ends) == truth.paths(*pair)
            paths.shown[pair] = highest_bits(truth.paths(*pair))
    given = len(guesses.links)
    paths.deduce()
    states = guesses.states(nodes, nodes)
    assert len(guesses.links) > given
    assert ((states == OPEN) | (states == actual)).all()


def test_the_liar_finds_a_link_without_naming_its_ends():
    truth, policy = Truth(nx.path_graph("xaby"), seed=1), Policy(paths=True, pairs=8)
    x, a, b, y = map(truth.names.index, "xaby")
    liar = Liar(policy, truth.classes(policy), seed=1)
    liar.guesses.best_pair = lambda *_: (x, y)
    liar.guesses.note(x, np.array([a]), LINK)
    liar.spend_window(InTheClear(truth, policy))
    assert (min(a, b), max(a, b)) in liar.guesses.links
