"""Files of pairs, and lists of ids. Both stream, and neither applies the id scheme.

They are read as graphs are, but for what counts as a header. Client commands use this module, so
it imports neither Arrow nor numpy until it meets Parquet.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from pplpd.config.graph import GraphSettings
from pplpd.errors import InputError
from pplpd.readers.batches import BadRows, Batch, Pair, batched
from pplpd.readers.bytes.place import EmptyError, Place, UnclearError
from pplpd.readers.ends import column_names
from pplpd.readers.ends.column_names import Ends
from pplpd.readers.ends.columns import Column, columns_of
from pplpd.readers.ends.table import Table, positions
from pplpd.readers.formats import edge_list
from pplpd.readers.formats.registry import RowReader, read_batches
from pplpd.readers.reading import Reading
from pplpd.readers.report import GraphReport
from pplpd.readers.rows.dialect import RULE, Row
from pplpd.readers.rows.footer import ROW_COUNT
from pplpd.readers.rows.guards import guards_numbers, unguarded
from pplpd.readers.rows.header_row import (
    Heading,
    find_heading,
    heads_an_index,
    looks_like_header,
    names_axes,
    names_only,
)
from pplpd.readers.rows.sample import Sample
from pplpd.text import MAX_ID_BYTES

Columns = tuple[str | int, ...]
OnNote = Callable[[str], object]

_COMMENT = re.compile(r"[#%]+(\s|$)")
_ROWS_IN_BRACKETS = re.compile(r"\(\d+ row.*\)")
_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')
# So many rows of numbers below a row of words make it a header, whatever the words.
_ROWS_FOR_CONTRAST = 10


def read_pairs(
    path: Path | None,
    encoding: str | None = None,
    *,
    columns: tuple[str | int, str | int] | None = None,
    on_note: OnNote | None = None,
) -> Iterator[Pair]:
    """Yield the line number, x and y of each pair. None reads standard input."""
    rows = _read(_Pairs, edge_list.read, path, encoding, columns, on_note)
    if not (first := next(rows, None)):
        name = path or "standard input"
        raise InputError(f"{name}: it holds no pairs: it is empty, or has only a header")
    yield from chain([first], rows)


def read_ids(
    path: Path | None,
    encoding: str | None = None,
    *,
    columns: Columns | None = None,
    on_note: OnNote | None = None,
) -> Iterator[tuple[int, str]]:
    """Yield the line number and id of each candidate. Of two `columns`, the second has them."""
    rows = _read(_Ids, _read_ids, path, encoding, columns and columns[-1:], on_note)
    return ((line, name) for line, name, _ in rows)


def read_every_id(path: Path, encoding: str | None) -> Iterator[Pair]:
    """For the protected list, in which no line is ever taken for a header or a rule.

    Each id comes without a spreadsheet's guard, and then as it is written.
    """
    return _read(_EveryId, _read_lines, path, encoding)


def _read(
    kind: "type[_Pairs]",
    read_rows: RowReader,
    path: Path | None,
    encoding: str | None,
    columns: Columns | None = None,
    on_note: OnNote | None = None,
) -> Iterator[Pair]:
    report, bad = GraphReport(), BadRows(Place(str(path)))
    try:
        settings = GraphSettings(path=path or Path(), encoding=encoding)
    except ValueError as error:
        raise InputError(str(error)) from None
    reading = kind(settings, report, bad, columns or ())
    try:
        for batch in read_batches(reading, path, read_rows):
            for line, x, y in batch.rows() if batch.links else ():
                yield line, _checked(bad.place, line, x), _checked(bad.place, line, y)
    except EmptyError:
        return
    except UnclearError as error:
        # The other options that would settle it belong to graph files.
        raise InputError(f"{error.doubt}; {kind.remedy}") from None
    if on_note:
        for remark in report.remarks():
            on_note(remark)


def _checked(place: Place, line: int, text: str) -> str:
    text = text.strip()
    if not text:
        raise place.error("an id is missing", line)
    # Only the daemon can apply the exact limit: normalising may shorten an id.
    if len(text) > 4 * MAX_ID_BYTES:
        raise place.error(f"an id is longer than {MAX_ID_BYTES} bytes", line)
    return text


class _Pairs(Reading):
    is_graph = False
    if_header = "was read as a pair; if it is a header, give its names to --columns"
    if_no_header = "was read as a header; if it is a pair, write the header x,y above it"
    remedy = (
        "choose two with --columns; or keep one table, begin it with the header x,y, "
        "separate by commas, and quote unusual ids"
    )

    def names_ends(self, names: list[str]) -> bool:
        return bool(column_names.x_and_y(names)) or super().names_ends(names)

    def could_be_header(self, names: list[str], body: list[Row]) -> bool:
        return looks_like_header(names, body) or super().could_be_header(names, body)

    def find_heading(self, sample: Sample) -> Heading:
        if [[field.lower() for field in row.fields] for row in sample.rows] == [["x", "y"]]:
            # Nobody submits a header alone, so this is the pair of the nodes x and y.
            return Heading(None, sample.rows)
        return find_heading(sample, self._is_header)

    def _is_header(self, names: list[str], body: list[Row]) -> bool:
        """Stricter than for graphs: a stray pair shows in the results, and a lost one does not."""
        if self.names_ends(names):
            return True
        columns = columns_of([row.fields for row in body], len(names))
        contrast = all(column.kind not in ("text", "empty") for column in columns)
        if len(names) == 2 and column_names.numbered_ends(names):
            # `user1` is as likely an id.
            is_spelt_out = re.search(r"(?i)[_ ]|^(id|node|vertex)", names[0])
            return contrast or bool(is_spelt_out and body and looks_like_header(names, body))
        if heads_an_index(names, body):
            return True
        if contrast and (names_axes(names) or all(name.lower().endswith("id") for name in names)):
            return True
        if not (body and looks_like_header(names, body)):
            return False
        if len(names) == 2 and any(map(column_names.is_attribute, names)):
            return self.holds_single_ids
        is_usual = any(map(column_names.is_usual, names)) or bool(column_names.twin_ends(names))
        return is_usual or len(names) > 2 or len(body) >= _ROWS_FOR_CONTRAST

    def find_ends(self, table: Table) -> Ends:
        if self.columns:
            return super().find_ends(table)
        if not table.names and len(table.columns) == 2:
            return 0, 1
        return column_names.x_and_y(table.names or []) or super().find_ends(table)


class _Ids(_Pairs):
    holds_single_ids = True
    remedy = "choose one with --columns, or write one id a line"

    def find_ends(self, table: Table) -> Ends:
        names = table.names or []
        if self.columns:
            found = [table.find(self.columns[0])]
        elif len(table.columns) == 1:
            found = [0]
        elif len(names) == 2 and not names[0]:
            found = [1]
        elif "status" in names and (pair := column_names.x_and_y(names)):
            # These are our own results.
            found = [pair[1]]
        else:
            nodes = [c for c, name in enumerate(names) if column_names.names_a_node(name)]
            found = [c for c in nodes if _names_ids(names[c])] or nodes
        if len(found) != 1:
            raise table.unclear("a list of ids has one column, and it is not clear which to read")
        return found[0], found[0]


class _EveryId(_Ids):
    remedy = "write one id a line, and nothing else"

    def finish_part(self) -> None:
        if self.announced == "workbook" and (lines := self.sample.footer.lines):
            raise self.source.unclear("this could be an id or a footer", self.remedy, lines[0])

    def find_ends(self, table: Table) -> Ends:
        if len(table.columns) != 1:
            raise table.unclear("a list of ids has one column")
        return 0, 0


def _names_ids(name: str) -> bool:
    return column_names.words(name)[-1] in ("id", "candidate")


def _read_ids(reading: Reading) -> Iterator[Batch]:
    """An id may hold commas, so text is a table only if its header or the holder says so."""
    if reading.has_cells:
        is_table = any(len(row.fields) > 1 for row in reading.sample.rows)
    else:
        lines = [text for text in reading.source.head.split("\n") if text.strip()][:3]
        tops = [[name.strip('" ') for name in re.split("[,;|\t]", text)] for text in lines]
        is_table = any(
            len(names) > 1 and (reading.columns or reading.names_ends(names) or names_only(names))
            for names in tops
        ) or heads_an_index(next(iter(tops), []), [Row(0, cells) for cells in tops[1:]])
    return edge_list.read(reading) if is_table else batched(_headless(reading, _lines(reading)))


def _read_lines(reading: Reading) -> Iterator[Batch]:
    return batched(_lines(reading))


def _lines(reading: Reading) -> Iterator[Pair]:
    source = reading.source
    if reading.has_cells:
        for line, cells, _ in reading.sample.all_rows():
            if len(cells) > 1 and any(cells[1:]):
                raise source.error("a list of ids has one column", line)
            yield line, cells[0], cells[0]
        return
    numbers, is_ruled = guards_numbers(source.head.split("\n")), False
    for line, text in source.lines():
        text = text.strip()
        if quoted := _QUOTED.fullmatch(text):
            text = quoted[1].replace('""', '"')
        elif not text or _COMMENT.match(text):
            continue
        elif not isinstance(reading, _EveryId):
            if not text.strip("-=") and RULE.fullmatch(text):
                is_ruled = True
                continue
            if (is_ruled and ROW_COUNT.match(text)) or _ROWS_IN_BRACKETS.fullmatch(text):
                reading.note(line, "counts the rows, so it was passed over")
                continue
        yield line, unguarded(text, numbers=numbers), text


def _headless(reading: Reading, rows: Iterator[Pair]) -> Iterable[Pair]:
    """The rows of one column, less its name."""
    start = list(islice(rows, 100))
    if not start:
        return start
    (line, name, _), below = start[0], Column([value for _, value, _ in start[1:]])
    if wanted := reading.columns and reading.columns[0] != 1 and str(reading.columns[0]):
        if not positions(wanted, [name]):
            raise reading.source.error(f"it has one column, and no column {wanted}")
    elif not (below.values and name not in below.values and _heads_ids(name, below)):
        return chain(start, rows)
    else:
        reading.note(line, "was read as a header; if it is an id, write the header id above it")
    return chain(start[1:], rows)


def _heads_ids(name: str, below: Column) -> bool:
    if not column_names.is_column_name(name):
        is_long = len(below.values) >= _ROWS_FOR_CONTRAST
        return is_long and name.isalpha() and all(map(str.isdecimal, below.values))
    return below.kind != "text" or _names_ids(name) or column_names.names_a_list(name)
