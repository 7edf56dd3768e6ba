"""The estimate of a row's risk rests on this attacker."""

import networkx as nx

from attacks.suggestions import Attack
from pplpd.core.answering.leakage import links_leaked_by_rows
from tests.helpers.support import store_of

# The attacker lacks more links than the estimate allows it, so it could exceed the estimate.
GRAPH = nx.relabel_nodes(nx.planted_partition_graph(4, 50, 0.7, 0.002, seed=1), str)
ROWS, LENGTH = 20, 10


def test_rows_give_away_links_but_fewer_than_the_estimate():
    attack = Attack(GRAPH, share=0.2, seed=1)
    gain = attack.links_found(ROWS, LENGTH) - attack.links_found()
    assert 2 * ROWS < gain <= links_leaked_by_rows(ROWS, LENGTH, store_of(GRAPH))
