import hashlib
import random
import secrets
from collections import Counter

import msgspec
import networkx as nx
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from pplpd.config.policy import Policy
from pplpd.crypto import secp256k1 as curve
from pplpd.crypto.batches import cut
from pplpd.crypto.membership import Blinder, Offerer
from pplpd.errors import ProtocolError
from pplpd.protocol import lookups
from pplpd.protocol.framing import MAX_MESSAGE, encode
from pplpd.protocol.lookups import Offer
from pplpd.protocol.strict import LISTS, MAX_LIST, STRICT_WAY, TABLES, StrictAnswer, StrictQuery
from pplpd.protocol.way import Pair
from tests.cheat import masked, matches, new_key, table_of
from tests.in_memory import answer, ask, prepare, side_of
from tests.protocol.test_psi import graphs, star
from tests.support import ROOT, joint_count
from tests.weighted import weighted_scores

FIRST = star(x=[1, 2, 3, 4, 10, 11], y=[1, 2, 3, 4, 20, 21, 22])
SECOND = star(x=[1, 5, 6, 7, 8, 20, 21, 22, 2], y=[1, 5, 6, 7, 8, 10, 11])
TERMS = {"local1": 4, "local2": 5, "crossover1": 2, "crossover2": 3, "overlap": 1}


def run(asking, answering, **options):
    query, _, finish = ask(STRICT_WAY, asking, **options)
    return finish(answer(STRICT_WAY, answering, query)).work()


def without_loops(graph):
    return nx.Graph([(a, b) for a, b in graph.edges if a != b])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(graphs, graphs, st.booleans(), st.booleans())
@example(nx.Graph(), nx.Graph(), True, True)
@example(nx.Graph(["xx", "yy", "xy"]), nx.Graph(["xx", "yy", "xy"]), True, True)
@example(star(x=range(700), y=[3]), star(y=range(690, 695)), False, False)
@example(star(x=[1]), star(x=range(400), y=range(300, 900)), False, False)
def test_the_count_is_that_of_the_plain_union(first, second, asker_ready, answerer_ready):
    asking, answering = side_of(first), side_of(second)
    counted = run(
        prepare(asking, TABLES) if asker_ready else asking,
        prepare(answering, LISTS) if answerer_ready else answering,
    )
    assert counted.common_neighbours == joint_count(first, second, "x", "y")
    assert counted.local == joint_count(first, nx.Graph(), "x", "y")
    assert not answerer_ready or answering.masks.status()["misses"] == 0


@pytest.mark.parametrize("weighted", [False, True])
def test_each_term_counts_its_own_set(weighted):
    assert run(side_of(FIRST), side_of(SECOND), weighted=weighted).terms == TERMS


@given(graphs.map(without_loops), graphs.map(without_loops))
@example(star(x=[1, 2], y=[2]), star(y=[1], **{f"far{n}": [1, 2] for n in range(300)}))
def test_the_weighted_scores_follow_their_definition(first, second):
    counted = run(side_of(first), side_of(second), weighted=True)
    assert counted.common_neighbours == joint_count(first, second, "x", "y")
    assert counted.scores == pytest.approx(weighted_scores(first, second, "x", "y"), abs=1e-12)


@given(graphs, graphs)
def test_the_joint_degree_is_that_of_the_plain_union(first, second):
    query, _, finish = STRICT_WAY.ask_degree(side_of(first), "x", bulk=False).work()
    degree = finish(answer(STRICT_WAY, side_of(second), query)).work()
    assert degree == len(set(nx.compose(first, second).adj.get("x", ())) - {"x"})


def test_the_price_is_what_the_asker_reckons():
    side = side_of(star(x=range(17), y=[1]))
    price = STRICT_WAY.price(ask(STRICT_WAY, side).query)
    assert price[:3] == ("psi", ("x", "y"), (2 * 24 + 64) + (2 * 16 + 64))
    assert price.demand.longest == 24


def test_two_of_the_largest_tables_fit_a_message():
    table = Offer(bytes(33), bytes(16), bytes(64 * (2 * MAX_LIST + 64)))
    frames = encode(1, StrictQuery("x" * 1024, "y" * 1024, (table, table)))
    assert MAX_MESSAGE // 2 < sum(map(len, frames)) < MAX_MESSAGE


@pytest.mark.parametrize(
    "spoil",
    [
        lambda table: replace(table, cells=table.cells[:-1]),
        lambda table: replace(table, cells=table.cells + bytes(64)),
        lambda table: replace(table, cells=table.cells + bytes(128)),
        lambda table: replace(table, cells=b""),
        lambda table: replace(table, key=bytes(33)),
        lambda table: replace(table, key=b"\2" + (5).to_bytes(32, "big")),
    ],
    ids=["ragged", "odd", "off the ladder", "empty", "infinity", "off the curve"],
)
@pytest.mark.parametrize("graph", [nx.Graph(), nx.Graph(["xy"])], ids=["unknown", "linked"])
def test_rule_5_the_answerer_checks_the_query_before_its_graph(spoil, graph):
    query = ask(STRICT_WAY, side_of(nx.Graph())).query
    spoilt = replace(query, tables=(query.tables[0], spoil(query.tables[1])))
    with pytest.raises(ProtocolError):
        STRICT_WAY.price(spoilt)
        STRICT_WAY.answer(side_of(graph), Policy(), spoilt).work()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda reply: replace(reply, lists=(reply.lists[0][:-1], reply.lists[1])),
        lambda reply: replace(reply, lists=(reply.lists[0], reply.lists[1][82:])),
        lambda reply: replace(reply, lists=(reply.lists[0], bytes(65) + reply.lists[1][65:])),
        lambda reply: replace(reply, lists=(reply.lists[0], b"\4" * 65 + reply.lists[1][65:])),
        lambda reply: replace(reply, lists=(reply.lists[0] * 2**14, reply.lists[1])),
        lambda reply: replace(reply, local2=bytes(8)),
    ],
    ids=["ragged", "off the ladder", "infinity", "off the curve", "too long", "local2"],
)
def test_rule_5_the_asker_checks_the_answer(spoil):
    side = side_of(star(x=[1], y=[2]))
    query, _, finish = ask(STRICT_WAY, side)
    with pytest.raises(ProtocolError):
        finish(spoil(answer(STRICT_WAY, side, query))).work()


def test_rule_1_no_step_runs_twice():
    side = side_of(star(x=[1], y=[2]))
    start = STRICT_WAY.ask_count(side, Pair("x", "y", (2, 3), False, False))
    query, _, finish = start.work()
    answering = STRICT_WAY.answer(side, Policy(), query)
    finishing = finish(answering.work())
    finishing.work()
    for step in (start, answering, finishing):
        with pytest.raises(RuntimeError, match="twice"):
            step.work()


def test_rule_2_every_entry_has_two_scalars_of_its_own():
    points = curve.hash_ids([b"ann"] * 20)
    [blinds] = Blinder().mask([(b"", points)])
    alpha, beta, blinded = blinds[:, :32], blinds[:, 32:64], blinds[:, 64:]
    assert len(set(cut(blinds[:, :64].tobytes(), 32))) == 40
    expected = curve.add(curve.times(alpha, points), curve.times_base(beta))
    assert (curve.serialise(expected, 65) == blinded).all()


@pytest.mark.parametrize("ready", [False, True])
def test_padding_never_matches_even_if_its_name_and_point_were_known(monkeypatch, ready):
    monkeypatch.setattr(lookups, "padded_names", lambda names, n: (names + [b""] * n)[:n])
    key, side = new_key(), side_of(star(x=range(17)))
    table = Offer(**table_of(key, {"o": masked(key, "")}))
    query = StrictQuery("x", "y", (table, table))
    reply = answer(STRICT_WAY, prepare(side, LISTS) if ready else side, query)
    assert not matches(key, b"".join(reply.lists))


def test_the_arithmetic_follows_the_rungs_alone(monkeypatch):
    """Neither the exact degree, nor an unknown id, nor what was asked before changes it."""

    def operations(degree, y):
        rows.clear()
        side = side_of(star(x=range(degree), y=range(3)))
        for _ in range(2):
            run(side, side, y=y)
        return dict(rows)

    def counting(name, function):
        return lambda *columns: rows.update({name: len(columns[-1])}) or function(*columns)

    rows = Counter()
    for name in ("decode", "encode", "times_in_full", "times_base"):
        monkeypatch.setattr(curve, name, counting(name, getattr(curve, name)))
    assert operations(17, "y") == operations(24, "nobody") != operations(25, "y")


def test_the_bytes_of_strict_do_not_change(monkeypatch):
    """Frozen from this implementation, under seeded randomness."""
    monkeypatch.setattr(secrets, "token_bytes", random.Random(1).randbytes)
    query = ask(STRICT_WAY, side_of(star(x=[1, 2, 3], y=[3, 4])), weighted=True).query
    reply = answer(STRICT_WAY, side_of(star(x=[3, 4], y=[1, 3])), query)
    frames = encode(7, query) + encode(7, reply)
    assert [hashlib.sha256(frame).hexdigest()[:32] for frame in frames] == [
        "784827c30d7471cd9099c58e66fee620",
        "5691e6874e11a2840deea1b5fb26c147",
    ]


@pytest.mark.parametrize("stored", ["query", "answer"])
def test_a_stored_message_still_gives_its_count(monkeypatch, stored):
    """An exchange between FIRST and SECOND, under these keys. Either half may be an old peer's."""
    keys = iter([b"\1" * 32, b"\2" * 32])
    monkeypatch.setattr(Offerer, "new_key", lambda _: next(keys))
    finish = ask(STRICT_WAY, side_of(FIRST), weighted=True).finish
    data = (ROOT / f"tests/stored/strict/{stored}.msgpack").read_bytes()
    message = msgspec.msgpack.decode(data, type=StrictQuery | StrictAnswer)
    reply = message if stored == "answer" else answer(STRICT_WAY, side_of(SECOND), message)
    counted = finish(reply).work()
    assert counted.terms == TERMS
    assert counted.scores == pytest.approx(weighted_scores(FIRST, SECOND, "x", "y"))
