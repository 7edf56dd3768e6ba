"""`strict` between two real daemons, and how an asker comes to a suite."""

from concurrent.futures import ThreadPoolExecutor

import msgspec
import networkx as nx
import pytest

from pplpd import Client
from pplpd.core.answering.terms import terms_of
from pplpd.core.policy import Policy
from tests.helpers.support import (
    eventually,
    expected,
    outcomes,
    set_policy,
    some_pairs,
    split_graph,
    start,
    unlinked_pairs,
)
from tests.helpers.wire import Impostor

FIRST, SECOND = split_graph()
SECOND.add_edges_from(("hub", f"far{n}") for n in range(6000))
SECOND.add_edges_from(("hub", f"n{n}") for n in range(30))
PAIR = unlinked_pairs(FIRST, nx.subgraph(SECOND, FIRST), 1)[0]


@pytest.fixture(scope="module")
def pair(shared_lab):
    abc, xyz = shared_lab.pair(FIRST, SECOND, run=False, degrees=True)
    xyz.configure({"masks": {"memory": "256KiB"}})
    start(abc, xyz)
    return abc, xyz


def arrange(pair, *, ask, allow, **answer):
    abc, xyz = pair
    abc.trust(xyz, {"ask": {"suite": ask}})
    abc.client.call("reload")
    set_policy(xyz, abc, suites=allow, **answer)
    abc.client.call("ping", peer="xyz")
    return abc.client


def test_a_job_in_strict_matches_networkx(pair):
    client = arrange(pair, ask="strict", allow=["strict"])
    pairs = some_pairs(FIRST, nx.subgraph(SECOND, [*FIRST, "theirs"]), 40)
    results = list(client.results(client.submit("xyz", pairs, cover=True).job, wait=True))
    assert outcomes(results) == expected(FIRST, SECOND, pairs)
    assert {result.suite for result in results} == {"strict"}
    union = nx.compose(FIRST, SECOND)
    [(_, _, jaccard)] = nx.jaccard_coefficient(union, [PAIR])
    assert client.query("xyz", *PAIR, scores=["jaccard"]).scores == {"jaccard": jaccard}


def test_small_queries_pass_a_hub(pair):
    client = arrange(pair, ask="strict", allow=["strict"])
    charged = pair[1].client.call("budget")[0]["pairs"]["used"]
    with Client(config=pair[0].config) as other, ThreadPoolExecutor(1) as pool:
        hub = pool.submit(other.query, "xyz", "hub", "ours")
        eventually(lambda: pair[1].client.call("budget")[0]["pairs"]["used"] > charged)
        assert client.query("xyz", "nobody", "else").status == "ok"
        assert outcomes([hub.result()]) == expected(FIRST, SECOND, [("hub", "ours")])


@pytest.mark.parametrize(
    ("ask", "allow", "used"),
    [
        ("auto", ["modp2048", "strict", "x25519"], "x25519"),
        ("auto", ["modp2048", "strict"], "strict"),
        ("strict", ["x25519"], None),
        ("x25519", ["strict"], None),
        ("modp2048", ["x25519", "strict"], None),
        ("auto", [], None),
    ],
)
def test_an_asker_keeps_to_the_suites_that_both_files_allow(pair, ask, allow, used):
    client = arrange(pair, ask=ask, allow=allow)
    charged = pair[1].client.call("budget")[0]["pairs"]["used"]
    result = client.query("xyz", *PAIR)
    if used:
        assert (result.suite, *outcomes([result])) == (used, *expected(FIRST, SECOND, [PAIR]))
    else:
        assert (result.status, result.limit) == (
            "refused",
            "suites",
        ) and "`suites`" in result.reason
        assert pair[1].client.call("budget")[0]["pairs"]["used"] == charged


@pytest.mark.parametrize(("ask", "sent"), [("strict", ["ping"]), ("auto", ["psi"])])
def test_a_peer_of_the_first_release_gets_no_message_that_it_lacks(lab, ask, sent):
    abc, xyz = lab.pair(FIRST, FIRST, run=False)
    abc.trust(xyz, {"ask": {"suite": ask}})
    old_terms = msgspec.to_builtins(terms_of(Policy()))
    old_terms = dict(list(old_terms.items())[: list(old_terms).index("suites")])
    start(abc)
    with Impostor(xyz, lambda r: old_terms if r["type"] == "ping" else {"type": "linked"}) as old:
        result = abc.client.query("xyz", *PAIR)
    assert [request["type"] for request in old.requests] == sent
    assert result.status == "linked_at_peer" if ask == "auto" else "upgraded" in result.reason
