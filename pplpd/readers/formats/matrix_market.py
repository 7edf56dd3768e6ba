"""Matrix Market's coordinate form: a line of sizes, then a line for each entry."""

import re
from collections.abc import Iterator
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pplpd.readers.batches import BadRows, Batch
from pplpd.readers.building.vocabulary import as_column, as_mask
from pplpd.readers.reading import Reading
from pplpd.readers.rows.layout import Layout

_COUNT = re.compile("[0-9]{1,18}")


def fits(rows: list[list[str]]) -> bool:
    """For files that have lost their banner."""
    if not (shape := _shape(rows[0])):
        return False
    indices = [field for row in rows[1:] for field in row[:2]]
    return all(_COUNT.fullmatch(index) and int(index) <= max(shape[:2]) for index in indices)


def read(reading: Reading) -> Iterator[Batch]:
    reading.refuse_options("header")
    reading.refuse_other_columns()
    source, sample = reading.source, reading.sample
    size_line = sample.rows[0]
    if not (shape := _shape(size_line.fields)):
        raise source.error(
            "expected rows, columns and entries; only Matrix Market's coordinate form is read",
            size_line.line,
        )
    height, width, entries = shape
    reading.two_kinds = height != width
    # Files that only borrow the name often count from 0.
    lowest = 1 if reading.announced else 0
    found = 0
    for batch in Layout(sample.dialect, size_line.line + 1).batches(sample, reading.bad):
        inside = _within(batch, lowest, (height, width), reading.bad)
        found += len(inside.lines)
        yield inside
    if not found <= entries <= found + reading.bad.count:
        raise source.error(f"it announces {entries:,} entries, but holds {found:,}", size_line.line)


def _within(batch: Batch, lowest: int, sizes: tuple[int, int], bad: BadRows) -> Batch:
    ends = [as_column(batch.first), as_column(batch.second)]
    inside = np.ones(len(batch.lines), bool)
    for end, size in zip(ends, sizes, strict=True):
        is_count = pc.match_substring_regex(end, f"^{_COUNT.pattern}$")
        indices = pc.if_else(is_count, end, "0").cast(pa.int64()).to_numpy()
        inside &= as_mask(is_count) & (lowest <= indices) & (indices <= size)
    if inside.all():
        return batch
    fault = f"an index lies outside the stated size, {sizes[0]:,} by {sizes[1]:,}"
    bad.add(batch.lines[int(inside.argmin())], fault, count=int((~inside).sum()))
    first, second = (end.filter(inside) for end in ends)
    return Batch(list(compress(batch.lines, inside)), first, second)


def _shape(fields: list[str]) -> list[int] | None:
    return [*map(int, fields)] if len(fields) == 3 and all(map(_COUNT.fullmatch, fields)) else None
