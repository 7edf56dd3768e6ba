"""Trying the arithmetic libraries, since a wrong version may load and then lack a function."""

from collections.abc import Callable

import numpy as np

from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.group import Group
from pplpd.core.crypto.modp import Modp2048
from pplpd.core.crypto.x25519 import X25519, Portable
from pplpd.model.errors import PplpdError

_IDS = [b"x", b"y"]


def check_arithmetic() -> None:
    """Raises PplpdError, which names the library, unless every group computes rightly."""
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
    """P + a·bG + (−ab)G = P, through every function of the library that we use."""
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
