"""Arrays with one key or element in each row, and how work on them is split into chunks."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

Rows = NDArray[np.uint8]


class ChunkRunner(Protocol):
    """Calls `work(start, stop)` over `range(count)` in chunks, and returns the results in order.

    A chunk is `size` long, or a multiple of that, and may run on another thread.
    Between chunks, the caller may be paused or cancelled.
    """

    def __call__(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]: ...


def serial(work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
    """Run every chunk on the caller's thread. This is the simplest ChunkRunner."""
    return [work(start, min(start + size, count)) for start in range(0, count, size)]


def rows_in_chunks(
    work: Callable[[slice], Rows], count: int, width: int, run_chunks: ChunkRunner
) -> Rows:
    """Run `work` over `count` rows in chunks, and join its rows of `width` bytes."""
    # A short list needs enough chunks to fill the cores, and no chunk may hold a core for long.
    chunk_size = min(max(count // 20, 2), 12)
    chunks = run_chunks(lambda start, stop: work(slice(start, stop)), count, chunk_size)
    return np.concatenate([np.empty((0, width), np.uint8), *chunks])


def random_rows(count: int, width: int) -> Rows:
    return as_rows(secrets.token_bytes(count * width), width)


def random_order(shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Return a secret, uniform permutation along the last axis of `shape`."""
    return random_rows(int(np.prod(shape)), 8).view(np.uint64).reshape(shape).argsort()


def as_rows(data: bytes, width: int) -> Rows:
    return np.frombuffer(data, np.uint8).reshape(-1, width)


def cut(data: bytes, width: int) -> list[bytes]:
    pieces: list[bytes] = np.frombuffer(data, f"V{width}").tolist()
    return pieces


def split_rows(rows: Rows, sizes: Iterable[int]) -> list[Rows]:
    return [rows[start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]


def repeat_rows(rows: Sequence[bytes], times: Sequence[int]) -> Rows:
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1).repeat(times, axis=0)


def sort_rows(rows: Rows) -> bytes:
    return np.sort(np.ascontiguousarray(rows).view(f"S{rows.shape[1]}").ravel()).tobytes()
