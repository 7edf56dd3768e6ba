"""Batches of links, which every parser yields: both ids as they are spelt, and the line."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

BATCH_ROWS = 2**16

# A line number and two ends.
Pair = tuple[int, str, str]


class Batch(NamedTuple):
    """Two columns of text, as lists or in Arrow. If `links` is false, rows only declare nodes."""

    lines: Sequence[int]
    first: Any
    second: Any
    links: bool = True

    def rows(self) -> Iterator[Pair]:
        ends = (self.first, self.second)
        first, second = (end if isinstance(end, list) else end.to_pylist() for end in ends)
        return zip(map(int, self.lines), first, second, strict=True)

    def only(self, kept: Any) -> "Batch":
        """Keep the rows that an Arrow mask marks, or all if it is None. The batch must be Arrow."""
        import numpy as np

        if kept is None:
            return self
        lines: Any = np.asarray(self.lines)[kept.to_numpy(zero_copy_only=False)]
        return Batch(lines, self.first.filter(kept), self.second.filter(kept), self.links)

    def in_arrow(self) -> "Batch":
        import pyarrow as pa

        if not isinstance(self.first, list):
            return self
        first, second = (pa.array(end, pa.large_string()) for end in (self.first, self.second))
        return self._replace(first=first, second=second)


def batched(pairs: Iterable[Pair], *, links: bool = True) -> Iterator[Batch]:
    remaining = iter(pairs)
    while rows := list(islice(remaining, BATCH_ROWS)):
        first, second = ([row[end] for row in rows] for end in (1, 2))
        yield Batch(array("q", [row[0] for row in rows]), first, second, links)


def spread(rows: Iterable[tuple[int, str, Iterable[str]]]) -> Iterator[Batch]:
    """Turn rows of a node and its neighbours into links. A node with none is only declared."""
    links: list[Pair] = []
    lone: list[Pair] = []
    for line, node, neighbours in rows:
        found = [(line, node, neighbour) for neighbour in neighbours if neighbour]
        links += found
        if not found:
            lone.append((line, node, node))
        if len(links) + len(lone) >= BATCH_ROWS:
            yield from chain(batched(links), batched(lone, links=False))
            links, lone = [], []
    yield from chain(batched(links), batched(lone, links=False))
