"""Choosing and testing the arithmetic libraries at start-up.

A library of the wrong version may load and then lack a function, so each is tried once. X25519 runs
on Intel's crypto_mb if that works here, and otherwise on libsodium.
"""

import ctypes
import os
from collections.abc import Callable
from importlib import metadata

import numpy as np

from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import ChunkRunner, Rows, as_rows, random_rows, serial
from pplpd.core.crypto.group import Group
from pplpd.core.crypto.modp import Modp2048
from pplpd.core.crypto.x25519 import X25519, Backend, Portable
from pplpd.model.errors import InputError, PplpdError

_BASE_POINT = as_rows((9).to_bytes(32, "little"), 32)
_LANES = 8
_POINTER_SIZE = 8
# crypto_mb needs these, and pip puts them where the dynamic linker does not look.
_RUNTIME = ("libintlc.so.5", "libimf.so", "libsvml.so", "libirng.so")
_IDS = [b"x", b"y"]


class Avx512:
    """The backend of X25519 for processors with AVX-512 IFMA: eight points at a time."""

    name = "avx512"

    def __init__(self) -> None:
        """Raise PplpdError, with the reason, unless crypto_mb loads and computes correctly."""
        try:
            for name in _RUNTIME:
                ctypes.CDLL(_locate("intel-cmplr-lib-rt", name), ctypes.RTLD_GLOBAL)
            library = ctypes.CDLL(_locate("ipp-crypto", "libcrypto_mb.so"))
            applicable = library.mbx_is_crypto_mb_applicable
            self._multiply_eight = library.mbx_x25519_mb8
        except (OSError, AttributeError) as error:
            raise PplpdError(f"crypto_mb does not load: {error}") from error
        applicable.argtypes = [ctypes.c_uint64]
        self._multiply_eight.argtypes = [ctypes.c_void_p] * 3
        if not applicable(0):
            raise PplpdError("this processor has no AVX-512 IFMA")
        self._test_against_libsodium()

    def multiply(self, keys: Rows, points: Rows, run_chunks: ChunkRunner) -> Rows:
        count = len(points)
        lanes = -(-count // _LANES) * _LANES
        if not count:
            return points
        # The table holds the results, the keys and the points. Unused lanes repeat the first row.
        table = np.empty((3, lanes, 32), np.uint8)
        table[1, :count], table[1, count:] = keys, keys[0]
        table[2, :count], table[2, count:] = points, points[0]
        base = table.ctypes.data
        pointers = np.arange(base, base + table.nbytes, 32, dtype=np.uint64)
        first, column = pointers.ctypes.data, lanes * _POINTER_SIZE

        def work(start: int, stop: int) -> None:
            for lane in range(start, stop, _LANES):
                at = first + lane * _POINTER_SIZE
                if self._multiply_eight(at, at + column, at + 2 * column):
                    raise PplpdError("crypto_mb reported an error; is the processor without IFMA?")

        run_chunks(work, lanes, 4 * _LANES)
        return table[0, :count].copy()

    def multiply_base(self, keys: Rows, run_chunks: ChunkRunner) -> Rows:
        return self.multiply(keys, np.repeat(_BASE_POINT, len(keys), axis=0), run_chunks)

    def _test_against_libsodium(self) -> None:
        keys, points = (random_rows(19, 32).copy() for _ in range(2))
        points[:, 31] &= 127
        expected = Portable().multiply(keys, points, serial)
        if not np.array_equal(self.multiply(keys, points, serial), expected):
            raise PplpdError("crypto_mb disagrees with libsodium in the self-test")


def choose_backend() -> tuple[Backend, str]:
    """Return the fastest backend that works here, and the reason for that choice."""
    wish = os.environ.get("PPLPD_BACKEND", "")
    if wish == "portable":
        return Portable(), "PPLPD_BACKEND=portable"
    if wish not in ("", "avx512"):
        raise InputError("PPLPD_BACKEND must be `portable`, `avx512` or unset")
    try:
        return Avx512(), "crypto_mb passed its self-test"
    except PplpdError as error:
        return Portable(), str(error)


def _locate(package: str, library: str) -> str:
    try:
        files = metadata.files(package) or []
    except metadata.PackageNotFoundError:
        raise PplpdError("the extra pplpd[avx512] is not installed") from None
    return next((str(file.locate()) for file in files if file.name == library), library)


def check_arithmetic() -> None:
    """Raise PplpdError, naming the library at fault, unless every group computes correctly."""
    tests: dict[str, Callable[[], bool]] = {
        "btclib-secp256k1": _multiples_cancel,
        "gmpy2": lambda: _key_is_undone(Modp2048()),
        "PyNaCl or gmpy2": lambda: _key_is_undone(X25519(Portable())),
    }
    for library, test in tests.items():
        try:
            fault = None if test() else "a wrong result"
        except (AttributeError, TypeError, ValueError, PplpdError) as error:
            fault = str(error)
        if fault:
            raise PplpdError(
                f"the arithmetic of {library} does not work here: {fault}; install pplpd again, "
                "so that pip brings the versions that it needs"
            )


def _multiples_cancel() -> bool:
    """Check that P + a·bG + (−ab)G = P, using every function of the library that we need."""
    a, b, points = curve.random_scalars(1), curve.random_scalars(1), curve.hash_ids(_IDS[:1])
    product = curve.times(a, curve.decode(curve.encode(curve.times_base(b))))
    opposite = curve.times_base(curve.negated_products(a, b))
    total = curve.add(curve.negate(curve.negate(points)), product, opposite)
    size = curve.COMPRESSED_SIZE
    return np.array_equal(curve.serialise(total, size), curve.serialise(points, size))


def _key_is_undone(group: Group) -> bool:
    # The first key also clears the cofactor, which no key brings back.
    [elements] = group.mask([(group.new_key(), group.hash_ids(_IDS))])
    [masked] = group.mask([(key := group.new_key(), elements)])
    [restored] = group.mask([(group.inverse(key), masked)])
    return np.array_equal(restored, elements) and not np.array_equal(masked, elements)
