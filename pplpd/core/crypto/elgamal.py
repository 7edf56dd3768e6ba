"""Exponential ElGamal on secp256k1, as far as the mode `sealed` needs it.

Under the key pair (s, K = sG), Enc(m) = (rG, rK + mG). Ciphertexts add point by point, and the
holder of s can tell whether m is zero. Every multiplication of a point takes constant time, but the
scalars are Python's integers, whose arithmetic does not.
"""

import secrets
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import ChunkRunner, Rows, as_rows, cut
from pplpd.core.crypto.secp256k1 import COMPRESSED_SIZE, FULL_SIZE, ORDER, Points

CIPHERTEXT_SIZE = 2 * COMPRESSED_SIZE
# The points of a filter travel uncompressed: their square roots would be a third of all the work.
PRECOMPUTED_CELL_SIZE = 3 * FULL_SIZE

# A test says which ciphertexts to add up, and the values to compare their sum with. The value None
# makes a dummy, which equals no sum.
ZeroTest = tuple[Sequence[int], Sequence[int | None]]


class SecretKey:
    """The asker's key s, for one query."""

    def __init__(self) -> None:
        self._scalar = _random_scalar()
        self.public = curve.serialise(_times_base([self._scalar]), COMPRESSED_SIZE).tobytes()

    def encrypt_zero_and_one(self, count: int, run_chunks: ChunkRunner) -> Rows:
        """Return rows of rG, rK and rK + G, from which either bit can be picked later.

        With rG, the second point encrypts 0 and the third encrypts 1. Only one of them may ever be
        sent.
        """

        def work(start: int, stop: int) -> bytes:
            fresh = [_random_scalar() for _ in range(start, stop)]
            zero = _times_base([r * self._scalar for r in fresh])  # rK = (rs)G
            points = _times_base(fresh), zero, curve.add(zero, _bases(len(fresh)))
            return np.hstack([curve.serialise(each, FULL_SIZE) for each in points]).tobytes()

        return as_rows(b"".join(run_chunks(work, count, 16)), PRECOMPUTED_CELL_SIZE)

    def count_zeros(self, ciphertexts: bytes, run_chunks: ChunkRunner) -> int:
        key, encoded = curve.scalars_of([self._scalar]), as_rows(ciphertexts, COMPRESSED_SIZE)

        def work(start: int, stop: int) -> int:
            rows = encoded[2 * start : 2 * stop]
            shared = curve.times_in_full(key, Points(curve.parse(rows)[0::2]))
            differences = np.bitwise_or.reduce(curve.compress(shared) ^ rows[1::2], axis=1)
            return len(differences) - int(np.count_nonzero(differences))

        return sum(run_chunks(work, len(encoded) // 2, 12))


class PrecomputedFilter(NamedTuple):
    """A key, and cells of a Bloom filter that are encrypted but can still become 0 or 1."""

    key: SecretKey
    cells: Rows

    @classmethod
    def empty(cls) -> "PrecomputedFilter":
        return cls(SecretKey(), as_rows(b"", PRECOMPUTED_CELL_SIZE))


class Ciphertexts:
    """The asker's public key and ciphertexts, as the answerer holds them after validation."""

    def __init__(self, public_key: bytes, ciphertexts: bytes, run_chunks: ChunkRunner) -> None:
        self._key = curve.read_public_key(public_key)
        # Parse on one thread. These calls are so short that two would only contend for the GIL.
        points = curve.parse(as_rows(ciphertexts, FULL_SIZE))
        self._firsts, self._seconds = points[0::2], points[1::2]
        self._run_chunks = run_chunks

    def zero_tests(self, tests: Sequence[ZeroTest], largest: int) -> list[bytes]:
        """Return a fresh Enc(0) for each value that equals its test's sum, else Enc(random).

        Values run from 0 to `largest`. Which of them occur makes no difference to the work.
        """
        # Each sum starts from a fresh Enc(1), so the asker cannot steer it to the point at
        # infinity. The 1 gives even the value 0 a point to subtract, so that all cost the same.
        # A dummy subtracts the last offset, which is random.
        offsets = _times_base([*range(-1, -2 - largest, -1), _random_scalar()])
        entries = []
        for _, alike in groupby(tests, lambda test: (len(test[0]), len(test[1]))):
            entries += self._run_alike(list(alike), offsets)
        return entries

    def _run_alike(self, tests: list[ZeroTest], offsets: Points) -> list[bytes]:
        """Run tests that have equally many cells and equally many values."""
        each = len(tests[0][1])

        def work(start: int, stop: int) -> bytes:
            cells = np.array([indices for indices, _ in tests[start:stop]], np.intp).T
            values = [-1 if v is None else v for _, values in tests[start:stop] for v in values]
            first, second = self._fresh_zeros([_random_scalar() for _ in range(start, stop)])
            first = curve.add(first, *self._firsts[cells])
            second = curve.add(second, _bases(len(second)), *self._seconds[cells])
            second = curve.add(Points(second.repeat(each, axis=0)), Points(offsets[values]))
            return self._blind(Points(first.repeat(each, axis=0)), second)

        return cut(b"".join(self._run_chunks(work, len(tests), max(1, 4 // each))), CIPHERTEXT_SIZE)

    def _fresh_zeros(self, randomness: list[int]) -> tuple[Points, Points]:
        scalars = curve.scalars_of(randomness)
        return curve.times_base(scalars), curve.times(scalars, self._key)

    def _blind(self, firsts: Points, seconds: Points) -> bytes:
        """Multiply each plaintext by a random factor, which keeps only zero, and re-randomise."""
        drawn = [_random_scalar() for _ in range(2 * len(firsts))]
        factors, zeros = curve.scalars_of(drawn[0::2]), self._fresh_zeros(drawn[1::2])
        halves = [
            curve.serialise(curve.add(curve.times(factors, half), zero), COMPRESSED_SIZE)
            for half, zero in zip((firsts, seconds), zeros, strict=True)
        ]
        return np.hstack(halves).tobytes()


def _random_scalar() -> int:
    return 1 + secrets.randbelow(ORDER - 1)


def _times_base(numbers: Sequence[int]) -> Points:
    return curve.times_base(curve.scalars_of(numbers))


_BASE = _times_base([1])


def _bases(count: int) -> Points:
    return Points(_BASE.repeat(count, axis=0))
