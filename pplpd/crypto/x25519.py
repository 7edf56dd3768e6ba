"""Suite `x25519`: Curve25519, x coordinates only."""

import secrets
from collections.abc import Sequence
from typing import Protocol

import gmpy2
import numpy as np
from nacl._sodium import ffi
from nacl._sodium import lib as sodium
from nacl.bindings import crypto_scalarmult_base

from pplpd.crypto.batches import Rows, Spread, as_rows, cut, in_turn
from pplpd.crypto.group import KEY_SIZE, Group
from pplpd.crypto.hash_to_curve import FIELD, map_to_curve
from pplpd.errors import PplpdError, ProtocolError

ORDER = 2**252 + 27742317777372353535851937790883648493
DOMAIN = b"pplpd-V01-CS01-with-curve25519_XMD:SHA-512_ELL2_NU_"

# The points of order 1, 2, 4 and 8 on the curve and its twist, and every x that is not reduced.
_FORBIDDEN = frozenset(
    x.to_bytes(32, "little")
    for x in (
        0,
        1,
        0x00B8495F16056286FDB1329CEB8D09DA6AC49FF1FAE35616AEB8413B7C7AEBE0,
        0x57119FD0DD4E22D8868E1C58C45C44045BEF839C55B1D0B1248C50A3BC959C5F,
        *range(int(FIELD) - 1, 2**255),
    )
)


class Backend(Protocol):
    name: str

    def multiply(self, keys: Rows, points: Rows, spread: Spread) -> Rows: ...

    def multiply_base(self, keys: Rows, spread: Spread) -> Rows: ...


class Portable:
    """libsodium, one point at a time."""

    name = "portable"

    def multiply(self, keys: Rows, points: Rows, spread: Spread) -> Rows:
        count = len(points)
        results = np.empty((count, 32), np.uint8)
        # Past PyNaCl's wrapper, whose checks and copies would add a tenth.
        out, key, point = (
            ffi.from_buffer("unsigned char[][32]", np.ascontiguousarray(rows))
            for rows in (results, keys, points)
        )

        def work(start: int, stop: int) -> None:
            for row in range(start, stop):
                if sodium.crypto_scalarmult(out[row], key[row], point[row]):
                    raise ProtocolError("invalid point: of low order")

        spread(work, count, 4)
        return results

    def multiply_base(self, keys: Rows, spread: Spread) -> Rows:
        each = cut(keys.tobytes(), KEY_SIZE)

        def work(start: int, stop: int) -> bytes:
            return b"".join(map(crypto_scalarmult_base, each[start:stop]))

        return as_rows(b"".join(spread(work, len(each), 12)), 32)


class X25519(Group):
    name = "x25519"
    element_size = masked_size = 32

    def __init__(self, backend: Backend, spread: Spread = in_turn) -> None:
        super().__init__(spread)
        self._backend = backend

    def hash_ids(self, ids: Sequence[bytes]) -> Rows:
        def work(start: int, stop: int) -> bytes:
            return b"".join([map_to_curve(name, DOMAIN) for name in ids[start:stop]])

        return as_rows(b"".join(self._spread(work, len(ids), 32)), 32)

    def new_key(self) -> bytes:
        return secrets.token_bytes(KEY_SIZE)

    def inverse(self, key: bytes) -> bytes:
        # X25519 clamps every key to 8t with t in [2²⁵¹, 2²⁵²), so the inverse needs that form
        # too. With t = (8a)⁻¹, both 8t and 8(ℓ - t) undo a, as x coordinates ignore the sign.
        clamped = int.from_bytes(key, "little") & (2**254 - 8) | 2**254
        t = int(gmpy2.invert(8 * clamped, ORDER))
        t = max(t, ORDER - t)
        if t >= 2**252:  # one key in 2¹²⁶
            raise PplpdError("drew a key that cannot be undone; ask again")
        return (8 * t).to_bytes(KEY_SIZE, "little")

    def multiply(self, keys: Rows, elements: Rows) -> Rows:
        return self._backend.multiply(keys, elements, self._spread)

    def random_elements(self, count: int) -> Rows:
        keys = as_rows(secrets.token_bytes(KEY_SIZE * count), KEY_SIZE)
        return self._backend.multiply_base(keys, self._spread)

    def validate(self, elements: Rows) -> None:
        # Points on the twist pass, as in RFC 7748: they reveal nothing of a key and match nothing.
        points = elements.view("V32").ravel().tolist()
        if elements[:, 31].max(initial=0) > 127 or not _FORBIDDEN.isdisjoint(points):
            raise ProtocolError("invalid point: of low order, or not reduced")
