"""Results go to standard output; progress and remarks go to standard error."""

import json
import sys
from collections.abc import Iterable, Sequence

from pplpd.cli.hints import complete_hints
from pplpd.config.unit import in_journal, with_priority
from pplpd.text import printable


def print_json(value: object) -> None:
    print(json.dumps(value))


def print_json_array(values: Iterable[object]) -> None:
    """One JSON array, of any length, without holding it in memory."""
    opening = "["
    for value in values:
        print(opening + json.dumps(value), end="")
        opening = ",\n "
    print("[]" if opening == "[" else "]")


def remark(message: str, level: str = "warning") -> None:
    """`level` shows only in the journal."""
    line = printable(complete_hints(message))
    print(with_priority(line, level) if in_journal() else line, file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    _print_aligned([header, *rows])


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    _print_aligned(list(fields))


def _print_aligned(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(complete_hints(str(cell))) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
