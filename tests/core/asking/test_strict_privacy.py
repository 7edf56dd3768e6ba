"""Each privacy rule in `strict`, on the bytes that a real daemon puts on the wire."""

import os
from collections import Counter
from hashlib import sha256

import msgspec
import networkx as nx
import pytest

from pplpd.core.answering.terms import terms_of
from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import cut, serial
from pplpd.core.crypto.okvs import Okvs
from pplpd.core.policy import Policy
from tests.helpers.cheat import (
    ENTRY_SIZE,
    honest_table,
    masked,
    matches,
    new_key,
    opened,
    strict_query,
    table_of,
)
from tests.helpers.support import events, eventually, kill, set_policy, start
from tests.helpers.wire import Impostor, Wire, psi_query

# x has 17 neighbours of its own, y has 3, and they share 8. x is linked to `near`, not to `far`.
ONLY_X, ONLY_Y, BOTH = (
    [f"{c}{n}" for n in range(size)] for c, size in zip("abc", (17, 3, 8), strict=True)
)
GRAPH = nx.Graph(
    [("x", name) for name in [*ONLY_X, *BOTH, "near"]]
    + [("y", name) for name in ONLY_Y + BOTH]
    + [("far", "b0"), ("lonely", "lonely"), ("!first", "b1")]
)
EVERYONE = [*GRAPH, ""]
KEY = new_key()
FULL_TABLES = [honest_table(KEY, EVERYONE)] * 2
TERMS = msgspec.to_builtins(terms_of(Policy()))


@pytest.fixture(scope="module")
def holders(shared_lab):
    """Only xyz runs. The tests play abc."""
    policy = {"suites": ["strict"], "direct_links": "hide", "degrees": True}
    abc, xyz = shared_lab.pair(GRAPH, GRAPH, run=False, **policy)
    xyz.trust(abc, {"ask": {"suite": "strict"}})
    start(xyz)
    return abc, xyz


@pytest.fixture
def wire(holders):
    abc, xyz = holders
    with Wire.dial(xyz.port, abc) as wire:
        yield wire


def labels(answer, key=KEY):
    return [Counter(label for _, label in matches(key, entries)) for entries in answer["lists"]]


def sizes(answer):
    return [len(entries) // ENTRY_SIZE for entries in answer["lists"]], len(answer["local2"])


def pool_is_full(holder):
    return holder.client.call("status")["masks"]["ready"] == 1


def reply_with(entries, local2=0):
    def reply(request):
        if request["type"] == "ping":
            return TERMS
        return {"type": "strict_answer", "lists": entries(request), "local2": local2.to_bytes(4)}

    return reply


def random_entries(_request=None):
    points = curve.serialise(curve.times_base(curve.random_scalars(16)), 65)
    return [b"".join(point + os.urandom(17) for point in cut(points.tobytes(), 65))] * 2


def strict_requests(impostor):
    return [request for request in impostor.requests if request["type"] == "strict"]


def test_a_table_of_everyone_gets_three_counts_and_no_dummy_matches(wire):
    """`both` stands in y's list too, as dummies."""
    answer = wire.ask(strict_query(FULL_TABLES))
    assert labels(answer) == [{0: 18, 1: 8}, {0: 3}]
    assert sizes(answer) == ([32, 16], 4)


def test_a_dummys_label_is_noise_even_where_the_table_fits_it(wire):
    entries = wire.ask(strict_query(FULL_TABLES))["lists"][1]
    dummies = [label for match, label in opened(KEY, entries) if not match]
    assert len(dummies) == 13 and dummies.count(0) < 6  # 8 of them stand for `both`


@pytest.mark.parametrize("shift", [0, 1], ids=["as if β were 0", "as if β were α"])
def test_a_key_for_each_element_finds_no_member(wire, shift):
    def offer(key, name):
        point = masked(key, name)
        return curve.add(point, curve.times_base(curve.scalars_of([key - KEY]))) if shift else point

    keys = {name: new_key() for name in ONLY_X[:8]}
    table = table_of(KEY, {"o" + name: offer(key, name) for name, key in keys.items()})
    of_x, _ = wire.ask(strict_query([table, table]))["lists"]
    assert not [name for name, key in keys.items() if matches(key, of_x)]


def test_the_place_of_a_match_says_nothing(wire):
    tables = [honest_table(KEY, ["a0"], "o")] * 2
    lists = [wire.ask(strict_query(tables))["lists"][0] for _ in range(12)]
    assert all(cut(entries, ENTRY_SIZE) == sorted(cut(entries, ENTRY_SIZE)) for entries in lists)
    assert len({place for entries in lists for place, _ in matches(KEY, entries)}) > 1


def test_a_hidden_link_changes_no_size_and_no_count(wire):
    near, far = (wire.ask(strict_query(FULL_TABLES, y=y)) for y in ("near", "far"))
    assert sizes(near) == sizes(far)
    tables = [honest_table(KEY, ["x", "near"])] * 2
    assert labels(wire.ask(strict_query(tables, y="near"))) == [{}, {}]


def test_rules_1_and_2_the_answerer_blinds_every_entry_anew(holders, wire):
    seen, before = [], holders[1].client.call("status")["masks"]
    for _ in range(2):
        holders[1].client.call("reload")
        eventually(lambda: pool_is_full(holders[1]))
        for _ in range(4):
            wire.send(strict_query(FULL_TABLES))
        for answer in [wire.receive() for _ in range(4)]:
            seen += cut(b"".join(answer["lists"]), ENTRY_SIZE)
    after = holders[1].client.call("status")["masks"]
    assert after["hits"] > before["hits"]
    for part in (slice(65), slice(65, None)):
        assert len({entry[part] for entry in seen}) == len(seen) == 8 * 48


def test_rule_1_the_asker_takes_new_keys_for_every_try(holders):
    abc, xyz = holders
    answer = reply_with(random_entries)

    def unreliable(request):
        slow_down = {"type": "refusal", "reason": "pairs_per_second", "detail": ""}
        slow_down |= {"retry_after": 0.0, "per_second": 1000.0}
        if request["type"] == "ping":
            return answer(request)
        return {0: None, 3: slow_down}.get(len(strict_requests(impostor)) % 5, answer(request))

    eventually(lambda: pool_is_full(xyz))
    with Impostor(abc, unreliable) as impostor:
        statuses = {xyz.client.query("abc", "x", "y").status for _ in range(12)}
    tables = [table for request in strict_requests(impostor) for table in request["tables"]]
    assert statuses == {"ok", "failed"}
    assert len({t["key"] for t in tables}) == len({t["salt"] for t in tables}) == len(tables)
    rows = [Okvs(t["salt"], t["cells"]).read([b"bc0"], serial) for t in tables]
    assert len({curve.decode(row).tobytes() for row in rows}) == len(tables)


def test_rule_3_the_askers_sizes_follow_its_degrees_alone(holders):
    abc, xyz = holders
    with Impostor(abc, reply_with(random_entries)) as impostor:
        eventually(lambda: xyz.client.query("abc", "x", "y").status == "ok")
        for y in ("far", "lonely", "nobody"):
            xyz.client.query("abc", "x", y)
    for request in strict_requests(impostor):
        assert set(request) == {"type", "id", "x", "y", "tables", "classes", "bulk"}
        assert [len(table["cells"]) // 64 for table in request["tables"]] == [128, 96]
    assert len(strict_requests(impostor)) == 4


def test_rule_3_the_answerers_sizes_follow_its_degrees_alone(wire):
    answers = [wire.ask(strict_query(FULL_TABLES, y=y)) for y in ("y", "far", "near")]
    assert [sizes(answer) for answer in answers] == [([32, 16], 4)] * 3


def test_rule_4_an_unknown_node_looks_like_one_without_neighbours(holders, wire):
    def observe(node):
        before = holders[1].client.call("budget")[0]
        answer = wire.ask(strict_query(FULL_TABLES, x=node))
        after = holders[1].client.call("budget")[0]
        charge = [after[key]["used"] - before[key]["used"] for key in ("pairs", "probes")]
        return set(answer), answer["local2"], sizes(answer), labels(answer), charge

    assert observe("lonely") == observe("nobody")
    assert observe("nobody")[-1] == [1, 2 * len(FULL_TABLES[0]["cells"]) // 64]


def test_rule_5_a_key_that_is_no_point_ends_the_connection(holders, wire):
    dropped = len(events(holders[1], "connection.dropped"))
    assert wire.ask(strict_query([FULL_TABLES[0] | {"key": bytes(33)}] * 2)) is None
    [line] = eventually(lambda: events(holders[1], "connection.dropped")[dropped:])
    assert "invalid point" in line["cause"]


def test_rule_6_an_impossible_answer_changes_nothing_that_the_peer_sees(holders):
    """With C = G, the answerer knows s·C = K, and so can make any entry match under any label."""
    abc, xyz = holders

    def all_match(request):
        generator = curve.serialise(curve.times_base(curve.scalars_of([1])), 65).tobytes()
        digests = (sha256(b"pplpd-V01-strict-entry" + t["key"]).digest() for t in request["tables"])
        return [
            b"".join(generator + digest[:16] + bytes([label]) for label in range(256))
            for digest in reversed(list(digests))
        ]

    seen = []
    for entries, local2 in ((random_entries, 0), (all_match, 2**32 - 1)):
        with Impostor(abc, reply_with(entries, local2)) as impostor:
            eventually(lambda: xyz.client.query("abc", "x", "y").status == "ok")
            terms = xyz.client.query("abc", "x", "y").terms
        assert (terms["crossover1"], terms["overlap"]) == ((128, 128) if local2 else (0, 0))
        seen.append([request["type"] for request in impostor.requests])
    assert seen[0] == seen[1]


def test_rule_7_an_answer_that_left_is_charged_after_a_kill(holders, wire):
    xyz = holders[1]
    before = xyz.client.call("budget")[0]["pairs"]["used"]
    assert wire.ask(strict_query(FULL_TABLES))["type"] == "strict_answer"
    kill(xyz)
    start(xyz)
    assert xyz.client.call("budget")[0]["pairs"]["used"] == before + 1


def test_rule_8_what_no_key_allows_is_refused_for_free(holders, wire):
    before = holders[1].client.call("budget")[0]["pairs"]["used"]
    check = {"type": "overlap", "id": 1, "zeros": 0}
    check["table"] = FULL_TABLES[0] | {"cells": bytes(64 * (2 * 4096 + 64))}
    queries = (strict_query(FULL_TABLES, classes=True), check, psi_query("x", "y"))
    reasons = [wire.ask(query)["reason"] for query in queries]
    assert reasons == ["neighbour_degrees", "overlap", "suites"]
    assert holders[1].client.call("budget")[0]["pairs"]["used"] == before


def test_without_its_own_key_a_label_holds_no_class(holders, wire):
    abc, xyz = holders
    set_policy(xyz, abc, neighbour_degrees=True)
    try:
        plain, weighted = (wire.ask(strict_query(FULL_TABLES, classes=c)) for c in (False, True))
    finally:
        set_policy(xyz, abc, neighbour_degrees=False)
    assert labels(plain) == [{0: 18, 1: 8}, {0: 3}]
    assert labels(weighted) == [{2 * 1: 18, 2 * 2 + 1: 8}, {2 * 1: 1, 2 * 2: 2}]


def test_a_joint_degree_is_guarded_and_charged_as_a_count_is(holders, wire):
    abc, xyz = holders

    def ask(node="x", table=FULL_TABLES[0]):
        before = xyz.client.call("budget")[0]["probes"]["used"]
        answer = wire.ask({"type": "strict_degree", "id": 1, "node": node, "table": table})
        return answer, xyz.client.call("budget")[0]["probes"]["used"] - before

    answer, charge = ask()
    assert [label for _, label in matches(KEY, answer["entries"])] == [0] * 26
    assert charge == len(FULL_TABLES[0]["cells"]) // 64
    try:
        set_policy(xyz, abc, max_list=16)
        theirs, ours = ask("y"), ask("x", honest_table(KEY, []))
        set_policy(xyz, abc, degrees=False)
        refusals = [(answer["reason"], charge) for answer, charge in (theirs, ours, ask())]
    finally:
        set_policy(xyz, abc, degrees=True, max_list=16384)
    assert refusals == [("max_list", 0), ("max_list", 96), ("degrees", 0)]
