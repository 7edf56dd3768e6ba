"""Each privacy rule, on the bytes that a real daemon puts on the wire."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest
from nacl.bindings import crypto_core_ed25519_is_valid_point, crypto_scalarmult

from pplpd import Client
from pplpd.core.crypto.arrays import cut
from pplpd.core.crypto.modp import MODULUS
from pplpd.core.crypto.x25519 import DOMAIN, X25519, Portable, map_to_curve
from tests.helpers.support import events, eventually, start, write_links
from tests.helpers.wire import Impostor, Wire, psi_query, random_list

P = 2**255 - 19
KEY = bytes(range(32))

# x has 17 neighbours of its own, y has 3, and they share 25.
GRAPH = nx.Graph(
    [("x", f"a{n}") for n in range(17)]
    + [("y", f"b{n}") for n in range(3)]
    + [(node, f"c{n}") for node in "xy" for n in range(25)]
    + [("lonely", "lonely")]
)
PADDED = [48, 32, 32]


@pytest.fixture(scope="module")
def holders(shared_lab):
    """Only xyz runs. The tests play abc."""
    abc, xyz = shared_lab.pair(GRAPH, GRAPH, run=False, degrees=True)
    xyz.configure({"masks": {"memory": "256KiB"}})
    start(xyz)
    return abc, xyz


@pytest.fixture
def wire(holders):
    abc, xyz = holders
    with Wire.dial(xyz.port, abc) as wire:
        yield wire


def echo(request):
    return {
        "type": "psi_answer",
        "returned": request["lists"],
        "tags": [bytes(256)] * 3,
        "local2": 0,
    }


def in_prime_order_group(point):
    u = int.from_bytes(point, "little")
    return crypto_core_ed25519_is_valid_point(
        ((u - 1) * pow(u + 1, -1, P) % P).to_bytes(32, "little")
    )


def pool_is_full(holder):
    return holder.client.call("status")["masks"]["ready"] == 1


def test_rule_1_the_asker_reuses_nothing_through_failures_retries_and_reloads(holders):
    abc, xyz = holders

    def unreliable(request):
        slow_down = {"type": "refusal", "reason": "pairs_per_second", "detail": ""}
        slow_down |= {"retry_after": 0.0, "per_second": 1000.0}
        return {0: None, 3: slow_down}.get(len(impostor.requests) % 7, echo(request))

    def ask(number):
        with Client(config=xyz.config) as client:
            if number % 15 == 7:
                links = [*GRAPH.edges, ("one", f"more{number}")]
                write_links(xyz.folder / f"{number}.csv", links).replace(xyz.graph)
                assert client.call("reload")["graph_changed"]
            return client.query("abc", "x", "y").status

    with Impostor(abc, unreliable) as impostor, ThreadPoolExecutor(4) as pool:
        statuses = set()
        for first in range(0, 45, 15):
            eventually(lambda: pool_is_full(xyz))
            statuses |= set(pool.map(ask, range(first, first + 15)))
    elements = [
        e for request in impostor.requests for data in request["lists"] for e in cut(data, 32)
    ]
    masks = xyz.client.call("status")["masks"]
    assert statuses == {"ok", "failed"} and masks["hits"] and masks["misses"]
    assert len(set(elements)) == len(elements) > 20 * sum(PADDED)


def test_rule_1_the_answerer_reuses_no_key(holders, wire):
    query, seen = psi_query("x", "y"), []
    for _ in range(3):
        holders[1].client.call("reload")
        eventually(lambda: pool_is_full(holders[1]))
        for _ in range(8):
            wire.send(query)
        for answer in [wire.receive() for _ in range(8)]:
            seen += cut(b"".join(answer["returned"]), 32) + cut(b"".join(answer["tags"]), 16)
        degree = wire.ask({**query, "type": "degree", "node": "x", "elements": query["lists"][0]})
        seen += cut(degree["returned"], 32) + cut(degree["tags"], 16)
    assert len(set(seen)) == len(seen)


@pytest.mark.parametrize("pair", [("x", "y"), ("nobody", "else")])
def test_rule_2_the_answerer_has_three_keys(wire, pair):
    returned = wire.ask(psi_query(*pair))["returned"]  # to the same list, sent three times
    assert len(set(cut(b"".join(returned), 32))) == 3 * 16


def test_rule_3_the_asker_pads_and_sorts_with_dummies_like_real_entries(holders):
    abc, xyz = holders
    with Impostor(abc, echo) as impostor:
        eventually(lambda: xyz.client.query("abc", "x", "y").status == "ok")
        xyz.client.query("abc", "nobody", "else")
    for request, sizes in zip(impostor.requests, (PADDED, [16] * 3), strict=True):
        assert set(request) == {"type", "id", "x", "y", "suite", "lists", "bulk"}
        lists = [cut(data, 32) for data in request["lists"]]
        assert list(map(len, lists)) == sizes
        for elements in lists:
            assert elements == sorted(set(elements))
            assert all(map(in_prime_order_group, elements))


def test_rule_3_the_answerer_pads_and_sorts_and_its_dummies_never_match(wire):
    names = [f"{letter}{n}".encode() for letter in "abc" for n in range(32)]
    elements = b"".join(crypto_scalarmult(KEY, map_to_curve(name, DOMAIN)) for name in names)
    answer = wire.ask(psi_query("x", "y", lists=[elements] * 3))
    inverse, found = X25519(Portable()).inverse(KEY), []
    for returned, tags in zip(answer["returned"], answer["tags"], strict=True):
        returned, tags = cut(returned, 32), cut(tags, 16)
        assert (returned, tags) == (sorted(set(returned)), sorted(set(tags)))
        ours = {
            hashlib.sha256(b"pplpd-V01-tag" + crypto_scalarmult(inverse, e)).digest()[:16]
            for e in returned
        }
        found.append((len(tags), len(ours.intersection(tags))))
    assert found == [(32, 3), (48, 17), (32, 25)]


def test_rule_4_an_unknown_node_looks_like_one_without_neighbours(holders, wire):
    def observe(node):
        before = holders[1].client.call("budget")[0]
        answer = wire.ask(psi_query(node, "x"))
        after = holders[1].client.call("budget")[0]
        charge = [after[key]["used"] - before[key]["used"] for key in ("pairs", "probes")]
        sizes = [len(data) for data in answer.pop("returned") + answer.pop("tags")]
        return answer, sizes, charge

    assert observe("lonely") == observe("nobody")
    assert observe("nobody")[2] == [1, 48]


@pytest.mark.parametrize("pair", [("x", "y"), ("x", "a1")], ids=["unlinked", "linked"])
@pytest.mark.parametrize(
    "change",
    [
        {"lists": [random_list(), random_list(), bytes(32) + random_list(15)]},
        {"lists": [(1).to_bytes(32, "little") * 16] * 3},
        {"lists": [random_list(17)] * 3},
        {"lists": [random_list() + b"!"] * 3},
        {"suite": "modp2048", "lists": [(MODULUS - 1).to_bytes(256, "big") * 16] * 3},
    ],
    ids=["zero", "low order", "off the ladder", "ragged", "outside the subgroup"],
)
def test_rule_5_the_answerer_replies_to_no_invalid_element(holders, wire, pair, change):
    dropped = len(events(holders[1], "connection.dropped"))
    assert wire.ask(psi_query(*pair, **change)) is None
    [line] = eventually(lambda: events(holders[1], "connection.dropped")[dropped:])
    assert "invalid point" in line["cause"] or "ladder" in line["cause"]


def test_rule_5_the_asker_accepts_no_invalid_element(holders):
    abc, xyz = holders
    with Impostor(abc, lambda request: echo(request) | {"returned": [bytes(512)] * 3}):
        eventually(lambda: "invalid point" in xyz.client.query("abc", "nobody", "else").reason)


def test_a_query_says_whether_it_belongs_to_a_job(holders):
    abc, xyz = holders
    with Impostor(abc, echo) as impostor:
        eventually(lambda: xyz.client.query("abc", "x", "y").status == "ok")
        job = xyz.client.submit("abc", [("x", "y")])
        assert [r.status for r in xyz.client.results(job.job, wait=True)] == ["ok"]
    assert [request["bulk"] for request in impostor.requests] == [False, True]


def test_a_link_of_our_own_is_sent_only_under_cover_and_then_looks_like_any_pair(holders):
    abc, xyz = holders
    with Impostor(abc, echo) as impostor:
        for cover in (False, True):
            job = xyz.client.submit("abc", [("a1", "x")], cover=cover)
            assert [r.status for r in xyz.client.results(job.job, wait=True)] == ["linked_locally"]
            assert len(impostor.requests) == cover
    assert [len(data) // 32 for data in impostor.requests[0]["lists"]] == [16, 48, 16]
