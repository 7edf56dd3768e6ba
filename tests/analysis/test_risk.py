"""The links that a policy puts at risk, and the warnings about it."""

import re
import tomllib
from itertools import product

import networkx as nx
import pytest

from pplpd.analysis.risk import exposure, policy_warnings, risk
from pplpd.core.answering.bits import answer_bits
from pplpd.core.answering.leakage import oversized_nodes
from pplpd.core.policy import Policy
from pplpd.core.protocol.sealed import SEALED
from pplpd.core.protocol.strict import STRICT as STRICT_SUITE
from tests.helpers.support import store_of

GRAPH = store_of(nx.relabel_nodes(nx.gnm_random_graph(2000, 40_000, seed=1), str))
STRICT = {"suites": ("strict",), "pairs": 500}


def warnings(graph=GRAPH, **policy):
    return list(policy_warnings("xyz", Policy(**policy), graph))


@pytest.mark.parametrize(
    ("policy", "links"),
    [
        ({}, 40_000),
        (STRICT, 12_500),
        (STRICT | {"neighbour_degrees": True}, 17_500),
        (STRICT | {"paths": True}, 15_000),
        (STRICT | {"neighbour_degrees": True, "paths": True}, 20_000),
        (STRICT | {"total_pairs": 10}, 250),
        (STRICT | {"modes": ("psi",), "probes": 10 * 192}, 250),
        ({"modes": ("psi",), "probes": 480}, 480 + 250),
        ({"modes": ("sealed",), "pairs": 500}, 7500),
        ({"modes": ("sealed",), "pairs": 500, "paths": True}, 7500),
        ({"modes": ("psi",), "suites": ()}, 0),
        ({"modes": ()}, 0),
    ],
)
def test_the_risk_follows_the_binding_limit(policy, links):
    assert risk(Policy(**policy), GRAPH).links == links


@pytest.mark.parametrize(
    "policy", [{}, {"neighbour_degrees": True}, {"paths": True}, {"modes": ("sealed",)}]
)
def test_following_the_advice_ends_the_warning(policy):
    [warning] = warnings(**policy)
    *changes, trusting = (tomllib.loads(line) for line in re.findall("`(.*?)`", warning))
    assert not warnings(**policy, **trusting)
    assert not warnings(**policy, **{k: v for change in changes for k, v in change.items()})


def test_a_tenth_is_the_most_that_passes():
    assert not warnings(**STRICT | {"pairs": 160})
    assert "high share" in warnings(**STRICT | {"pairs": 161})[0]
    assert "too small" in warnings(store_of(nx.Graph(["ab"])), **STRICT)[0]
    assert not warnings(store_of(nx.Graph()))


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ({"degrees": True, "direct_links": "hide"}, "a joint degree still counts them"),
        (
            {"max_sealed_list": 2049},
            "max_sealed_list = 2049, but no query can carry more than 2,048",
        ),
        ({"max_list": 200_000, "suites": ("strict",)}, "more than 196,608"),
    ],
)
def test_keys_that_do_not_do_what_they_seem_to(policy, words):
    [warning] = warnings(trusted=True, **policy)
    assert words in warning


def test_nodes_over_a_limit_are_counted_by_their_padded_size():
    graph = store_of(
        nx.Graph((hub, str(n)) for hub in ("a16", "a17", "a25") for n in range(int(hub[1:])))
    )
    policy = Policy(max_list=30, max_sealed_list=20)
    assert oversized_nodes(policy, graph) == {"max_list": 1, "max_sealed_list": 2}


def test_exposure_follows_the_binding_limit():
    large, small = (store_of(nx.empty_graph(map(str, range(nodes)))) for nodes in (4039, 100))
    default = exposure(Policy(), large)
    assert (default.links_tested, default.share) == (1_080_000, 1_080_000 / 8_154_741)
    assert exposure(Policy(max_list=16), large).links_tested == 5000 * (48 + 12)
    assert exposure(Policy(modes=("sealed",)), large).links_tested == 5000 * 12
    assert exposure(Policy(paths=True), large).links_tested == 1_080_000 + 5000 * 8
    assert exposure(Policy(modes=("sealed",), paths=True), large).links_tested == 5000 * 12
    assert exposure(Policy(), small).share == 1
    assert exposure(Policy(modes=()), small).links_tested == 0
    noisy = Policy(modes=("sealed",), direct_links="hide", epsilon=0.5, pairs_per_node=3)
    assert exposure(noisy, large).epsilon_per_link == 3


def test_rows_put_links_at_risk_until_every_node_has_had_one():
    def at_risk(**policy):
        return risk(Policy(modes=("suggest",), **policy), GRAPH).links

    degrees = sorted(GRAPH.degrees().tolist(), reverse=True)
    assert at_risk(pairs=100) == pytest.approx(0.34 * sum(degrees[:100]), abs=1)
    assert at_risk(pairs=100, suggestions=64) == pytest.approx(0.82 * sum(degrees[:100]), abs=1)
    assert at_risk(pairs=1999) < at_risk(pairs=2000) == at_risk(pairs=10**6) < 40_000

    # Beside counts at 25 links a pair, a peer takes only the rows that give more.
    shared = Policy(**STRICT, modes=("psi", "suggest"), suggestions=20)
    best = sum(max(25, 0.63 * degree) for degree in degrees[:500])
    assert risk(shared, GRAPH).links == pytest.approx(best, abs=1) and best > 12_500
    assert "or our 20 best new links for each of 500 nodes" in exposure(shared, GRAPH).summary


def test_rows_do_not_go_with_noise_or_hidden_links():
    with pytest.raises(ValueError, match="would void `epsilon`"):
        Policy(modes=("sealed", "suggest"), direct_links="hide", epsilon=1)
    quiet = {"modes": ("suggest",), "trusted": True}
    assert not warnings(**quiet)
    assert "missing from a row" in warnings(**quiet, direct_links="hide")[0]


def test_nodes_with_too_large_a_row_are_counted_apart():
    both = {"modes": ("psi", "suggest")}
    star, clique = (
        store_of(nx.relabel_nodes(g, str)) for g in (nx.star_graph(99), nx.complete_graph(60))
    )
    assert oversized_nodes(Policy(**both, max_list=16), star) == {"max_list": 1, "suggestions": 0}
    assert oversized_nodes(Policy(**both, max_list=64), clique) == {
        "max_list": 0,
        "suggestions": 60,
    }


@pytest.mark.parametrize(
    ("policy", "bits"),
    [
        (STRICT | {"max_list": 65536}, 500 * 64),
        (STRICT | {"max_list": 65536, "degrees": True}, 500 * 64),
        (STRICT | {"max_list": 65536, "paths": True, "total_pairs": 10}, 10 * 72),
        (STRICT | {"max_list": 65536, "neighbour_degrees": True}, 500 * 1433),
        ({"modes": ("psi",), "suites": ("x25519",), "pairs": 500}, 500 * 23 + 10**6),
        ({"modes": ("sealed",), "pairs": 500}, 500 * 17),
        ({"modes": ("sealed",), "pairs": 500, "overlap": True}, 497 * 17 + 3 * 19),
        ({"modes": ("sealed",), "pairs_per_node": 0, "overlap": True}, 3 * 19),
        ({"modes": ("blind",), "pairs": 500, "pairs_per_node": 0}, 500 * 20),
        (STRICT | {"modes": ("psi", "suggest")}, 500 * 350),
        ({"modes": (), "overlap": True}, 0),
    ],
)
def test_the_bound_on_bits_takes_the_richest_answer(policy, bits):
    found = exposure(Policy(**policy), GRAPH)
    assert found.bits_disclosed == bits
    assert (f"at most {bits:,} bits" if bits else "learns nothing") in found.summary


@pytest.mark.parametrize("protocol", [STRICT_SUITE, SEALED], ids=lambda each: each.name)
def test_the_bound_covers_every_result_that_a_list_of_16_can_give(protocol):
    """x and y have a, b and c neighbours of x alone, of y alone and of both. Any may match."""
    sizes = [(a, b, c) for c in range(17) for a in range(17 - c) for b in range(17 - c)]
    matches = [(*m, c) for a, b, c in sizes for m in product(*map(range, (a + 1, b + 1, c + 1)))]
    results = {each if protocol is STRICT_SUITE else sum(each[:3]) for each in matches}
    bits = answer_bits(protocol.mode, protocol, Policy(max_list=16, max_sealed_list=16), ())
    assert 2 ** (bits - 2) < len(results) + 2 <= 2**bits
