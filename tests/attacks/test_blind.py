import networkx as nx
import pytest

from attacks.blind import play, through_a_daemon
from pplpd.core.answering.presets import preset

GRAPH = nx.relabel_nodes(nx.relaxed_caveman_graph(4, 20, 0.1, seed=1), str)


@pytest.mark.slow
def test_a_daemon_gives_up_the_same_links_as_the_model():
    table = preset("standard", 0, blind=True)["answer"] | {"pairs": 4, "blind_size": 32}
    [links] = play(GRAPH, table, seed=1, windows=1)
    assert links > 4 * 10
    assert through_a_daemon(GRAPH, table, seed=1) == links
