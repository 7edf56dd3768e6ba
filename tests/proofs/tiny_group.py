"""The integers modulo a small prime, in place of secp256k1, and ways to enumerate and to mutate.

A point is a row of the usual width, which holds its logarithm. It also notes whether any sum on the
way to it was the point at infinity, where the real library would have failed. The "hash" of a point
shows both, so that a check can see which P an entry hides.
"""

import inspect
import itertools
import os
import textwrap

import numpy as np

from pplpd.core.crypto import elgamal, membership_tests
from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.secp256k1 import FULL_SIZE, POINT_SIZE, SCALAR_SIZE

IS_THOROUGH = "PPLPD_THOROUGH" in os.environ  # as under `make check-proofs`
LOG, FAILED = 1, 2  # the places of these two in a row
NOISE = 255


class LemmaFailsError(Exception):
    pass


def require(condition, lemma):
    """Unlike `assert`, this lets a test tell a false lemma from a mistake in its own set-up."""
    if not condition:
        raise LemmaFailsError(lemma)


def points(logs, failed=0, width=POINT_SIZE):
    rows = np.zeros((len(logs), width), np.uint8)
    rows[:, 0], rows[:, LOG], rows[:, FAILED] = 2, logs, failed
    return rows


def scalars(numbers):
    rows = np.zeros((len(numbers), SCALAR_SIZE), np.uint8)
    rows[:, -1] = numbers
    return rows


def whole(work, count, _):
    """Run all the work as one chunk."""
    return [work(0, count)]


def tuples(values, length):
    return list(itertools.product(values, repeat=length))


class TinyGroup:
    """Replaces the arithmetic of `secp256k1.py`. Random scalars come from `draws`, in its order."""

    def __init__(self, order, monkeypatch):
        self.order, self.nonzero, self.draws = order, range(1, order), iter(())
        for name in (
            *("add", "times_base", "times_in_full", "negated_products"),
            *("parse", "decode", "serialise", "digests", "scalars_of", "random_scalars"),
        ):
            monkeypatch.setattr(curve, name, getattr(self, name))
        monkeypatch.setattr(elgamal, "_random_scalar", lambda: next(self.draws))
        monkeypatch.setattr(elgamal, "_BASE", points([1]))
        monkeypatch.setattr(
            membership_tests, "random_rows", lambda *shape: np.full(shape, NOISE, np.uint8)
        )

    def will_draw(self, *sequences):
        assert next(self.draws, None) is None, "the code drew less than was enumerated"
        self.draws = itertools.chain(*sequences)

    def random_scalars(self, count):
        return scalars(np.fromiter(self.draws, np.uint8, count))

    def scalars_of(self, numbers):
        return scalars(np.array(list(numbers)) % self.order)

    def negated_products(self, factors, factor):
        return scalars(-(factors[:, -1].astype(int) * factor[:, -1]) % self.order)

    def times_base(self, factors):
        return points(factors[:, -1])

    def times_in_full(self, factors, rows):
        return points(factors[:, -1] * rows[:, LOG] % self.order, rows[:, FAILED], FULL_SIZE)

    def add(self, *terms):
        logs = sum(term[:, LOG] for term in terms) % self.order
        return points(logs, sum((term[:, FAILED] for term in terms), logs == 0) > 0)

    def serialise(self, rows, size):
        return points(rows[:, LOG], rows[:, FAILED], size)

    def parse(self, rows):
        return self.serialise(rows, POINT_SIZE)

    decode = parse

    def digests(self, _domain, rows, size):
        return self.serialise(rows, size)


def remove(monkeypatch, owner, name, step, rest):
    """Edit a step out of the source of a function or method, and leave `rest` in its place."""
    function = getattr(owner, name)
    source, edited = textwrap.dedent(inspect.getsource(function)), {}
    assert source.count(step) == 1, f"{name} has changed, so this edit must change too"
    exec(source.replace(step, rest), function.__globals__, edited)
    monkeypatch.setattr(owner, name, edited[name])
