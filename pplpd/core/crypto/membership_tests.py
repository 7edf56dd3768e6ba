"""A private membership test: the asker learns whether an unseen id of the answerer is in its set.

The asker has the key s, sends K = sG, and puts the point s·H(v) into an OKVS for each of its own
v. The answerer reads the point D that the OKVS has for its own w, draws α and β, and forms

    C = α·H(w) + β·G        P = α·D + β·K

If D = s·H(w), then P = s·C. If not, (C, P) is a uniform pair, whatever K and D are. Without β, a
malicious asker could mask each point under a key of its own, and see by the key which one matched.
C and P are those of Bhowmick, Boneh, Myers, Talwar and Tarbe (2021), after Naor and Reingold.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import ChunkRunner, Rows, random_rows, rows_in_chunks
from pplpd.core.crypto.group import Masker
from pplpd.core.crypto.secp256k1 import (
    COMPRESSED_SIZE,
    FULL_SIZE,
    SCALAR_SIZE,
    UNIFORM_SIZE,
    Points,
)

_CHECK_SIZE = 16
_DOMAIN = b"pplpd-V01-strict-entry"
_ANY_POINT = curve.hash_ids([b""])

ENTRY_SIZE = FULL_SIZE + _CHECK_SIZE + 1  # C ‖ Hash(P)[:16] ‖ (label XOR Hash(P)[16])


class _OnCurve(Masker):
    name = "secp256k1"
    element_size = curve.POINT_SIZE

    def hash_ids(self, ids: Sequence[bytes]) -> Rows:
        return rows_in_chunks(
            lambda rows: curve.hash_ids(ids[rows]), len(ids), self.element_size, self._run_chunks
        )


class AskerMasker(_OnCurve):
    """Computes the asker's s·H(v), encoded as bytes that look random."""

    masked_size = UNIFORM_SIZE

    def new_key(self) -> bytes:
        return curve.random_scalars(1).tobytes()

    def multiply(self, keys: Rows, elements: Rows) -> Rows:
        points = _with_padding_filled(elements)

        def work(rows: slice) -> Rows:
            return curve.encode(curve.times(keys[rows], Points(points[rows])))

        return rows_in_chunks(work, len(elements), self.masked_size, self._run_chunks)


class AnswererMasker(_OnCurve):
    """Computes the answerer's α ‖ β ‖ C, the part of an entry that needs no query.

    Each row has scalars of its own, so a mask has no key.
    """

    masked_size = 2 * SCALAR_SIZE + FULL_SIZE
    key_size = 0

    def new_key(self) -> bytes:
        return b""

    def multiply(self, keys: Rows, elements: Rows) -> Rows:
        points = _with_padding_filled(elements)

        def work(rows: slice) -> Rows:
            alpha, beta = (curve.random_scalars(len(points[rows])) for _ in range(2))
            blinded = curve.add(curve.times(alpha, Points(points[rows])), curve.times_base(beta))
            return np.hstack([alpha, beta, curve.serialise(blinded, FULL_SIZE)])

        return rows_in_chunks(work, len(points), self.masked_size, self._run_chunks)


def _with_padding_filled(elements: Rows) -> Rows:
    """Replace each row of zeros, which marks padding, by a point that takes the same work."""
    return np.where(elements.any(axis=1, keepdims=True), elements, _ANY_POINT)


def make_entries(
    blinds: Rows,
    encoded: Rows,
    keys: Rows,
    labels: Rows,
    real: NDArray[np.bool_],
    run_chunks: ChunkRunner,
) -> Rows:
    """Make an entry for each row, from its α ‖ β ‖ C, its encoded D, and the asker's K.

    A dummy does the same work, and then has its hash and label replaced by noise. If it kept them,
    a chosen OKVS could make it match.
    """
    alpha, beta, blinded = np.hsplit(blinds, [SCALAR_SIZE, 2 * SCALAR_SIZE])
    alpha, beta = alpha.copy(), beta.copy()

    def work(rows: slice) -> Rows:
        scaled = curve.times(alpha[rows], curve.decode(encoded[rows]))
        shared = curve.add(scaled, curve.times(beta[rows], Points(keys[rows])))
        return curve.digests(_DOMAIN, curve.serialise(shared, COMPRESSED_SIZE), _CHECK_SIZE + 1)

    hashes = rows_in_chunks(work, len(blinds), _CHECK_SIZE + 1, run_chunks)
    hashes[:, -1] ^= labels
    noise = random_rows(*hashes.shape)
    return np.hstack([blinded, np.where(real[:, None], hashes, noise)])


def open_entries(
    keys: Rows, entries: Rows, run_chunks: ChunkRunner
) -> tuple[NDArray[np.bool_], Rows]:
    """Return whether each entry matches under the key in its row, and its label.

    The label of an entry that does not match is noise. The work is the same whatever matches. Raise
    ProtocolError if a C is not on the curve.
    """
    blinded = entries[:, :FULL_SIZE].copy()

    def work(rows: slice) -> Rows:
        shared = curve.times_in_full(keys[rows], curve.parse(blinded[rows]))
        return curve.digests(_DOMAIN, curve.compress(shared), _CHECK_SIZE + 1)

    opened = entries[:, FULL_SIZE:] ^ rows_in_chunks(
        work, len(entries), _CHECK_SIZE + 1, run_chunks
    )
    return np.bitwise_or.reduce(opened[:, :_CHECK_SIZE], axis=1) == 0, opened[:, -1]
