"""The child of `workbook`. It takes a workbook and shows the top of each sheet, then takes the
name of one and hands over its cells as text. On any fault it simply ends."""

import pickle
import resource
import sys
from collections.abc import Iterator
from decimal import Decimal
from io import BytesIO
from itertools import chain, islice, repeat

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

from pplpd.crypto.memory import forbid_dumps

_TOP_ROWS = 20
_CELLS_PER_MESSAGE = 2**14


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    # A cell holds a double. Larger numbers have lost digits, and must look it.
    if abs(cell) > 2**53:
        return f"{Decimal(repr(cell)).normalize():E}"
    return str(int(cell)) if cell.is_integer() else repr(cell)


def _rows(sheet: CalamineSheet) -> Iterator[list[str]]:
    """From the first row of the sheet, but only from the first column that is in use."""
    top = sheet.start[0] if sheet.start else 0
    filled = ([*map(_text, row)] for row in sheet.to_python())
    return chain(repeat([], top), filled)


def _send(message: object) -> None:
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _converse() -> None:
    workbook = CalamineWorkbook.from_filelike(BytesIO(pickle.load(sys.stdin.buffer)))
    names = [
        sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet
    ]
    sheets = {name: workbook.get_sheet_by_name(name) for name in names}
    tops = {
        name: [[*map(_text, row)] for row in sheet.to_python(nrows=_TOP_ROWS)]
        for name, sheet in sheets.items()
    }
    _send({name: top for name, top in tops.items() if top})
    sheet = sheets[pickle.load(sys.stdin.buffer)]
    remaining = _rows(sheet)
    while rows := list(islice(remaining, 1 + _CELLS_PER_MESSAGE // sheet.width)):
        _send(rows)
    _send([])


if __name__ == "__main__":
    forbid_dumps()
    _, ceiling = resource.getrlimit(resource.RLIMIT_DATA)
    if ceiling == resource.RLIM_INFINITY or int(sys.argv[1]) < ceiling:
        resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]), ceiling))
    _converse()
