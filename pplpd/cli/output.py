"""What a command returns, and the one place that prints it.

Results go to standard output. Progress, notes and errors go to standard error, as remarks.
"""

import json
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import msgspec

from pplpd.cli.output_file import replacing
from pplpd.model.text import csv_quoted, printable, spreadsheet_safe
from pplpd.model.unit import in_journal, with_priority

# A message puts a command in backticks if its reader should run it, and in double quotes if the
# peer's operator should. The daemon's messages do so too, in every release.
_SUGGESTED_COMMAND = re.compile(r"(?<=`pplpd )([a-z]+)[^`]*(?=`)")
_config_options = ContextVar[Mapping[str, str]]("config_options")


class Aside(str):
    """A line among a report's text that goes to standard error. `--json` leaves it out."""


class Report(msgspec.Struct, frozen=True):
    """A command's result, in each form in which it can be printed.

    Only one form is read, and the remarks after it. So the forms may be generators that draw on the
    same stream of rows, and a long result is never held in memory.
    """

    data: Any = None  # `--json` prints this. An iterator is streamed as an array.
    text: Iterable[str] = ()
    csv: Iterable[str] | None = None  # Only a report that has this obeys `--format`.
    parquet: Callable[[], Any] | None = None  # This gives an Arrow reader of the rows.
    remarks: Iterable[str] = ()
    error: str | None = None
    status: int = 0
    always_show_text: bool = False  # Under `--json`, the text then goes to standard error.
    then: "Callable[[], Report] | None" = None  # This runs once the report has been printed.


def failure(message: str, status: int, **details: object) -> Report:
    data = {"error": with_config_option(message), "exit_status": status, **details}
    return Report(data, error=message, status=status)


class Renderer:
    """The printer of one command's reports, as text, JSON, CSV, JSON lines or Parquet."""

    def __init__(
        self, *, as_json: bool, table_format: str | None = None, output: Path | None = None
    ) -> None:
        self._as_json, self._table_format, self._output = as_json, table_format, output
        self._has_printed_json = False

    def render(self, report: Report) -> int:
        """Print a report and those that follow it, and return the exit status of the last."""
        if not (self._output and report.parquet):
            self._print(report)
        elif not report.status:
            self._write(report, self._output)
        for line in report.remarks:
            remark(line)
        if self._output and report.parquet and report.status:
            remark(f"pplpd: the table is incomplete, so {self._output} was not written", "error")
        if report.error:
            remark(f"pplpd: {report.error}", "error")
        if report.then:
            sys.stdout.flush()
            return self.render(report.then())
        return report.status

    def _write(self, report: Report, path: Path) -> None:
        with replacing(path) as draft:
            if report.parquet and self._table_format == "parquet":
                from pyarrow.parquet import ParquetWriter

                with ParquetWriter(draft, (batches := report.parquet()).schema) as writer:
                    for batch in batches:
                        writer.write_batch(batch)
            else:
                with draft.open("w", encoding="utf-8") as file, redirect_stdout(file):
                    self._print(report)

    def _print(self, report: Report) -> None:
        if report.csv is not None and self._table_format:
            lines = report.csv if self._table_format == "csv" else map(json.dumps, report.data)
            sys.stdout.writelines(f"{line}\n" for line in lines)
        elif self._as_json:
            self._print_json(report.data)
            for line in report.text if report.always_show_text else ():
                remark(line)
        else:
            for line in report.text:
                (remark if isinstance(line, Aside) else print)(line)

    def _print_json(self, data: object) -> None:
        """Print only a command's first value, so that a script can parse all its output as one."""
        if data is None or self._has_printed_json:
            return
        if isinstance(data, Iterator):
            for row in data:
                print(",\n " if self._has_printed_json else "[", json.dumps(row), sep="", end="")
                self._has_printed_json = True
            print("]" if self._has_printed_json else "[]")
        else:
            self._has_printed_json = True
            print(json.dumps(data, default=msgspec.to_builtins))


def remark(message: str, level: str = "warning") -> None:
    """Print a line on standard error at once. `level` is its priority in systemd's journal."""
    line = printable(with_config_option(message))
    print(with_priority(line, level) if in_journal() else line, file=sys.stderr)


def as_warnings(messages: Iterable[str]) -> list[str]:
    return [f"warning: {message}" for message in messages]


def remember_config(config: str | None, commands: list[str]) -> None:
    """Record the user's `-c`, and the commands that take it, for `with_config_option`."""
    _config_options.set(dict.fromkeys(commands, f" -c {shlex.quote(config)}") if config else {})


def with_config_option(message: str) -> str:
    """Add the user's `-c` to each command that a message suggests, so that it can be pasted."""
    options = _config_options.get({})
    return _SUGGESTED_COMMAND.sub(lambda found: found[0] + options.get(found[1], ""), message)


def aligned(rows: Iterable[Sequence[object]]) -> list[str]:
    """Lay rows out in columns, and escape whatever could disturb a terminal."""
    cells = [[printable(with_config_option(str(cell))) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    return aligned([header, *rows])


def csv_lines(columns: list[str], rows: Iterable[Mapping[str, object]]) -> Iterator[str]:
    """Format rows as CSV in which a spreadsheet finds no formula."""
    on_terminal = sys.stdout.isatty()

    def cell(value: object) -> str:
        if not isinstance(value, str):
            return "" if value is None else str(value).lower()
        return csv_quoted(spreadsheet_safe(printable(value) if on_terminal else value))

    yield ",".join(columns)
    for row in rows:
        yield ",".join([cell(row.get(column)) for column in columns])


def rounded_score(name: str, score: float, places: int) -> object:
    """Round a score for display. The Katz index is tiny, and so always keeps nine places."""
    return f"{score:.9f}" if name.endswith("katz") else round(score, places)
