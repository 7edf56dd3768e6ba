"""What every format yields: the two ends of links as they are spelt, and where they stand."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from pplpd.errors import InputError
from pplpd.readers.bytes.source import Source

BATCH_ROWS = 2**16

# A line number and two ends.
Pair = tuple[int, str, str]


class Batch(NamedTuple):
    """Two Arrow columns of text. With `links` false, each row only says that a node exists."""

    lines: Sequence[int]
    first: Any
    second: Any
    links: bool = True


@dataclass
class BadRows:
    """Stops at a bad row, or counts it if the holder asked for that."""

    source: Source
    # None where there is no such option to point to.
    skip: bool | None = None
    # The names or positions of the two ends, in formats that have columns.
    columns: tuple[str | int, str | int] | None = None
    count: int = 0
    first_line: int | None = None

    def add(self, line: int, fault: str, *, end: int | None = None, count: int = 1) -> None:
        if not self.skip:
            remedy = "" if self.skip is None else "; mend it, or set `skip_bad_rows`"
            column = f", column {self.columns[end]}" if self.columns and end is not None else ""
            raise InputError(f"{self.source.place(line)}{column}: {fault}{remedy}")
        self.count += count
        self.first_line = min(line, self.first_line or line)


def batched(pairs: Iterable[Pair], *, links: bool = True) -> Iterator[Batch]:
    import pyarrow as pa

    remaining = iter(pairs)
    while rows := list(islice(remaining, BATCH_ROWS)):
        first, second = (pa.array([row[end] for row in rows], pa.large_string()) for end in (1, 2))
        yield Batch(array("q", [row[0] for row in rows]), first, second, links)
