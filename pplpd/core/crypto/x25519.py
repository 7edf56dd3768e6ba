"""Curve25519 with x coordinates only, the group of the suite `x25519`."""

import secrets
from collections.abc import Callable, Sequence
from hashlib import sha512
from typing import Protocol

import gmpy2
import numpy as np
from nacl._sodium import ffi
from nacl._sodium import lib as sodium
from nacl.bindings import sodium_init

from pplpd.core.crypto.arrays import ChunkRunner, Rows, as_rows, cut, random_rows, serial
from pplpd.core.crypto.group import KEY_SIZE, Group
from pplpd.model.errors import PplpdError, ProtocolError

FIELD = gmpy2.mpz(2**255 - 19)
CURVE_A = 486662
ORDER = 2**252 + 27742317777372353535851937790883648493
DOMAIN = b"pplpd-V01-CS01-with-curve25519_XMD:SHA-512_ELL2_NU_"
_UNIFORM_BYTES = 48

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

sodium_init()  # This picks the fastest code for the processor.


class Backend(Protocol):
    """A library that does the scalar multiplications of X25519."""

    name: str

    def multiply(self, keys: Rows, points: Rows, run_chunks: ChunkRunner) -> Rows: ...

    def multiply_base(self, keys: Rows, run_chunks: ChunkRunner) -> Rows: ...


class Portable:
    """The backend that works everywhere: libsodium, one point at a time."""

    name = "portable"

    def multiply(self, keys: Rows, points: Rows, run_chunks: ChunkRunner) -> Rows:
        return _call_for_each(sodium.crypto_scalarmult, [keys, points], run_chunks)

    def multiply_base(self, keys: Rows, run_chunks: ChunkRunner) -> Rows:
        return _call_for_each(sodium.crypto_scalarmult_base, [keys], run_chunks)


def _call_for_each(
    function: Callable[..., int], columns: Sequence[Rows], run_chunks: ChunkRunner
) -> Rows:
    """Call libsodium directly, and through `map`, so that little is done while we hold the GIL."""
    results = np.empty((len(columns[-1]), 32), np.uint8)
    arrays = [
        ffi.from_buffer("unsigned char[][32]", np.ascontiguousarray(rows))
        for rows in (results, *columns)
    ]

    def work(start: int, stop: int) -> None:
        if any(map(function, *(array[start:stop] for array in arrays))):
            raise ProtocolError("invalid point: of low order")

    run_chunks(work, len(results), 4)
    return results


class X25519(Group):
    """The group `x25519`, on either backend."""

    name = "x25519"
    element_size = masked_size = 32

    def __init__(
        self, backend: Backend, run_chunks: ChunkRunner = serial, domain: bytes = DOMAIN
    ) -> None:
        super().__init__(run_chunks)
        self._backend, self._domain = backend, domain

    def hash_ids(self, ids: Sequence[bytes]) -> Rows:
        def work(start: int, stop: int) -> bytes:
            return b"".join([map_to_curve(name, self._domain) for name in ids[start:stop]])

        return as_rows(b"".join(self._run_chunks(work, len(ids), 32)), 32)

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
        return self._backend.multiply(keys, elements, self._run_chunks)

    def random_elements(self, count: int) -> Rows:
        return self._backend.multiply_base(random_rows(count, KEY_SIZE), self._run_chunks)

    def validate(self, elements: Rows) -> None:
        # Points on the twist pass, as in RFC 7748. They match nothing, and are harmless to a key
        # that serves once.
        points = elements.view("V32").ravel().tolist()
        if elements[:, 31].max(initial=0) > 127 or not _FORBIDDEN.isdisjoint(points):
            raise ProtocolError("invalid point: of low order, or not reduced")

    def validate_for_lasting_key(self, elements: Rows) -> None:
        """Also reject the twist, whose order makes Cheon's attack on such a key cheaper."""
        self.validate(elements)
        xs = (gmpy2.mpz.from_bytes(x, "little") for x in cut(elements.tobytes(), 32))
        if any(map(_is_on_twist, xs)):
            raise ProtocolError("invalid point: on the twist")


def _is_on_twist(x: gmpy2.mpz) -> bool:
    return bool(gmpy2.jacobi(x * (x * (x + CURVE_A) + 1), FIELD) < 0)


def map_to_curve(message: bytes, domain: bytes) -> bytes:
    """Hash a message to an x coordinate, by RFC 9380's curve25519_XMD:SHA-512_ELL2_NU_.

    X25519 clears the cofactor later, since every clamped key is a multiple of 8. A raw hash would
    not do as a coordinate: half of all coordinates lie on the twist, and masking does not hide
    which half.
    """
    u = gmpy2.mpz.from_bytes(_expand(message, domain), "big") % FIELD
    # Elligator 2: exactly one of x and -x - A is on the curve. 1 + 2u² is never zero here.
    x = -CURVE_A * gmpy2.invert(1 + 2 * u * u, FIELD) % FIELD
    if _is_on_twist(x):
        x = (-x - CURVE_A) % FIELD
    return int(x).to_bytes(32, "little")


def _expand(message: bytes, domain: bytes) -> bytes:
    """Compute RFC 9380's expand_message_xmd, for an output that fits one block."""
    suffix = domain + bytes([len(domain)])
    first = sha512(bytes(128) + message + _UNIFORM_BYTES.to_bytes(2, "big") + b"\0" + suffix)
    return sha512(first.digest() + b"\1" + suffix).digest()[:_UNIFORM_BYTES]
