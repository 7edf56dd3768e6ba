"""Results go to standard output; progress and remarks go to standard error."""

import json
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import msgspec

from pplpd.api.client import Client
from pplpd.api.outages import outlasting_database
from pplpd.api.progress import QUIET_SECONDS, Bar, follow
from pplpd.api.waiting import until_settled
from pplpd.model.results import Job
from pplpd.model.text import csv_quoted, printable, spreadsheet_safe
from pplpd.model.unit import in_journal, with_priority

_HINT = re.compile(r"(?<=`pplpd )([a-z]+)[^`]*(?=`)")
_options = ContextVar[Mapping[str, str]]("options")
_has_printed_json = ContextVar("has_printed_json", default=False)


def print_json(value: object) -> None:
    _has_printed_json.set(True)
    print(json.dumps(value, default=msgspec.to_builtins))


def print_json_error(message: str, exit_status: int, **more: object) -> None:
    """Unless there is JSON already: a script must be able to parse all the output as one value."""
    if not _has_printed_json.get():
        print_json({"error": complete_hints(message), "exit_status": exit_status, **more})


def print_json_lines(values: Iterable[object]) -> None:
    sys.stdout.writelines(json.dumps(value) + "\n" for value in values)


def print_json_array(values: Iterable[object]) -> None:
    """One JSON array, of any length, without holding it in memory."""
    opening = "["
    for value in values:
        _has_printed_json.set(True)
        print(opening + json.dumps(value), end="")
        opening = ",\n "
    print("[]" if opening == "[" else "]")


def remark(message: str, level: str = "warning") -> None:
    """`level` shows only in the journal."""
    line = printable(complete_hints(message))
    print(with_priority(line, level) if in_journal() else line, file=sys.stderr)


def shown_score(name: str, score: float, places: int) -> object:
    """Katz's index is so small that rounding would erase it."""
    return f"{score:.9f}" if name.endswith("katz") else round(score, places)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    _print_aligned([header, *rows])


def print_csv(columns: list[str], rows: Iterable[dict[str, object]]) -> None:
    on_terminal = sys.stdout.isatty()

    def cell(value: object) -> str:
        if not isinstance(value, str):
            return "" if value is None else str(value).lower()
        return csv_quoted(spreadsheet_safe(printable(value) if on_terminal else value))

    print(",".join(columns))
    for row in rows:
        print(",".join([cell(row.get(column)) for column in columns]))


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    _print_aligned(list(fields))


def _print_aligned(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(complete_hints(str(cell))) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def hinting(config: str | None, commands: list[str]) -> Iterator[None]:
    """Make the commands that messages suggest ready to paste, by adding our `-c` to `commands`.

    A message puts a command in backticks if its reader should run it, and in double quotes if a
    peer's holder should. Only the first kind gets the option.
    """
    options = dict.fromkeys(commands, f" -c {shlex.quote(config)}") if config else {}
    token = _options.set(options)
    try:
        yield
    finally:
        _options.reset(token)


def complete_hints(text: str) -> str:
    options = _options.get({})
    return _HINT.sub(lambda hint: hint[0] + options.get(hint[1], ""), text)


def wait_for(client: Client, number: int, to_resume: str, *, patient: bool = True) -> Job:
    advice = f"Come back with `{to_resume}`, or `pplpd cancel {number}`."
    try:
        with outlasting_database():
            return follow(until_settled(client.call, number, advice, patient=patient), 0, remark)
    except KeyboardInterrupt:
        remark(f"Job {number} goes on. {advice}")
        raise


@contextmanager
def reading_progress() -> Iterator[Callable[[int], None]]:
    """Show the rows read, once a load turns out to be long."""
    line = "reading: {n:,} rows"
    with Bar(QUIET_SECONDS, line, bar_format=line) as bar:
        yield bar.update
