import hashlib
import random
import secrets
from collections import Counter

import msgspec
import networkx as nx
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from msgspec.structs import replace

from pplpd.core.asking.requests import reason_and_wait
from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto import zero_tests
from pplpd.core.crypto.arrays import as_rows, cut, serial
from pplpd.core.crypto.zero_tests import ENTRY_SIZE, TEST_SIZE, QueryKey
from pplpd.core.protocol import blind
from pplpd.core.protocol.blind import BlindAnswer, BlindAsker, BlindQuery
from pplpd.core.protocol.framing import encode
from pplpd.core.protocol.index import digests_of, link_names, read_rows, slot_names
from pplpd.core.protocol.interface import Question
from pplpd.core.protocol.messages import Refusal
from pplpd.model.errors import ProtocolError
from tests.core.protocol.test_dh_psi import graphs, star
from tests.core.protocol.test_strict import FIRST, SECOND
from tests.helpers.blind import Indexed, chosen_index, index_of, new_asker, read_pair
from tests.helpers.in_memory import party_of
from tests.helpers.support import ROOT, joint_count

TESTS = 3 * 16 + 3
OURS = star(
    x=range(5), y=range(3, 9), hub=range(500), a=range(9), b=range(9, 18), **{"é" * 512: [1]}
)
# Ordinary, unknown, a hub, too large only together, the longest id, and nobody.
PAIRS = [("x", "y"), ("who", "else"), ("x", "hub"), ("a", "b"), ("é" * 512, "y"), None]


@pytest.fixture(scope="module")
def theirs():
    return Indexed(SECOND)


@given(graphs, graphs, st.sampled_from([16, 24]))
@example(nx.Graph(), nx.Graph(), 16)
@example(nx.Graph(["xx", "yy", "xy"]), nx.Graph(["xx", "yy", "xy"]), 16)
@example(star(x=range(16), y=range(16)), star(x=range(16), y=range(16)), 16)
@example(nx.compose(star(x=range(16)), nx.Graph(["xy"])), star(y=range(8, 24)), 16)
@example(FIRST, SECOND, 256)
def test_the_count_is_that_of_the_plain_union(first, second, size):
    counted = Indexed(second, size).count(party_of(first))
    assert counted.common_neighbours == joint_count(first, second, "x", "y")
    assert counted.local == joint_count(first, nx.Graph(), "x", "y")
    assert (counted.linked, counted.incomplete) == (second.has_edge("x", "y"), False)


@pytest.mark.parametrize("large", ["x", "y", "z"])
def test_a_large_node_makes_only_its_own_counts_incomplete(large):
    indexed = Indexed(star(**{large: range(17)}))
    assert indexed.count(party_of(nx.Graph())).incomplete == (large != "z")


def test_a_hidden_link_has_no_entry():
    indexed = Indexed(nx.Graph(["xy", "xa", "ya"]))
    counted = indexed.count(party_of(nx.Graph()), direct_links="hide")
    assert (counted.linked, counted.common_neighbours) == (False, 1)


def test_a_pair_that_does_not_fit_is_asked_as_nobody():
    indexed, party = Indexed(star(a=[1], b=[1], x=[1], hub=[1])), party_of(OURS)
    for pair in (("a", "b"), ("x", "hub"), None):
        assert read_pair(party.graph, indexed.index, pair).local is None
        assert indexed.count(party, pair).common_neighbours == 0


def test_rule_3_all_queries_and_answers_have_one_length_and_no_id(theirs):
    party, lengths = party_of(OURS), set()
    for pair in PAIRS:
        query = new_asker(party, theirs.index, pair).query()
        lengths.add(tuple(len(b"".join(encode(1, m))) for m in (query, theirs.answer(query))))
        assert query.footprint()[:3] == ("blind", (), 0)
    assert len(lengths) == 1
    assert BlindQuery.__struct_fields__ == ("index", "key", "tests", "bulk")


def test_rules_4_and_6_every_pair_takes_the_same_arithmetic(theirs, monkeypatch):
    def operations(pair):
        rows.clear()
        theirs.count(party_of(OURS), pair)
        return sorted(rows.items())

    def counting(name, function):
        return lambda *columns: rows.update({name: len(columns[0])}) or function(*columns)

    rows = Counter()
    for name in ("decode", "times_in_full", "times_base", "add", "negate", "negated_products"):
        monkeypatch.setattr(curve, name, counting(name, getattr(curve, name)))
    assert all(operations(pair) == operations(None) for pair in PAIRS)
    assert (rows["decode"], rows["negated_products"]) == (2 * 4 * 17, TESTS)


def test_rules_1_and_2_every_point_is_fresh_even_for_the_same_tests(theirs):
    party = party_of(FIRST)
    question = Question((), (), tests=read_pair(party.graph, theirs.index, ("x", "y")))
    first, second = (BlindAsker(party, question).query() for _ in range(2))
    assert first.key != second.key
    assert len(set(cut(first.tests + second.tests, 65))) == 4 * TESTS
    repeated = replace(first, tests=first.tests[:TEST_SIZE] * TESTS)
    entries = cut(theirs.answer(repeated).entries + theirs.answer(repeated).entries, ENTRY_SIZE)
    assert len({entry[:65] for entry in entries}) == len({e[65:] for e in entries}) == 2 * TESTS


def test_each_list_is_sorted(theirs):
    entries = cut(theirs.answer(new_asker(party_of(FIRST), theirs.index).query()).entries, 81)
    for start, stop in ((0, 32), (32, 48), (48, 50)):
        assert entries[start:stop] == sorted(entries[start:stop])


def test_rule_1_no_step_runs_twice(theirs):
    asker = new_asker(party_of(FIRST), theirs.index)
    reply = theirs.answer(asker.query())
    asker.receive(reply)
    for step in (asker.query, lambda: asker.receive(reply)):
        with pytest.raises(RuntimeError, match="twice"):
            step()


def test_a_product_of_scalars_is_right():
    scalars, factor = curve.random_scalars(5), curve.random_scalars(1)
    products = (-int.from_bytes(each) * int.from_bytes(factor) for each in scalars)
    assert (curve.negated_products(scalars, factor) == curve.scalars_of(products)).all()


def test_under_another_index_no_test_is_zero(theirs):
    """Which is why a query must name its index."""
    asker = new_asker(party_of(FIRST), theirs.index)
    counted = asker.receive(Indexed(SECOND).answer(asker.query()))
    assert counted.common_neighbours == counted.local < joint_count(FIRST, SECOND, "x", "y")


def test_rule_9_rows_that_cancel_cause_no_error(theirs):
    """slot(x, c) and slot(y, c) are equal, and link(x, n1) and link(y, n1) opposite."""
    x, y, neighbour = np.split(digests_of(theirs.index.table.salt, [b"x", b"y", b"n1"]), 3)
    point = curve.times_base(curve.random_scalars(1))
    value, opposite = curve.encode(point), curve.encode(curve.negate(point))
    names = [slot_names(end, np.array([0])) for end in (x, y)]
    names += [link_names(end, neighbour) for end in (x, y)]
    index = chosen_index(theirs.index, names, [value, value, value, opposite])
    rows = read_rows(index.table, np.vstack(names))[:, 64:]
    assert (rows[:3] == point).all() and (rows[3] == curve.negate(point)).all()
    assert len(new_asker(party_of(FIRST), index).query().tests) == TESTS * TEST_SIZE


def test_a_test_that_cancels_under_the_index_key_causes_no_error(theirs):
    """Or a row, sent as it stands, would test one link by the error."""
    ends = digests_of(theirs.index.table.salt, [b"x", b"n1"])
    row = read_rows(theirs.index.table, link_names(ends[:1], ends[1:]))
    test = curve.serialise(row.reshape(2, 64), 65).tobytes()
    query = BlindQuery(theirs.index.id, QueryKey().public, test * TESTS)
    assert len(theirs.answer(query).entries) == TESTS * ENTRY_SIZE


@pytest.mark.parametrize(("with_gamma", "identified"), [(True, []), (False, [1, 2, 5, 6, 7, 8])])
def test_a_separate_key_for_each_test_identifies_no_neighbour(
    theirs, monkeypatch, with_gamma, identified
):
    index, keys = theirs.index, [QueryKey() for _ in range(16)]
    digests = digests_of(index.table.salt, [b"x", *(b"n%d" % number for number in range(16))])
    rows = read_rows(index.table, link_names(digests[:1], digests[1:]))
    tests = [
        key.blind([[row[None]]], zero_tests.asker_masks(index.public_key, 1, serial), serial)
        for key, row in zip(keys, rows, strict=True)
    ]
    query = BlindQuery(index.id, keys[0].public, b"".join(tests) + tests[0] * (TESTS - 16))
    if not with_gamma:  # the control, which shows that this attack can work
        gamma_g, times = curve.times_base(gamma := curve.random_scalars(1)), curve.times
        offsets = {gamma_g.tobytes(), times(gamma, curve.read_public_key(query.key)).tobytes()}
        monkeypatch.setattr(curve, "random_scalars", lambda count: gamma.repeat(count, axis=0))
        monkeypatch.setattr(
            curve,
            "add",
            lambda *terms, add=curve.add: add(*(t for t in terms if t.tobytes() not in offsets)),
        )
    entries = as_rows(theirs.answer(query).entries, ENTRY_SIZE)
    assert [n for n, key in enumerate(keys) if key.zeros(entries, serial).any()] == identified


def forged(query, zeros):
    """Anybody can make an entry that reads as zero, from T alone."""
    scalars = curve.random_scalars(TESTS)
    shared = curve.times_in_full(scalars, curve.read_public_key(query.key))
    checks = curve.digests(b"pplpd-V01-blind-entry", shared, 16) * np.uint8(zeros)[:, None]
    points = curve.serialise(curve.times_base(scalars), 65)
    return BlindAnswer(np.hstack([points, checks]).tobytes())


@given(st.lists(st.booleans(), min_size=TESTS, max_size=TESTS))
@example([False] * 32 + [True] * 19)
def test_rule_6_no_forged_count_is_an_error(theirs, zeros):
    asker = new_asker(party_of(FIRST), theirs.index)
    counted = asker.receive(forged(asker.query(), zeros))
    assert counted.common_neighbours == 4 + sum(zeros[:32]) - sum(zeros[32:48])
    assert (counted.incomplete, counted.linked) == (any(zeros[48:50]), zeros[50])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda query: replace(query, tests=query.tests[:-1]),
        lambda query: replace(query, tests=query.tests + query.tests[:TEST_SIZE]),
        lambda query: replace(query, tests=query.tests + query.tests[: 24 * TEST_SIZE]),
        lambda query: replace(query, tests=query.tests[:-65] + bytes(65)),
        lambda query: replace(query, tests=b"\4" * 65 + query.tests[65:]),
        lambda query: replace(query, key=b"\2" + (5).to_bytes(32)),
    ],
    ids=["ragged", "off the ladder", "another size", "infinity", "off the curve", "key"],
)
def test_rule_5_the_answerer_checks_the_query(theirs, spoil):
    with pytest.raises(ProtocolError):
        theirs.answer(spoil(new_asker(party_of(FIRST), theirs.index).query()))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda entries: entries[:-1],
        lambda entries: entries[: -2 * ENTRY_SIZE],
        lambda entries: entries * 2,
        lambda entries: bytes(65) + entries[65:],
        lambda entries: entries[:-ENTRY_SIZE] + b"\4" * ENTRY_SIZE,
    ],
    ids=["ragged", "short", "long", "infinity", "off the curve"],
)
def test_rule_5_the_asker_checks_the_answer(theirs, spoil):
    asker = new_asker(party_of(FIRST), theirs.index)
    reply = BlindAnswer(spoil(theirs.answer(asker.query()).entries))
    with pytest.raises(ProtocolError):
        asker.receive(reply)


@pytest.mark.parametrize("reason", ["pairs", "pairs_per_node", "probes", "blind_size", "use psi"])
def test_a_refusal_keeps_neither_its_node_nor_its_words(reason):
    refusal = reason_and_wait(Refusal(reason, "use --mode psi", 7200, node="x"))
    assert (refusal.node, refusal.retry_after) == (None, 7200)
    assert refusal.reason == ("pairs" if reason == "pairs" else "other")
    assert "psi" not in refusal.detail and refusal.detail.endswith("try again in 2 h")


def seeded_exchange(monkeypatch):
    monkeypatch.setattr(secrets, "token_bytes", random.Random(1).randbytes)
    indexed = Indexed(SECOND)
    query = new_asker(party_of(FIRST), indexed.index).query()
    return indexed.index, query, indexed.answer(query)


def test_the_bytes_of_blind_do_not_change(monkeypatch):
    """Frozen from this implementation, under seeded randomness."""
    index, query, reply = seeded_exchange(monkeypatch)
    frames = [index.data, *encode(7, query), *encode(7, reply)]
    assert [hashlib.sha256(frame).hexdigest()[:32] for frame in frames] == [
        "f8b2d39c8e6e26d8ef5d7a2e65a575b3",
        "5cd276976664271ca9975af5f794af64",
        "777e956d77908386aa2c9cb4ee922725",
    ]


def with_secret(monkeypatch, kind, byte):
    with monkeypatch.context() as patch:
        patch.setattr(curve, "random_scalars", lambda _: np.full((1, 32), byte, np.uint8))
        return kind()


@pytest.mark.parametrize("stored", ["index", "query", "answer"])
def test_a_stored_exchange_still_gives_its_count(monkeypatch, theirs, stored):
    """Between FIRST and SECOND, with s = 0x0101… and t = 0x0202…. Any part may be an old peer's."""
    folder, key = ROOT / "tests/stored/blind", with_secret(monkeypatch, QueryKey, 2)
    monkeypatch.setattr(blind, "QueryKey", lambda: key)
    index_key = with_secret(monkeypatch, zero_tests.IndexKey, 1)
    monkeypatch.setattr(theirs, "party", theirs.party._replace(index_key=index_key))
    asker = new_asker(party_of(FIRST), index_of((folder / "index.bin").read_bytes()))
    message = asker.query()
    if stored != "index":
        data = (folder / f"{stored}.msgpack").read_bytes()
        message = msgspec.msgpack.decode(data, type=BlindQuery | BlindAnswer)
    counted = asker.receive(message if stored == "answer" else theirs.answer(message))
    assert counted.common_neighbours == joint_count(FIRST, SECOND, "x", "y") == 13
