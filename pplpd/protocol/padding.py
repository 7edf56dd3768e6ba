"""The public ladder of list sizes: 16, 24, 32, 48, 64, 96, 128, and so on."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from pplpd.errors import ProtocolError

T = TypeVar("T", bound=np.generic)

SMALLEST = 16
_RUNGS = np.array([half << shift for shift in range(3, 32) for half in (2, 3)])


def ladder(count: int) -> int:
    """The smallest size on the ladder that holds `count` entries."""
    if count <= SMALLEST:
        return SMALLEST
    power = 1 << (count - 1).bit_length()
    return power * 3 // 4 if count <= power * 3 // 4 else power


def ladder_each(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return _RUNGS[_RUNGS.searchsorted(counts)]


def rung_within(limit: int) -> int:
    """The largest size on the ladder that a limit allows."""
    return int(_RUNGS[_RUNGS.searchsorted(limit, "right") - 1])


def on_ladder(size: int) -> bool:
    return ladder(size) == size


def padded(rows: NDArray[T], size: int | None = None) -> NDArray[T]:
    """With rows of zeros, up to `size` or else to the rung."""
    result = np.zeros((size or ladder(len(rows)), *rows.shape[1:]), rows.dtype)
    result[: len(rows)] = rows
    return result


def list_size(data: bytes, width: int) -> int:
    size, rest = divmod(len(data), width)
    if rest or not on_ladder(size):
        raise ProtocolError(f"a list of {len(data):,} bytes is not a ladder size of whole entries")
    return size
