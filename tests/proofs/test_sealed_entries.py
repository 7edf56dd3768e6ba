"""The lemma in Theorem 5 of docs/proofs.md, for every query: a reply shows only its zeros."""

import itertools
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from pplpd.core.crypto.arrays import as_rows
from pplpd.core.crypto.elgamal import Ciphertexts
from pplpd.core.crypto.secp256k1 import COMPRESSED_SIZE, FULL_SIZE
from pplpd.core.policy import Policy
from pplpd.core.protocol.sealed import SealedAnswerer
from tests.core.protocol.test_dh_psi import star
from tests.helpers.in_memory import party_of
from tests.proofs.tiny_group import (
    LOG,
    LemmaFailsError,
    TinyGroup,
    points,
    remove,
    require,
    tuples,
    whole,
)

# Each test has the cell that it reads, and the values that it compares with. None is a dummy's.
NEIGHBOUR, OTHER, DUMMY, IN_BOTH = ([0], [0]), ([1], [0]), ([1], [None]), ([0], [1, 2])
CASES = [(3, [NEIGHBOUR, DUMMY]), (5, [IN_BOTH]), (3, [NEIGHBOUR, OTHER, DUMMY])]


def check_entries(monkeypatch, order, tests):
    """Return how many replies were compared. As in the proof, z may also be 0."""
    group, compared = TinyGroup(order, monkeypatch), 0
    entries = [(cell, value) for [cell], values in tests for value in values]
    blinds = tuples(itertools.product(group.nonzero, range(order)), len(entries))
    starts = tuples(group.nonzero, len(tests))
    ciphertexts = tuples(tuples(group.nonzero, 2), len(dict(entries)))

    for s, cells in itertools.product(group.nonzero, ciphertexts):
        key, encoded = points([s], width=COMPRESSED_SIZE), points(np.ravel(cells), width=FULL_SIZE)
        received = Ciphertexts(key.tobytes(), encoded.tobytes(), whole)
        plaintexts = [(second - s * first) % order for first, second in cells]
        zeros = [plaintexts[cell] == value for cell, value in entries]
        # An entry is any first point, with the plaintext 0 for a zero, and otherwise any other.
        choices = (itertools.product(range(order), [0] if z else group.nonzero) for z in zeros)
        simulated, misses = set(itertools.product(*choices)), Counter()

        for secret, start in itertools.product(group.nonzero, starts):
            group.will_draw([secret], start * len(blinds), np.ravel(blinds).tolist())
            made = b"".join(received.zero_tests(tests * len(blinds), 2))
            first, second = as_rows(made, COMPRESSED_SIZE)[:, LOG].astype(int).reshape(-1, 2).T
            opened = zip(first.tolist(), ((second - s * first) % order).tolist(), strict=True)
            replies = Counter(zip(*[opened] * len(entries), strict=True))
            misses[secret] += set(replies) != simulated or len(set(replies.values())) > 1
            compared += len(blinds)
        allowed = sum(value is None for _, value in entries)
        require(len(+misses) <= allowed, "it can be simulated, except for one secret of a dummy")
    return compared


def check_order():
    """The entries are independent, so it is enough that their order makes no difference."""
    answerer, replies = SealedAnswerer(party_of(star(x=[1])), [None, None], Policy()), set()
    answerer._salt, answerer._count = bytes(32), 20
    for entries in itertools.permutations([b"a", b"b", b"c"]):
        answerer._cells = SimpleNamespace(zero_tests=lambda *_, entries=entries: entries)
        replies.add(answerer.answer().entries)
    require(len(replies) == 1, "the order shows nothing")
    return replies


@pytest.mark.slow
@pytest.mark.parametrize(("order", "tests"), CASES)
def test_every_query_gets_independent_entries_that_show_only_zeros(monkeypatch, order, tests):
    assert check_entries(monkeypatch, order, tests) > 9000


def test_the_order_of_the_entries_is_lost():
    assert check_order() == {b"abc"}


@pytest.mark.parametrize(
    "edit",
    [
        (Ciphertexts, "_blind", "curve.times(factors, half)", "half"),
        (Ciphertexts, "_blind", ", zero), COMPRESSED_SIZE", "), COMPRESSED_SIZE"),
        (Ciphertexts, "_run_alike", "-1 if v is None", "0 if v is None"),
    ],
    ids=["f", "z", "the dummies' secret value"],
)
def test_the_check_of_the_entries_fails_without(monkeypatch, edit):
    remove(monkeypatch, *edit)
    with pytest.raises(LemmaFailsError):
        check_entries(monkeypatch, *CASES[0])


def test_the_check_of_the_order_fails_without_the_shuffle(monkeypatch):
    remove(monkeypatch, SealedAnswerer, "answer", "join(sorted(", "join(list(")
    with pytest.raises(LemmaFailsError):
        check_order()
