"""A private membership test: the asker learns whether an unseen id of the answerer is in its set.

The asker has the key s, sends K = sG, and puts the point s·H(v) into an OKVS for each of its own
v. The answerer draws one β for its whole list. For each of its own w, it reads the point D that the
OKVS has, draws α, and forms

    C = α·(H(w) + β·G)        P = α·(D + β·K)

Each C is uniform, whatever β is. If D = s·H(w), then P = s·C. If not, each guess at P is a guess at
β, whatever K and D are. Without β, a malicious asker could mask each point under a key of its own,
and see by the key which one matched. So β serves one list, and stays secret after the reply. P is
only ever sent as a hash, since two values of P could show that they share a β.

C and P follow Bhowmick, Boneh, Myers, Talwar and Tarbe (2021), after Naor and Reingold.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import ChunkRunner, Rows, as_rows, cut, random_rows, rows_in_chunks
from pplpd.core.crypto.group import Masker
from pplpd.core.crypto.secp256k1 import (
    FULL_SIZE,
    POINT_SIZE,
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
    element_size = POINT_SIZE

    def new_key(self) -> bytes:
        return curve.random_scalars(1).tobytes()

    def hash_ids(self, ids: Sequence[bytes]) -> Rows:
        return rows_in_chunks(
            lambda rows: curve.hash_ids(ids[rows]), len(ids), self.element_size, self._run_chunks
        )


class AskerMasker(_OnCurve):
    """Computes the asker's s·H(v), encoded as bytes that look random."""

    masked_size = UNIFORM_SIZE

    def multiply(self, keys: Rows, elements: Rows) -> Rows:
        points = _with_padding_filled(elements)

        def work(rows: slice) -> Rows:
            return curve.encode(curve.times(keys[rows], Points(points[rows])))

        return rows_in_chunks(work, len(elements), self.masked_size, self._run_chunks)


class AnswererMasker(_OnCurve):
    """Computes the answerer's α ‖ C, the part of an entry that needs no query. The key is β."""

    masked_size = SCALAR_SIZE + FULL_SIZE

    def mask(self, batches: Sequence[tuple[bytes, Rows]]) -> list[Rows]:
        """Compute β·G once for each list, and hand that to `multiply` in place of its key."""
        betas, lists = zip(*batches, strict=True)
        offsets = curve.times_base(as_rows(b"".join(betas), SCALAR_SIZE))
        return super().mask(list(zip(cut(offsets.tobytes(), POINT_SIZE), lists, strict=True)))

    def multiply(self, keys: Rows, elements: Rows) -> Rows:
        points, alphas = _with_padding_filled(elements), curve.random_scalars(len(elements))

        def work(rows: slice) -> Rows:
            shifted = curve.add(Points(points[rows]), Points(keys[rows]))
            return curve.times_in_full(alphas[rows], shifted)

        return np.hstack([alphas, rows_in_chunks(work, len(points), FULL_SIZE, self._run_chunks)])


def _with_padding_filled(elements: Rows) -> Rows:
    """Replace each row of zeros, which marks padding, by a point that takes the same work."""
    return np.where(elements.any(axis=1, keepdims=True), elements, _ANY_POINT)


def make_entries(
    blinds: Rows,
    encoded: Rows,
    offsets: Rows,
    labels: Rows,
    real: NDArray[np.bool_],
    run_chunks: ChunkRunner,
) -> Rows:
    """Make an entry for each row, from its α ‖ C, its encoded D, and its list's β·K.

    A dummy does the same work, and then has its hash and label replaced by noise. If it kept them,
    a chosen OKVS could make it match.
    """
    alphas, blinded = blinds[:, :SCALAR_SIZE], blinds[:, SCALAR_SIZE:]

    def work(rows: slice) -> Rows:
        shifted = curve.add(curve.decode(encoded[rows]), Points(offsets[rows]))
        return curve.digests(_DOMAIN, curve.times_in_full(alphas[rows], shifted), _CHECK_SIZE + 1)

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

    def work(rows: slice) -> Rows:
        shared = curve.times_in_full(keys[rows], curve.parse(entries[rows, :FULL_SIZE]))
        return curve.digests(_DOMAIN, shared, _CHECK_SIZE + 1)

    opened = entries[:, FULL_SIZE:] ^ rows_in_chunks(
        work, len(entries), _CHECK_SIZE + 1, run_chunks
    )
    return np.bitwise_or.reduce(opened[:, :_CHECK_SIZE], axis=1) == 0, opened[:, -1]
