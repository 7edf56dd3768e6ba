"""The formats made of delimited text: edge lists, adjacency lists, KONECT and Matrix Market."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from pplpd.config.graph import Format, Separator
from pplpd.readers.batches import Batch, Pair, batched
from pplpd.readers.ends.column_names import named_ends
from pplpd.readers.formats.edge_list import read_edge_list
from pplpd.readers.reading import Reading
from pplpd.readers.rows.fast_path import read_batches
from pplpd.readers.rows.layout import (
    BROKEN_QUOTES,
    Layout,
    check_comment,
    only_weights_follow,
)
from pplpd.readers.rows.sample import MAX_TITLE_ROWS, Sample, take_sample, usual_width

_SEPARATOR_OF: dict[str | None, Separator] = {
    "tsv": "tab",
    "edgelist": "space",
    "konect": "space",
    "mtx": "space",
}
_COUNT = re.compile("[0-9]{1,18}")
_FORMAT_OF: dict[Separator, Format] = {"tab": "tsv", "space": "edgelist"}


def read_table(reading: Reading) -> Iterator[Batch]:
    settings, report = reading.settings, reading.report
    separator = settings.separator or _SEPARATOR_OF.get(report.format)
    sample = take_sample(reading.source, separator, settings.comments)
    if not sample.rows and sample.marked and settings.comments is None and not report.format:
        check_comment(reading.source, sample.marked[-1], usual_width(sample.marked))
    if not sample.rows:
        raise reading.source.error(
            "it holds only comments or a header, and no links"
            if sample.marked
            else "the file is empty"
        )
    report.separator = sample.dialect.separator
    if not (report.format or settings.columns or settings.header):
        report.format = _unannounced_format(sample)
    report.format = report.format or _FORMAT_OF.get(sample.dialect.separator, "csv")
    reading.refuse_options("node_names")

    match report.format:
        case "mtx":
            return _matrix_market(reading, sample)
        case "konect":
            return _konect(reading, sample)
        case "adjlist":
            return _adjacency_list(reading, sample)
    return read_edge_list(reading, sample)


def _unannounced_format(sample: Sample) -> Format | None:
    """A file's name counts only where its content fits the name."""
    rows = [row.fields for row in sample.rows]
    if not all(rows) or any(map(named_ends, rows[:MAX_TITLE_ROWS])):
        return None
    suffixes = {suffix.lower() for suffix in Path(sample.source.name).suffixes}
    if ".mtx" in suffixes and (shape := _matrix_shape(rows[0])):
        indices = [field for row in rows[1:] for field in row[:2]]
        if all(_COUNT.fullmatch(index) and int(index) <= max(shape[:2]) for index in indices):
            return "mtx"
    if only_weights_follow(sample.rows):
        return None
    if suffixes & {".adjlist", ".adj"} or _has_colons(sample):
        return "adjlist"

    heads = {row[0] for row in rows}
    fields = {field for row in rows for field in row if field}
    one_row_each = len(heads) == len(rows) and len({len(row) for row in rows}) > 2
    if one_row_each and (fields == heads or all(map(str.isdecimal, fields))):
        return "adjlist"
    return None


def _has_colons(sample: Sample) -> bool:
    """As in `1: 2 3`."""
    return all(row.fields[0].endswith(":") for row in sample.rows if row.fields)


def _adjacency_list(reading: Reading, sample: Sample) -> Iterator[Batch]:
    reading.refuse_options("header")
    reading.refuse_other_columns()
    colon = ":" if _has_colons(sample) else ""
    blocks = sample.blocks_from(sample.first.first_line)
    for block in blocks:
        links: list[Pair] = []
        lone: list[Pair] = []
        for row in sample.dialect.rows(block, blocks):
            line, fields, marked = row
            if marked:
                if line > sample.rows[0].line and reading.settings.comments is None:
                    check_comment(reading.source, row, len(fields))
                continue
            if not fields:
                reading.bad.add(line, BROKEN_QUOTES)
                continue
            node = fields[0].removesuffix(colon)
            links.extend((line, node, neighbour) for neighbour in fields[1:] if neighbour)
            if not any(fields[1:]):
                lone.append((line, node, node))
        yield from chain(batched(links), batched(lone, links=False))


def _konect(reading: Reading, sample: Sample) -> Iterator[Batch]:
    reading.refuse_options("header")
    reading.refuse_other_columns()
    reading.two_kinds = bool(re.match(r"\s*% ?bip", reading.source.head))
    return read_batches(sample, Layout(sample.dialect, sample.first.first_line), reading.bad)


def _matrix_market(reading: Reading, sample: Sample) -> Iterator[Batch]:
    reading.refuse_options("header")
    reading.refuse_other_columns()
    source, size_line = reading.source, sample.rows[0]
    shape = _matrix_shape(size_line.fields)
    if not shape:
        raise source.error(
            "expected rows, columns and entries; only Matrix Market's coordinate form is read",
            size_line.line,
        )
    height, width, entries = shape
    reading.two_kinds = height != width
    found = 0
    for batch in read_batches(sample, Layout(sample.dialect, size_line.line + 1), reading.bad):
        found += len(batch.lines)
        yield batch
    if not found <= entries <= found + reading.bad.count:
        raise source.error(f"it announces {entries:,} entries, but holds {found:,}", size_line.line)


def _matrix_shape(fields: list[str]) -> list[int] | None:
    return [*map(int, fields)] if len(fields) == 3 and all(map(_COUNT.fullmatch, fields)) else None
