"""Zero tests on the rows of an index, which hide from its holder which rows they test.

A row is an ElGamal ciphertext (U, V = s·U + plaintext) under the answerer's key K = sG. A test is a
sum of rows, and is zero if their plaintexts cancel. The asker draws t, and β for each test:

    U' = U + β·G            V' = V + β·K + t·U'

That is a fresh ciphertext under K + T, where T = tG. The answerer draws one γ for the query, and ρ
for each test:

    C = ρ·(U' + γ·G)        P = ρ·(V' + γ·T) − (ρs)·U'

Each C is uniform, whatever γ is. If the test is zero, P = t·C. If not, each guess at P is a guess
at γ. Without γ, a malicious asker could give each test a key of its own, and see by the key which
one was zero. So γ serves one query, and stays secret after the reply. P is only sent as a hash.

A peer's point is never multiplied by the bare s. The peer could have that one product repeated, and
measure whatever the processor leaks of s.

Every sum is formed in one call, together with a term that is new in this query. Otherwise the other
side could choose points that cancel, and learn from the error.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import ChunkRunner, Rows, as_rows, rows_in_chunks, split_rows
from pplpd.core.crypto.secp256k1 import FULL_SIZE, POINT_SIZE, Points

_ROW_DOMAIN = b"pplpd-V01-blind-row"
_ENTRY_DOMAIN = b"pplpd-V01-blind-entry"
_CHECK_SIZE = 16

TEST_SIZE = 2 * FULL_SIZE  # U' ‖ V'
ENTRY_SIZE = FULL_SIZE + _CHECK_SIZE  # C ‖ Hash(P)[:16]

# Each row is U ‖ V, in the library's own form.
Ciphertexts = Rows
# A list of tests, in which test i is the sum of row i of all these arrays.
Sums = Sequence[Ciphertexts]


class _KeyPair:
    def __init__(self) -> None:
        self._secret = curve.random_scalars(1)
        self.public = curve.public_key(self._secret.tobytes())


class IndexKey(_KeyPair):
    """The answerer's key s, for one index.

    Two indexes under one key would agree on exactly the rows that exist, and so show the graph.
    """

    def encrypt(self, salt: bytes, names: Sequence[bytes], plaintexts: Points) -> Rows:
        """Return each row's V, as bytes that look random. A row of zeros is the plaintext zero."""
        values = curve.times(self._secret, curve.hash_ids(names, _ROW_DOMAIN + salt))
        nonzero = plaintexts.any(axis=1)
        values[nonzero] = curve.add(Points(values[nonzero]), Points(plaintexts[nonzero]))
        return curve.encode(values)

    def answer(self, their_key: Points, tests: Ciphertexts, run_chunks: ChunkRunner) -> Rows:
        """Make an entry for each of one query's tests."""
        gamma = curve.random_scalars(1)
        gamma_g, gamma_t = curve.times_base(gamma), curve.times(gamma, their_key)

        def work(rows: slice) -> Rows:
            (u, v), rho = _halves(tests[rows]), curve.random_scalars(len(tests[rows]))
            c = curve.times_in_full(rho, curve.add(u, gamma_g))
            p = curve.add(
                curve.times(rho, curve.add(v, gamma_t)),
                curve.times(curve.negated_products(rho, self._secret), u),
            )
            check = curve.digests(_ENTRY_DOMAIN, curve.serialise(p, FULL_SIZE), _CHECK_SIZE)
            return np.hstack([c, check])

        return rows_in_chunks(work, len(tests), ENTRY_SIZE, run_chunks)


class QueryKey(_KeyPair):
    """The asker's key t, for one query."""

    def blind(self, tests: Sequence[Sums], masks: Rows, run_chunks: ChunkRunner) -> bytes:
        """Return U' ‖ V' for each test, with `masks` from `asker_masks`."""

        def work(terms: Sums, rows: slice) -> Rows:
            us, vs = zip(*(_halves(term[rows]) for term in terms), strict=True)
            u = curve.add(*us)
            v = curve.add(*vs, curve.times(self._secret, u))
            return np.hstack([curve.serialise(u, FULL_SIZE), curve.serialise(v, FULL_SIZE)])

        fresh_terms = split_rows(masks, (len(terms[0]) for terms in tests))
        return b"".join(
            rows_in_chunks(partial(work, [fresh, *terms]), len(fresh), TEST_SIZE, run_chunks).data
            for fresh, terms in zip(fresh_terms, tests, strict=True)
        )

    def zeros(self, entries: Rows, run_chunks: ChunkRunner) -> NDArray[np.bool_]:
        """Return which entries are zero, with the same work for all.

        Raise ProtocolError if a C is not a point.
        """
        points = curve.parse(entries[:, :FULL_SIZE])

        def work(rows: slice) -> Rows:
            shared = curve.times_in_full(self._secret, Points(points[rows]))
            return curve.digests(_ENTRY_DOMAIN, shared, _CHECK_SIZE)

        checks = rows_in_chunks(work, len(entries), _CHECK_SIZE, run_chunks)
        return np.asarray(np.bitwise_or.reduce(checks ^ entries[:, FULL_SIZE:], axis=1) == 0)


def asker_masks(public_key: bytes, count: int, run_chunks: ChunkRunner) -> Ciphertexts:
    """Make rows of β·G ‖ β·K, the part of a test that needs no pair."""
    key = curve.read_public_key(public_key)

    def work(rows: slice) -> Rows:
        beta = curve.random_scalars(rows.stop - rows.start)
        return np.hstack([curve.times_base(beta), curve.times(beta, key)])

    return rows_in_chunks(work, count, 2 * POINT_SIZE, run_chunks)


def random_points(count: int, run_chunks: ChunkRunner) -> Points:
    def work(rows: slice) -> Rows:
        return curve.times_base(curve.random_scalars(rows.stop - rows.start))

    return Points(rows_in_chunks(work, count, POINT_SIZE, run_chunks))


def decode_rows(salt: bytes, names: Sequence[bytes], values: Rows) -> Ciphertexts:
    """Turn values from an index into ciphertexts. All decode, but their time depends on them."""
    return np.hstack([curve.hash_ids(names, _ROW_DOMAIN + salt), curve.decode(values)])


def negated(rows: Ciphertexts) -> Ciphertexts:
    return curve.negate(Points(rows.reshape(-1, POINT_SIZE))).reshape(rows.shape)


def read_tests(encoded: bytes) -> Ciphertexts:
    """Parse the asker's tests. Raise ProtocolError unless all their halves are points."""
    return curve.parse(as_rows(encoded, FULL_SIZE)).reshape(-1, 2 * POINT_SIZE)


def _halves(rows: Ciphertexts) -> tuple[Points, Points]:
    return Points(rows[:, :POINT_SIZE]), Points(rows[:, POINT_SIZE:])
