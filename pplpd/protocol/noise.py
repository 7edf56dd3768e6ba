"""Truncated two-sided geometric noise, drawn with integers alone."""

import math
import secrets
from bisect import bisect_right
from decimal import Context, Decimal
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate
from typing import Annotated

import msgspec

from pplpd.protocol.messages import Count, Epsilon

DELTA = 2.0**-30


class Noise(msgspec.Struct, frozen=True):
    epsilon: Epsilon
    delta: Annotated[float, msgspec.Meta(ge=0, le=1)]
    shift: Count


def noise_for(epsilon: float) -> Noise:
    """Cut the tails where a value is 1/δ times rarer than zero."""
    return Noise(epsilon, DELTA, shift=math.ceil(-math.log(DELTA) / epsilon))


def draw(noise: Noise) -> int:
    """`shift + n`, with |n| ≤ shift and P(n) proportional to exp(-ε|n|).

    One draw from a table takes the same time for every n; a rejection sampler would not.
    """
    bounds = _cumulative_weights(noise)
    return bisect_right(bounds, secrets.randbelow(bounds[-1]))


@lru_cache(maxsize=16)
def _cumulative_weights(noise: Noise) -> list[int]:
    # Every rounding is upward, so no two neighbouring weights differ by more than exp(ε).
    precise = Context(prec=80)
    ratio = Fraction(precise.next_plus(precise.exp(Decimal(-noise.epsilon))))
    weights = [2**256]
    for _ in range(noise.shift):
        weights.append(math.ceil(weights[-1] * ratio))
    return list(accumulate(weights[:0:-1] + weights))
