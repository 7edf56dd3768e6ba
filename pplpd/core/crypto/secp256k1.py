"""libsecp256k1, a batch at a time, for `strict`, `sealed`, `blind` and the id check.

The functions take rows and return rows. They call the library through `map`, so no bytecode runs
between calls, and each call releases the GIL. Every multiplication takes constant time, but the
time of `decode` and `encode` depends on their input.
"""

import secrets
from collections.abc import Callable, Iterable, Sequence
from hashlib import sha256, sha512
from itertools import repeat
from typing import Any, NewType

import numpy as np
from btclib_secp256k1 import ffi, lib

from pplpd.core.crypto.arrays import Rows, as_rows, cut, random_rows
from pplpd.model.errors import PplpdError, ProtocolError

ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141
SCALAR_SIZE = 32
COMPRESSED_SIZE = 33
FULL_SIZE = 65
UNIFORM_SIZE = 64

_HASH_DOMAIN = b"pplpd-V01-secp256k1-id"
POINT_SIZE: int = ffi.sizeof("secp256k1_pubkey")
_UNCOMPRESSED = 4  # the first byte of such a point; 6 and 7 mark the hybrid form
_NO_FLAGS, _FLAG_OF_SIZE = 1, {COMPRESSED_SIZE: 258, FULL_SIZE: 2}

# Finite points in the library's own form, which means nothing outside this process.
Points = NewType("Points", Rows)

# The package's own context calls back into Python, which systemd's sandbox forbids.
_CONTEXT = lib.secp256k1_context_create(_NO_FLAGS)
if not lib.secp256k1_context_randomize(_CONTEXT, secrets.token_bytes(32)):
    raise PplpdError("libsecp256k1 could not blind its context")


def hash_ids(ids: Sequence[bytes], domain: bytes = _HASH_DOMAIN) -> Points:
    hashes = [sha512(domain + name).digest() for name in ids]
    return decode(as_rows(b"".join(hashes), UNIFORM_SIZE))


def digests(domain: bytes, full: Rows, size: int) -> Rows:
    """Compress each uncompressed point, and hash it to `size` bytes."""
    points = cut(compress(full).tobytes(), COMPRESSED_SIZE)
    hashes = b"".join([sha256(domain + point).digest() for point in points])
    return as_rows(hashes, sha256().digest_size)[:, :size]


def random_scalars(count: int) -> Rows:
    """Draw secret scalars. One in 2¹²⁷ is out of range, and makes a multiplication raise."""
    return random_rows(count, SCALAR_SIZE)


def scalars_of(numbers: Iterable[int]) -> Rows:
    data = b"".join([(number % ORDER).to_bytes(SCALAR_SIZE, "big") for number in numbers])
    return as_rows(data, SCALAR_SIZE)


def negated_products(scalars: Rows, factor: Rows) -> Rows:
    """Compute −(scalar · factor) for each row in constant time, unlike Python's integers."""
    negated, results = factor.copy(), scalars.copy()
    _call(lib.secp256k1_ec_seckey_negate, _bytes(negated, SCALAR_SIZE))
    factors = _stretched(_bytes(negated, SCALAR_SIZE), len(results))
    _call(lib.secp256k1_ec_seckey_tweak_mul, _bytes(results, SCALAR_SIZE), factors)
    return results


def times_base(scalars: Rows) -> Points:
    results = _new_points(len(scalars))
    _call(lib.secp256k1_ec_pubkey_create, _points(results), _bytes(scalars, SCALAR_SIZE))
    return results


def public_key(secret: bytes) -> bytes:
    return serialise(times_base(as_rows(secret, SCALAR_SIZE)), COMPRESSED_SIZE).tobytes()


def read_public_key(encoded: bytes) -> Points:
    """Parse a compressed point. Raise ProtocolError if it is not one."""
    return parse(as_rows(encoded, COMPRESSED_SIZE))


def times(scalars: Rows, points: Points) -> Points:
    return parse(times_in_full(scalars, points))


def times_in_full(scalars: Rows, points: Points) -> Rows:
    """Multiply, and return uncompressed points. One row on either side may stand for all."""
    count = len(points) if len(scalars) == 1 else len(scalars)
    # ECDH is the constant-time multiplication. It writes x and y, here one byte into each row.
    results = np.full(count * FULL_SIZE + 1, _UNCOMPRESSED, np.uint8)
    _call(
        lib.secp256k1_ecdh,
        _bytes(results[1:].reshape(count, FULL_SIZE), FULL_SIZE),
        _stretched(_points(points), count),
        _stretched(_bytes(scalars, SCALAR_SIZE), count),
        repeat(lib.btclib_secp256k1_ecdh_hash_function_xy),
        repeat(ffi.NULL),
    )
    return results[:-1].reshape(count, FULL_SIZE)


def add(*terms: Points) -> Points:
    """Add the terms row by row. After the first term, one row may stand for all.

    A sum that is the point at infinity raises. So each sum needs a fresh random term, or a peer
    could choose points that cancel, and learn from the error.
    """
    results = _new_points(len(terms[0]))
    rows = zip(*(_stretched(_points(term), len(results)) for term in terms), strict=True)
    _call(lib.secp256k1_ec_pubkey_combine, _points(results), rows, repeat(len(terms)))
    return results


def negate(points: Points) -> Points:
    results = Points(points.copy())
    _call(lib.secp256k1_ec_pubkey_negate, _points(results))
    return results


def parse(encoded: Rows) -> Points:
    """Parse points in either size of SEC 1. Raise ProtocolError unless all are finite points."""
    results, size = _new_points(len(encoded)), encoded.shape[1]
    if encoded[:, 0].max(initial=0) > _UNCOMPRESSED:  # the library accepts hybrid points
        raise ProtocolError("invalid point: neither compressed nor uncompressed")
    parser, rows = lib.secp256k1_ec_pubkey_parse, _bytes(encoded, size)
    if not all(map(parser, repeat(_CONTEXT), _points(results), rows, repeat(size))):
        raise ProtocolError("invalid point: not on secp256k1")
    return results


def serialise(points: Points, size: int) -> Rows:
    results = np.empty((len(points), size), np.uint8)
    room, flag = repeat(ffi.new("size_t *", size)), repeat(_FLAG_OF_SIZE[size])
    _call(lib.secp256k1_ec_pubkey_serialize, _bytes(results, size), room, _points(points), flag)
    return results


def compress(full: Rows) -> Rows:
    results = full[:, :COMPRESSED_SIZE].copy()
    results[:, 0] = 2 | full[:, -1] & 1
    return results


def decode(uniform: Rows) -> Points:
    """Map any 64 bytes to a point, by ElligatorSwift."""
    results = _new_points(len(uniform))
    _call(lib.secp256k1_ellswift_decode, _points(results), _bytes(uniform, UNIFORM_SIZE))
    return results


def encode(points: Points) -> Rows:
    """Encode points by ElligatorSwift, so that a random point gives uniform bytes.

    The encoding's randomness must be fresh and secret. Otherwise whoever holds an OKVS could encode
    each row again, and so tell the rows that were set from the rest.
    """
    results = np.empty((len(points), UNIFORM_SIZE), np.uint8)
    fresh = _bytes(random_scalars(len(points)), SCALAR_SIZE)
    _call(lib.secp256k1_ellswift_encode, _bytes(results, UNIFORM_SIZE), _points(points), fresh)
    return results


def _call(function: Callable[..., int], *columns: Iterable[object]) -> None:
    if not all(map(function, repeat(_CONTEXT), *columns)):
        raise PplpdError("drew a random number that secp256k1 cannot use; ask again")


def _new_points(count: int) -> Points:
    return Points(np.empty((count, POINT_SIZE), np.uint8))


def _points(points: Points) -> Any:
    return ffi.from_buffer("secp256k1_pubkey[][1]", _buffer(points, POINT_SIZE))


def _bytes(rows: Rows, width: int) -> Any:
    return ffi.from_buffer(f"unsigned char[][{width}]", _buffer(rows, width))


def _buffer(rows: Rows, width: int) -> Rows:
    """Check the width of the rows, because the library would read past a short one."""
    if rows.shape[1] != width:
        raise ValueError(f"rows of {rows.shape[1]} bytes, where {width} are needed")
    return np.ascontiguousarray(rows)


def _stretched(array: Any, count: int) -> Iterable[object]:
    """Return `count` rows, repeating the row if there is only one."""
    if len(array) not in (1, count):  # `map` would stop early, and leave rows unwritten
        raise ValueError(f"{len(array)} rows, where 1 or {count} are needed")
    # The generator keeps the array alive, which a pointer to its row would not.
    return array if len(array) == count else (array[0] for _ in range(count))
