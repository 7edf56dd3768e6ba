"""Lemma B of docs/proofs.md, for the entries of `strict` and `blind`, and for every query."""

import itertools
from collections import Counter, defaultdict
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from pplpd.core.crypto import membership_tests, zero_tests
from pplpd.core.crypto.arrays import as_rows
from pplpd.core.crypto.membership_tests import AnswererMasker
from pplpd.core.crypto.secp256k1 import COMPRESSED_SIZE, FULL_SIZE
from pplpd.core.crypto.zero_tests import IndexKey
from pplpd.core.policy import Policy
from pplpd.core.protocol import blind, okvs_psi
from pplpd.core.protocol.blind import BlindAnswerer, BlindQuery
from pplpd.core.protocol.okvs_psi import Lookup, MaskedList, ReceivedSet
from tests.proofs.tiny_group import (
    FAILED,
    IS_THOROUGH,
    LOG,
    NOISE,
    LemmaFailsError,
    TinyGroup,
    points,
    remove,
    require,
    scalars,
    tuples,
    whole,
)

HIDDEN = -1  # what the asker sees of an entry that its key does not open


def columns(data, width, *shape):
    """Return C, P, the label and whether a sum failed, for each entry."""
    rows = as_rows(data, width).reshape(*shape, width)
    p, p_failed = rows[..., FULL_SIZE + LOG], rows[..., FULL_SIZE + FAILED]
    return rows[..., LOG], p, rows[..., -1].astype(int), (rows[..., FAILED] > 0) | (p_failed == 1)


def views(cs, seen):
    """Count the lists as they arrive. Real C never collide, so a list with a tie is left out."""
    lists = (tuple(map(tuple, each)) for each in np.dstack([cs, seen]).tolist())
    return Counter(entries for entries in lists if len(dict(entries)) == len(entries))


@cache
def simulated(order, leakage):
    """Make the simulator's lists, from uniform C and from the sorted labels that match."""
    every = itertools.permutations(range(1, order), len(leakage))
    return Counter(tuple(sorted(zip(cs, leakage, strict=True))) for cs in every)


def check_guesses(cs, ps, failed):
    """The arguments are for one entry that must stay hidden, by the shared and its own scalar."""
    shared_scalars = defaultdict(set)
    for shared, own in zip(*np.nonzero(~failed), strict=True):
        shared_scalars[cs[shared, own], ps[shared, own]].add(shared)
    require(all(len(each) == 1 for each in shared_scalars.values()), "a guess fits one scalar")


def check_strict(monkeypatch, order, length):
    """Return how many lists were compared. The answerer's ids hash to 1, 2, and so on."""
    group, compared = TinyGroup(order, monkeypatch), 0
    hashes, alphas = np.arange(1, length + 1), tuples(group.nonzero, length)
    labels, names = hashes.astype(np.uint8), [b"id"] * length
    betas = [scalars([beta]).tobytes() for beta in group.nonzero for _ in alphas]
    group.will_draw(*alphas * (order - 1))
    masks = AnswererMasker(whole).mask([(beta, points(hashes)) for beta in betas])
    party = SimpleNamespace(parallel=whole, serial_yielding=whole)

    for s, ds, real in itertools.product(group.nonzero, alphas, [hashes > 0, hashes < length]):
        table = SimpleNamespace(read=lambda *_, rows=points(ds): rows)  # noqa: B008
        theirs = ReceivedSet(points([s]), table)
        own = map(MaskedList, betas, itertools.repeat(names), masks)
        lists = okvs_psi.look_up([Lookup(theirs, each, labels, real) for each in own], party)
        shape = order - 1, len(alphas), length
        c, p, label, failed = columns(b"".join(lists), membership_tests.ENTRY_SIZE, *shape)

        matches = real & (np.array(ds) == s * hashes % order)
        leakage = tuple(sorted(np.where(matches, hashes, HIDDEN).tolist()))
        seen, is_usable = np.where(p == s * c % order, label, HIDDEN), ~failed.any(axis=(1, 2))
        require((~is_usable).sum() <= 2 * length, "two values of β fail for each entry")
        for beta in np.flatnonzero(is_usable):
            require(views(c[beta], seen[beta]) == simulated(order, leakage), "it is simulated")
            compared += 1
        require((p == NOISE).sum() == (~real).sum() * len(betas), "a dummy shows no P")
        for hidden in hashes[real & ~matches]:
            check_guesses(*(each[label == hidden].reshape(shape[:2]) for each in (c, p, failed)))
    return compared


def check_blind(monkeypatch, order, length):
    """Return how many lists were compared. One query holds a list for every choice of the ρ."""
    group, compared, s = TinyGroup(order, monkeypatch), 0, 2
    group.will_draw([s])
    key, rhos = IndexKey(), tuples(group.nonzero, length)
    party, policy = SimpleNamespace(index_key=key, parallel=whole), Policy()
    monkeypatch.setattr(blind, "list_sizes", lambda _: [length] * len(rhos))
    monkeypatch.setattr(blind, "_SIZE_BY_LENGTH", defaultdict(lambda: policy.blind_size))

    def for_each_gamma(answer, *arguments):
        replies = []
        for gamma in group.nonzero:
            group.will_draw([gamma], *rhos)
            replies.append(answer(*arguments))
        return columns(b"".join(replies), zero_tests.ENTRY_SIZE, order - 1, len(rhos), length)

    for t, tests in itertools.product(group.nonzero, tuples(tuples(group.nonzero, 2), length)):
        encoded = points(np.ravel(tests * len(rhos)), width=FULL_SIZE).tobytes()
        answerer = BlindAnswerer(party, (), policy)
        answerer.receive(BlindQuery("", points([t], width=COMPRESSED_SIZE).tobytes(), encoded))
        zeros = np.array([v == (s + t) * u % order for u, v in tests])

        c, p, _, failed = for_each_gamma(lambda role: role.answer().entries, answerer)
        leakage = tuple(sorted(np.where(zeros, 0, HIDDEN).tolist()))
        seen = np.where(p == t * c % order, 0, HIDDEN)
        for gamma in np.flatnonzero(~failed.any(axis=(1, 2))):
            require(views(c[gamma], seen[gamma]) == simulated(order, leakage), "it is simulated")
            compared += 1

        # Before the shuffle, each entry is still in the place of its test.
        c, p, _, failed = for_each_gamma(key.answer, points([t]), answerer._tests, whole)
        require(failed.any(axis=1).sum(axis=0).max() <= 3, "three values of γ fail for each test")
        for hidden in np.flatnonzero(~zeros):
            check_guesses(c[..., hidden], p[..., hidden], failed[..., hidden])
    return compared


@pytest.mark.slow
def test_every_query_in_strict_gets_entries_that_can_be_simulated(monkeypatch):
    assert check_strict(monkeypatch, 7, 3 if IS_THOROUGH else 2) > 1000


@pytest.mark.slow
@pytest.mark.parametrize(("order", "length"), [(7, 2), (5, 3)] if IS_THOROUGH else [(5, 2)])
def test_every_query_in_blind_gets_entries_that_can_be_simulated(monkeypatch, order, length):
    assert check_blind(monkeypatch, order, length) > 500


REMOVALS = {
    "β": (
        check_strict,
        "a guess fits one scalar",
        (AnswererMasker, "multiply", ", Points(keys[rows]))", ")"),
        (membership_tests, "make_entries", ", Points(offsets[rows]))", ")"),
    ),
    "the shuffle of strict": (
        check_strict,
        "it is simulated",
        (okvs_psi, "look_up", "map(sort_rows,", "map(bytes,"),
    ),
    "the dummies' noise": (
        check_strict,
        "it is simulated|a dummy shows no P",
        (membership_tests, "make_entries", "np.where(real[:, None], hashes, noise)", "hashes"),
    ),
    "γ": (
        check_blind,
        "a guess fits one scalar",
        (IndexKey, "answer", "gamma_g, gamma_t = ", "gamma_g = gamma_t = 0 * their_key # "),
    ),
    "the shuffle of blind": (
        check_blind,
        "it is simulated",
        (BlindAnswerer, "answer", "map(sort_rows,", "map(bytes,"),
    ),
}


@pytest.mark.parametrize("step", REMOVALS)
def test_the_check_fails_without(monkeypatch, step):
    check, lemma, *edits = REMOVALS[step]
    for edit in edits:
        remove(monkeypatch, *edit)
    with pytest.raises(LemmaFailsError, match=lemma):
        check(monkeypatch, 7, 2)
