"""Suite `modp2048`: the subgroup of 256-bit prime order q in Z_p*, for a 2048-bit p."""

import secrets
from collections.abc import Callable, Sequence
from hashlib import shake_256

import gmpy2

from pplpd.core.crypto.arrays import Rows, as_rows
from pplpd.core.crypto.group import KEY_SIZE, Group
from pplpd.model.errors import ProtocolError

SEED = b"pplpd modp2048 v1"
DOMAIN = b"pplpd-V01-modp2048-SHAKE256"
_SIZE = 256


def _from_seed(label: bytes, counter: int, bits: int) -> int:
    digest = shake_256(SEED + label + counter.to_bytes(4, "big")).digest(bits // 8)
    return int.from_bytes(digest, "big") | 1 << (bits - 1)


def candidate_order(counter: int) -> int:
    return _from_seed(b"q", counter, 256) | 1


def candidate_modulus(counter: int, order: int) -> int:
    x = _from_seed(b"p", counter, 2048)
    return x - x % (2 * order) + 1


# These are the first counters that give primes. A test repeats the search.
ORDER = candidate_order(8)
MODULUS = candidate_modulus(1791, ORDER)
_COFACTOR = (MODULUS - 1) // ORDER


class Modp2048(Group):
    """The group `modp2048`. Keys are applied with GMP's constant-time exponentiation."""

    name = "modp2048"
    element_size = masked_size = _SIZE

    def hash_ids(self, ids: Sequence[bytes]) -> Rows:
        def element(row: int) -> int:
            # 128 bits beyond the modulus make the residue uniform.
            digest = shake_256(DOMAIN + ids[row]).digest(_SIZE + 16)
            return int(gmpy2.powmod(int.from_bytes(digest, "big"), _COFACTOR, MODULUS))

        return self._compute(element, len(ids))

    def new_key(self) -> bytes:
        return (1 + secrets.randbelow(ORDER - 1)).to_bytes(KEY_SIZE, "big")

    def inverse(self, key: bytes) -> bytes:
        return int(gmpy2.powmod_sec(_number(key), ORDER - 2, ORDER)).to_bytes(KEY_SIZE, "big")

    def multiply(self, keys: Rows, elements: Rows) -> Rows:
        def power(row: int) -> int:
            return int(gmpy2.powmod_sec(_number(elements[row]), _number(keys[row]), MODULUS))

        return self._compute(power, len(elements))

    def random_elements(self, count: int) -> Rows:
        if not count:
            return as_rows(b"", _SIZE)
        generator = self.hash_ids([secrets.token_bytes(32)])
        keys = as_rows(b"".join(self.new_key() for _ in range(count)), KEY_SIZE)
        return self.multiply(keys, generator.repeat(count, axis=0))

    def validate(self, elements: Rows) -> None:
        def checked(row: int) -> int:
            element = _number(elements[row])
            if not 1 < element < MODULUS or gmpy2.powmod(element, ORDER, MODULUS) != 1:
                raise ProtocolError("invalid point: not in the subgroup of modp2048")
            return element

        self._compute(checked, len(elements))

    def _compute(self, element: Callable[[int], int], count: int) -> Rows:
        def work(start: int, stop: int) -> bytes:
            with gmpy2.context(allow_release_gil=True):
                return b"".join(element(row).to_bytes(_SIZE, "big") for row in range(start, stop))

        return as_rows(b"".join(self._run_chunks(work, count, 1)), _SIZE)


def _number(encoded: bytes | Rows) -> int:
    return int.from_bytes(bytes(encoded), "big")
