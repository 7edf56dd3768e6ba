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

from pplpd.core.answering.answerer import Responder
from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.membership_tests import AskerMasker
from pplpd.core.policy import Policy
from pplpd.core.protocol import okvs_psi
from pplpd.core.protocol.framing import MAX_MESSAGE, encode
from pplpd.core.protocol.okvs_psi import OkvsMessage
from pplpd.core.protocol.strict import (
    ANSWERER_MASKS,
    ASKER_MASKS,
    MAX_LIST,
    STRICT,
    StrictAnswer,
    StrictQuery,
)
from pplpd.model.errors import ProtocolError
from tests.core.protocol.test_dh_psi import graphs, star
from tests.helpers.cheat import masked, matches, new_key, table_of
from tests.helpers.in_memory import answer, new_asker, party_of, run
from tests.helpers.support import ROOT, joint_count
from tests.helpers.weighted import weighted_scores

FIRST = star(x=[1, 2, 3, 4, 10, 11], y=[1, 2, 3, 4, 20, 21, 22])
SECOND = star(x=[1, 5, 6, 7, 8, 20, 21, 22, 2], y=[1, 5, 6, 7, 8, 10, 11])
PARTS = {"local1": 4, "local2": 5, "crossover1": 2, "crossover2": 3, "overlap": 1}


def without_loops(graph):
    return nx.Graph([(a, b) for a, b in graph.edges if a != b])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(graphs, graphs, st.booleans(), st.booleans())
@example(nx.Graph(), nx.Graph(), True, True)
@example(nx.Graph(["xx", "yy", "xy"]), nx.Graph(["xx", "yy", "xy"]), True, True)
@example(star(x=range(700), y=[3]), star(y=range(690, 695)), False, False)
@example(star(x=[1]), star(x=range(400), y=range(300, 900)), False, False)
def test_the_count_is_that_of_the_plain_union(first, second, asker_ready, answerer_ready):
    asking = party_of(first, asker_ready and ASKER_MASKS)
    answering = party_of(second, answerer_ready and ANSWERER_MASKS)
    counted = run(STRICT.count, asking, answering)
    assert counted.common_neighbours == joint_count(first, second, "x", "y")
    assert counted.local == joint_count(first, nx.Graph(), "x", "y")
    assert not answerer_ready or answering.masks.status().misses == 0


@pytest.mark.parametrize("weighted", [False, True])
def test_each_part_counts_its_own_set(weighted):
    assert (
        run(STRICT.count, party_of(FIRST), party_of(SECOND), weighted=weighted).parts._asdict()
        == PARTS
    )


@given(graphs.map(without_loops), graphs.map(without_loops))
@example(star(x=[1, 2], y=[2]), star(y=[1], **{f"far{n}": [1, 2] for n in range(300)}))
def test_the_weighted_scores_follow_their_definition(first, second):
    counted = run(STRICT.count, party_of(first), party_of(second), weighted=True)
    assert counted.common_neighbours == joint_count(first, second, "x", "y")
    assert counted.scores == pytest.approx(weighted_scores(first, second, "x", "y"), abs=1e-12)


@given(graphs, graphs)
def test_the_joint_degree_is_that_of_the_plain_union(first, second):
    degree = run(STRICT.degree, party_of(first), party_of(second), ["x"])
    assert degree == len(set(nx.compose(first, second).adj.get("x", ())) - {"x"})


def test_the_footprint_is_what_the_asker_reckons():
    party = party_of(star(x=range(17), y=[1]))
    footprint = new_asker(STRICT.count, party).query().footprint()
    assert footprint[:3] == ("psi", ("x", "y"), (2 * 24 + 64) + (2 * 16 + 64))
    assert footprint.requirements.longest == 24


def test_two_of_the_largest_tables_fit_a_message():
    table = OkvsMessage(bytes(33), bytes(16), bytes(64 * (2 * MAX_LIST + 64)))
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
    query = new_asker(STRICT.count, party_of(nx.Graph())).query()
    spoilt = replace(query, tables=(query.tables[0], spoil(query.tables[1])))
    with pytest.raises(ProtocolError):
        Responder(party_of(graph), Policy(), spoilt, spoilt.footprint()).reply()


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
    party = party_of(star(x=[1], y=[2]))
    asker = new_asker(STRICT.count, party)
    reply = spoil(answer(party, asker.query()))
    with pytest.raises(ProtocolError):
        asker.receive(reply)


def test_rule_1_no_step_runs_twice():
    party = party_of(star(x=[1], y=[2]))
    asker, answerer = new_asker(STRICT.count, party), STRICT.count.answerer(party, (2, 3), Policy())
    answerer.receive(asker.query())
    reply = answerer.answer()
    asker.receive(reply)
    for step in (asker.query, answerer.answer, lambda: asker.receive(reply)):
        with pytest.raises(RuntimeError, match="twice"):
            step()


@pytest.mark.parametrize("ready", [False, True])
def test_padding_never_matches_even_if_its_name_and_point_were_known(monkeypatch, ready):
    monkeypatch.setattr(okvs_psi, "padded_names", lambda names, n: (names + [b""] * n)[:n])
    key, party = new_key(), party_of(star(x=range(17)), ready and ANSWERER_MASKS)
    table = OkvsMessage(**table_of(key, {"o": masked(key, "")}))
    query = StrictQuery("x", "y", (table, table))
    reply = answer(party, query)
    assert not matches(key, b"".join(reply.lists))


@pytest.mark.parametrize("ready", [None, ASKER_MASKS, ANSWERER_MASKS], ids=lambda k: k and k.name)
def test_the_arithmetic_follows_the_padded_sizes_alone(monkeypatch, ready):
    """Neither the exact degree, nor an unknown id, nor what was asked before changes it."""

    def operations(degree, y):
        party = party_of(star(x=range(degree), y=range(3)), ready)
        rows.clear()
        for _ in range(2):  # the second time, no mask is left
            assert run(STRICT.count, party, party, ("x", y)).common_neighbours == 3 * (y == "y")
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
    query = new_asker(STRICT.count, party_of(star(x=[1, 2, 3], y=[3, 4])), weighted=True).query()
    reply = answer(party_of(star(x=[3, 4], y=[1, 3])), query)
    frames = encode(7, query) + encode(7, reply)
    assert [hashlib.sha256(frame).hexdigest()[:32] for frame in frames] == [
        "745cd0e8db8566c2fe0622f7a1e8a01f",
        "54c6f9780f5410c13b686405645fcacd",
    ]


@pytest.mark.parametrize("stored", ["query", "answer"])
def test_a_stored_message_still_gives_its_count(monkeypatch, stored):
    """An exchange between FIRST and SECOND, under these keys. Either half may be an old peer's."""
    keys = iter([b"\1" * 32, b"\2" * 32])
    monkeypatch.setattr(AskerMasker, "new_key", lambda _: next(keys))
    asker = new_asker(STRICT.count, party_of(FIRST), weighted=True)
    asker.query()
    data = (ROOT / f"tests/stored/strict/{stored}.msgpack").read_bytes()
    message = msgspec.msgpack.decode(data, type=StrictQuery | StrictAnswer)
    reply = message if stored == "answer" else answer(party_of(SECOND), message)
    counted = asker.receive(reply)
    assert counted.parts._asdict() == PARTS
    assert counted.scores == pytest.approx(weighted_scores(FIRST, SECOND, "x", "y"))
