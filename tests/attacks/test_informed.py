"""The estimates of risk rest on this liar."""

import networkx as nx

from attacks.disclosure import in_the_model, policy_of
from pplpd.core.answering.leakage import links_leaked_per_pair
from pplpd.core.answering.presets import preset
from pplpd.core.protocol.strict import STRICT

GRAPH = nx.relabel_nodes(nx.planted_partition_graph(4, 40, 0.95, 0.002, seed=1), str)
PAIRS = 20


def test_it_claims_only_true_links_and_stays_under_the_estimate():
    """The model raises at a false link."""
    table = preset("standard", 0)["answer"] | {"pairs": PAIRS}
    [links] = in_the_model("informed", GRAPH, table, seed=1, windows=1)
    assert 3 < len(links) / PAIRS < links_leaked_per_pair(STRICT, policy_of(table))
