"""The child process that reads a workbook for `workbook.py`.

It receives a workbook, and sends the first rows of each sheet. It then receives a sheet's name, and
sends that sheet's cells as text. On any error it exits, and the parent reports the failure.
"""

import pickle
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from functools import reduce
from io import BytesIO
from itertools import chain, islice, repeat
from pathlib import Path
from posixpath import join
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse
from zipfile import BadZipFile, ZipFile

from python_calamine import (
    CalamineSheet,
    CalamineWorkbook,
    MergedCellsNotSupported,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from pplpd.model.system import forbid_dumps

_TOP_ROWS = 20
_CELLS_PER_MESSAGE = 2**14
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*><f\b(?:[^>]*/>|[^<]*</f>)(?:<v>([^<]*))?')

# A range gives the row and column of its first cell, and of its last.
Range = tuple[tuple[int, int], tuple[int, int]]


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    # A double this large may have lost digits. The exponent form gets the holder a warning.
    if abs(cell) > 2**53:
        return f"{Decimal(repr(cell)).normalize():E}"
    return str(int(cell)) if cell.is_integer() else repr(cell)


def _rows(sheet: CalamineSheet, merged: list[Range]) -> Iterator[list[str]]:
    """Yield the rows as text. Keep empty rows at the top, but not empty columns on the left."""
    top, left = sheet.start or (0, 0)
    cells = sheet.to_python()
    # Copy a cell that is merged downwards into each of its rows. One merged across is a title.
    for (first, column), (last, right) in merged:
        if first >= top and left <= column == right < left + sheet.width:
            for row in cells[first - top + 1 : last - top + 1]:
                # Stop at a filled cell, because pandas writes spans that are too long in ods.
                if row[column - left] != "":
                    break
                row[column - left] = cells[first - top][column - left]
    return chain(repeat([], top), ([*map(_text, row)] for row in cells))


def _load_sheet(workbook: CalamineWorkbook, name: str) -> CalamineSheet:
    try:
        return workbook.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:
        return workbook.get_sheet_by_name(name, load_merged_cells=False)


def _merged_in_ods(archive: ZipFile, sheet: str) -> Iterator[Range]:
    """Find the merged cells of an ods sheet. calamine reports them only for the other formats."""

    def count(element: Element, what: str) -> int:
        return max(int(element.get(f"{_ODS}number-{what}", 1)), 1)

    content = archive.read("content.xml")
    row, is_wanted = 0, False
    events = iterparse(BytesIO(content), ("start", "end")) if b"rows-spanned" in content else ()
    for event, element in events:
        if (event, element.tag) == ("start", f"{_ODS}table"):
            is_wanted = element.get(f"{_ODS}name") == sheet
        elif (event, element.tag) == ("end", f"{_ODS}table-row"):
            column = 0
            for cell in element if is_wanted else ():
                if (height := count(cell, "rows-spanned")) > 1:
                    right = column + count(cell, "columns-spanned") - 1
                    yield (row, column), (row + height - 1, right)
                column += count(cell, "columns-repeated")
            row += count(element, "rows-repeated") * is_wanted
            element.clear()


def _uncalculated(archive: ZipFile, sheet: CalamineSheet) -> dict[int, int]:
    """Map each column of an xlsx sheet to its first formula's row, if none was ever calculated.

    Libraries write formulas with no value or with 0, for a spreadsheet to calculate later.
    """
    book = fromstring(archive.read("xl/workbook.xml"))
    entry = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == sheet.name)
    relations = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(r.attrib["Target"] for r in relations if r.get("Id") in entry.attrib.values())
    found: dict[int, int] = {}
    for formula in _FORMULA.finditer(archive.read(join("/xl", target)[1:])):
        letters, row, value = formula.groups(b"")
        if value not in (b"", b"0"):
            return {}
        column = reduce(lambda number, letter: 26 * number + letter - 64, letters, 0) - 1
        found.setdefault(column - (sheet.start or (0, 0))[1], int(row))
    return found


def _send(message: object) -> None:
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _serve_parent() -> None:
    file = BytesIO(pickle.load(sys.stdin.buffer))
    workbook = CalamineWorkbook.from_filelike(file)
    listed = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    sheets = {sheet.name: _load_sheet(workbook, sheet.name) for sheet in listed}
    tops = {
        name: [[*map(_text, row)] for row in sheet.to_python(nrows=_TOP_ROWS)]
        for name, sheet in sheets.items()
    }
    _send({name: top for name, top in tops.items() if top})
    _send({sheet.name for sheet in listed if sheet.visible != SheetVisibleEnum.Visible})
    sheet = sheets[pickle.load(sys.stdin.buffer)]
    merged: list[Range] = []
    uncalculated: dict[int, int] = {}
    # Each of these steps is for some formats, and fails harmlessly on the others.
    with suppress(MergedCellsNotSupported):
        merged += sheet.merged_cell_ranges
    with suppress(BadZipFile, KeyError, ParseError):
        merged += _merged_in_ods(ZipFile(file), sheet.name)
    with suppress(BadZipFile, KeyError, ParseError, StopIteration):
        uncalculated = _uncalculated(ZipFile(file), sheet)
    _send(uncalculated)
    remaining = _rows(sheet, merged)
    while rows := list(islice(remaining, 1 + _CELLS_PER_MESSAGE // sheet.width)):
        _send(rows)
    _send([])


if __name__ == "__main__":
    forbid_dumps()
    # The limit is on top of what Python has reserved, which is 1 GiB in a free-threaded build.
    reserved = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    limit, (_, ceiling) = reserved + int(sys.argv[1]), resource.getrlimit(resource.RLIMIT_DATA)
    if ceiling == resource.RLIM_INFINITY or limit < ceiling:
        resource.setrlimit(resource.RLIMIT_DATA, (limit, ceiling))
    _serve_parent()
