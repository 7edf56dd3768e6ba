"""The answerer's β serves a whole list in `strict`, and its γ a whole query in `blind`."""

import gc
import weakref

import numpy as np
import pytest
from msgspec.structs import replace

from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import as_rows, cut, serial
from pplpd.core.crypto.membership_tests import AnswererMasker
from pplpd.core.crypto.zero_tests import ENTRY_SIZE, TEST_SIZE, QueryKey
from pplpd.core.protocol import id_check, okvs_psi
from pplpd.core.protocol.framing import encode
from pplpd.core.protocol.strict import ANSWERER_MASKS, STRICT
from tests.core.protocol.test_dh_psi import star
from tests.helpers import blind
from tests.helpers.in_memory import answer, new_asker, party_of, run

GRAPH = star(x=range(5), y=range(3, 20))
TESTS = 3 * 16 + 3


@pytest.fixture(scope="module")
def theirs():
    return blind.Indexed(star(x=range(5), y=range(3, 9)))


@pytest.fixture
def query(theirs):
    return blind.new_asker(party_of(star(x=[1, 7])), theirs.index).query()


def calls_of(monkeypatch, module, name):
    """Return a list that gains the arguments and the result of each call."""
    calls, function = [], getattr(module, name)

    def noted(*arguments):
        calls.append((*arguments, result := function(*arguments)))
        return result

    monkeypatch.setattr(module, name, noted)
    return calls


def number(scalar):
    return int.from_bytes(bytes(scalar))


def test_lists_that_are_masked_in_one_call_each_get_their_own_beta():
    masker, points = AnswererMasker(), curve.hash_ids([b"ann"] * 20)
    betas = [masker.new_key() for _ in range(3)]
    lists = masker.mask([(beta, points) for beta in betas])
    for beta, rows in zip(betas, lists, strict=True):
        alphas = rows[:, :32]
        products = curve.scalars_of(number(alpha) * number(beta) for alpha in alphas)
        expected = curve.add(curve.times(alphas, points), curve.times_base(products))
        assert (curve.serialise(expected, 65) == rows[:, 32:]).all()
    assert len(set(cut(np.vstack(lists)[:, :32].tobytes(), 32))) == 60


@pytest.mark.parametrize("ready", [None, ANSWERER_MASKS], ids=["on the spot", "precomputed"])
def test_rules_1_and_2_no_beta_serves_two_lists(monkeypatch, ready):
    monkeypatch.setattr(id_check, "SAMPLE", 32)
    party, calls = party_of(GRAPH, ready), calls_of(monkeypatch, okvs_psi, "look_up")
    for _ in range(2):
        for round_trip, names in (
            (STRICT.count, "xy"),
            (STRICT.degree, "y"),
            (id_check.ID_CHECK, ""),
        ):
            run(round_trip, party_of(GRAPH), party, names)
    betas = [each.own.key for lookups, *_ in calls for each in lookups]
    assert len(set(betas)) == len(betas) == 8 and set(map(len, betas)) == {32}


def test_rule_1_no_gamma_serves_two_queries(monkeypatch, theirs, query):
    calls = calls_of(monkeypatch, curve, "times_base")
    for _ in range(3):
        theirs.answer(query)
    gammas = [scalars.tobytes() for scalars, _ in calls]
    assert len(set(gammas)) == len(gammas) == 3 and set(map(len, gammas)) == {32}


@pytest.mark.parametrize("mode", ["psi", "blind"])
def test_no_scalar_and_no_point_but_c_is_sent_or_kept(monkeypatch, theirs, query, mode):
    """This covers β, γ, their multiples, and P."""
    party = party_of(GRAPH)
    strict_query = new_asker(STRICT.count, party).query()
    names = "random_scalars", "times_base", "times_in_full", "add"
    scalars, bases, products, sums = (calls_of(monkeypatch, curve, name) for name in names)
    reply = theirs.answer(query) if mode == "blind" else answer(party, strict_query)

    def sent(rows):
        return [row for row in cut(rows.tobytes(), 32) if row in b"".join(encode(1, reply))]

    points = [call[-1] for call in products]
    points += [curve.serialise(call[-1], 65) for call in bases + sums]
    assert len(sent(np.vstack(points)[:, 1:33])) == (TESTS if mode == "blind" else 16 + 24)
    assert not sent(np.vstack([call[-1] for call in scalars]))

    results = [weakref.ref(call[-1]) for call in scalars + bases + products + sums]
    for calls in (scalars, bases, products, sums, points):
        calls.clear()
    gc.collect(0)
    assert not [result for result in results if result() is not None]


def test_only_with_gamma_can_an_asker_find_the_entry_of_a_test_that_it_chose(
    monkeypatch, theirs, query
):
    """For U' = u·G and V' = u·K + m·G, P is (m + γt) / (u + γ) times C."""
    t, u, m = 5, 7, 11
    t_g, u_g, m_g = np.split(curve.times_base(curve.scalars_of([t, u, m])), 3)
    u_k = curve.times(curve.scalars_of([u]), curve.read_public_key(theirs.index.public_key))
    test = curve.serialise(np.vstack([u_g, curve.add(u_k, m_g)]), 65).tobytes()
    key = curve.serialise(t_g, 33).tobytes()
    chosen = replace(query, key=key, tests=test + query.tests[TEST_SIZE:])
    calls = calls_of(monkeypatch, curve, "times_base")
    first, second = (as_rows(theirs.answer(chosen).entries, ENTRY_SIZE) for _ in range(2))
    gamma, opener = number(calls[0][0]), QueryKey()
    opener._secret = curve.scalars_of([(m + gamma * t) * pow(u + gamma, -1, curve.ORDER)])
    assert [opener.zeros(entries, serial).sum() for entries in (first, second)] == [1, 0]


def test_no_point_is_multiplied_by_the_bare_key_of_the_index(monkeypatch, theirs, query):
    calls, s = calls_of(monkeypatch, curve, "times_in_full"), theirs.party.index_key._secret
    theirs.answer(query)
    scalars = [number(row) for call in calls for row in call[0]]
    assert len(scalars) == 3 * TESTS + 1
    assert not {number(s), curve.ORDER - number(s)} & set(scalars)


def test_every_sum_with_a_peers_point_has_a_term_that_is_new(monkeypatch, theirs, query):
    party = party_of(GRAPH)
    strict_query, sums = new_asker(STRICT.count, party).query(), calls_of(monkeypatch, curve, "add")
    totals = []
    for _ in range(2):
        theirs.answer(query)
        answer(party, strict_query)
        totals.append(cut(np.vstack([call[-1] for call in sums]).tobytes(), 64))
        sums.clear()
    assert len(totals[0]) == 3 * TESTS + 2 * (16 + 24)
    assert set(totals[0]).isdisjoint(totals[1])
