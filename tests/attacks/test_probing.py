import networkx as nx
import pytest

from attacks.reconstruction import probing

GRAPH = nx.Graph([(0, 1), (0, 3), (0, 4), (1, 2), (4, 5)])


@pytest.fixture(scope="module")
def prober(tmp_path_factory):
    path = tmp_path_factory.mktemp("probing") / "links.txt"
    nx.write_edgelist(GRAPH, path, data=False)
    with probing(path, list("012345"), {}) as prober:
        yield prober


@pytest.mark.parametrize("method", ["one_key_each", "halving_psi", "halving_sealed"])
@pytest.mark.slow
def test_each_method_finds_exactly_the_neighbours(prober, method):
    assert set(getattr(prober, method)([(0, [1, 2, 3, 4, 5])])) == set(GRAPH.edges(0))
