"""Files of pairs, and lists of ids. Both stream, and neither applies the id scheme.

Client commands use this module, so it imports only the standard library until it meets Parquet.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from pplpd.errors import InputError
from pplpd.readers.batches import BadRows, Pair
from pplpd.readers.bytes.source import Source, UnclearError, open_source
from pplpd.readers.ends.column_names import Ends, named_ends, numbered_ends
from pplpd.readers.ends.columns import Table, columns_of
from pplpd.readers.formats.detection import announced_format
from pplpd.readers.rows.dialect import Row
from pplpd.readers.rows.header_row import Heading, find_heading
from pplpd.readers.rows.layout import check_comment, lay_out, table_of
from pplpd.readers.rows.sample import take_sample, usual_width
from pplpd.text import MAX_ID_BYTES

_COMMENT = re.compile(r"[#%]+(\s|$)")
_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')


def read_pairs(
    path: Path | None,
    encoding: str | None = None,
    *,
    columns: tuple[str | int, str | int] | None = None,
    on_note: Callable[[str], object] | None = None,
) -> Iterator[Pair]:
    """Yield the line number, x and y of each pair. None reads standard input."""
    with open_source(path, encoding) as source:
        if columns:
            raise source.error("`columns` applies to graph files only")
        if (found := announced_format(source)) not in (None, "parquet"):
            raise source.error(f"it is a graph in the format {found}; pairs come in two columns")
        line = 0
        try:
            for line, x, y in _parquet_pairs(source) if found else _text_pairs(source):
                yield line, _checked(source, line, x), _checked(source, line, y)
        except UnclearError as error:
            # The options that would settle it belong to graph files.
            raise InputError(
                f"{error.doubt}; begin the file with the header x,y, separate by commas, "
                "and quote unusual ids"
            ) from None
        if not line:
            raise source.error("it holds no pairs: it is empty, or has only a header")


def read_ids(
    path: Path | None,
    encoding: str | None = None,
    *,
    columns: tuple[str | int, ...] | None = None,
    on_note: Callable[[str], object] | None = None,
) -> Iterator[tuple[int, str]]:
    """Yield the line number and id of each line. None reads standard input."""
    with open_source(path, encoding) as source:
        if columns:
            raise source.error("`columns` applies to graph files only")
        for line, text in _parquet_ids(source) if source.is_parquet else _text_ids(source):
            yield line, _checked(source, line, text)


def _checked(source: Source, line: int, text: str) -> str:
    text = text.strip()
    if not text:
        raise source.error("an id is missing", line)
    # Only the daemon can apply the exact limit: normalising may shorten an id.
    if len(text) > 4 * MAX_ID_BYTES:
        raise source.error(f"an id is longer than {MAX_ID_BYTES} bytes", line)
    return text


def _text_ids(source: Source) -> Iterator[tuple[int, str]]:
    for line, text in source.lines():
        text = text.strip()
        if quoted := _QUOTED.fullmatch(text):
            yield line, quoted[1].replace('""', '"')
        elif text and not _COMMENT.match(text):
            yield line, text


def _text_pairs(source: Source) -> Iterator[Pair]:
    sample = take_sample(source, None, None)
    if not sample.rows:
        for row in sample.marked:
            check_comment(source, row, usual_width(sample.marked))
        return
    heading = find_heading(sample, _is_header)
    if [[field.lower() for field in row.fields] for row in sample.rows] == [["x", "y"]]:
        # Nobody submits a header alone, so this is the pair of the nodes x and y.
        heading = Heading(None, sample.rows)
    table = table_of(sample, heading)
    layout = lay_out(sample, heading, table, _ends(table))
    blocks, bad = (
        sample.blocks_from(layout.first_line),
        BadRows(source, columns=table.titles(layout.ends)),
    )
    for block in blocks:
        yield from layout.pairs(block, blocks, bad)


def _is_header(names: list[str], body: list[Row]) -> bool:
    """Stricter than for graphs: a header read as a pair shows in the results, a lost pair not."""
    if _x_and_y(names) or named_ends(names):
        return True
    columns = columns_of([row.fields for row in body], len(names))
    return any(
        all(columns[end].kind not in ("text", "empty") for end in ends)
        for ends in numbered_ends(names)
    )


def _x_and_y(names: list[str]) -> Ends | None:
    lowered = [name.lower() for name in names]
    if "x" in lowered and "y" in lowered and lowered != ["y", "x"]:
        return lowered.index("x"), lowered.index("y")
    return None


def _ends(table: Table) -> Ends:
    if not table.names and len(table.columns) == 2:
        return 0, 1
    return _x_and_y(table.names or []) or table.ends(None)


def _parquet_pairs(source: Source) -> Iterator[Pair]:
    from pplpd.readers.formats.parquet import ParquetTable

    table = ParquetTable(source)
    for lines, first, second, _ in table.batches(*_ends(table.sample())):
        yield from zip(lines, first.to_pylist(), second.to_pylist(), strict=True)


def _parquet_ids(source: Source) -> Iterator[tuple[int, str]]:
    from pplpd.readers.formats.parquet import ParquetTable

    table = ParquetTable(source)
    if len(table.names) != 1:
        raise source.error(f"a list of ids has one column, and this has {len(table.names)}")
    for lines, ids, _, _ in table.batches(0, 0):
        yield from zip(lines, ids.to_pylist(), strict=True)
