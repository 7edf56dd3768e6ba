"""What every format yields: the two ends of links as they are spelt, and where they stand."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

from pplpd.errors import InputError
from pplpd.readers.bytes.place import Place

BATCH_ROWS = 2**16

# A line number and two ends.
Pair = tuple[int, str, str]


class Batch(NamedTuple):
    """Two columns of text, as lists or in Arrow. Without `links`, a row only declares a node."""

    lines: Sequence[int]
    first: Any
    second: Any
    links: bool = True

    def rows(self) -> Iterator[Pair]:
        ends = (self.first, self.second)
        first, second = (end if isinstance(end, list) else end.to_pylist() for end in ends)
        return zip(map(int, self.lines), first, second, strict=True)


@dataclass
class BadRows:
    """Stops at a bad row, or counts it if the holder asked for that."""

    # The file that is being read.
    place: Place
    # None where there is no such option to point to.
    skip: bool | None = None
    # The names or positions of the two ends, in formats that have columns.
    columns: tuple[str | int, str | int] | None = None
    count: int = 0
    first: tuple[Place, int] | None = None

    def add(
        self,
        line: int,
        fault: str,
        *,
        end: int | None = None,
        count: int = 1,
        place: Place | None = None,
    ) -> None:
        place = place or self.place
        if not self.skip:
            remedy = "" if self.skip is None else "; mend it, or set `skip_bad_rows`"
            column = f", column {self.columns[end]}" if self.columns and end is not None else ""
            raise InputError(f"{place.at(line)}{column}: {fault}{remedy}")
        self.count += count
        if not self.first or (self.first[0] is place and line < self.first[1]):
            self.first = place, line


def batched(pairs: Iterable[Pair], *, links: bool = True) -> Iterator[Batch]:
    remaining = iter(pairs)
    while rows := list(islice(remaining, BATCH_ROWS)):
        first, second = ([row[end] for row in rows] for end in (1, 2))
        yield Batch(array("q", [row[0] for row in rows]), first, second, links)


def spread(rows: Iterable[tuple[int, str, Iterable[str]]]) -> Iterator[Batch]:
    """Rows that each hold a node and its neighbours, of which it may have none."""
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
