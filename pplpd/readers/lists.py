"""Reading files of pairs and lists of ids, row by row. The id scheme is not applied here.

Client commands use this module, so it imports Arrow and numpy only for a file that needs them.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import ReadingOptions
from pplpd.model.text import MAX_ID_BYTES
from pplpd.readers.detect.request import Request
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.links import Pair
from pplpd.readers.reader import Reader
from pplpd.readers.report import GraphReport
from pplpd.readers.source.source import EmptyError, Place, UnclearError

OnNote = Callable[[str], object]

# The readers' messages write an option as `key` or `key = value`, and some add its flag.
_OPTION = re.compile(r"`(?P<key>\w+)(?: = (?P<value>\w+))?`(?: \(--\w+\))?")


def read_pairs(
    path: Path | None, options: ReadingOptions, on_note: OnNote | None = None
) -> Iterator[Pair]:
    """Yield the line number, x and y of each pair. A path of None reads standard input."""
    rows = _read_for_command(path, Request("pairs", options), on_note)
    if not (first := next(rows, None)):
        name = path or "standard input"
        raise InputError(f"{name}: it holds no pairs: it is empty, or has only a header")
    yield from chain([first], rows)


def read_ids(
    path: Path | None, options: ReadingOptions, on_note: OnNote | None = None
) -> Iterator[tuple[int, str]]:
    """Yield the line number and id of each row. A path of None reads standard input."""
    rows = _read_for_command(path, Request("ids", options), on_note)
    return ((line, name) for line, name, _ in rows)


def read_protected(path: Path, graph_encoding: str | None) -> tuple[list[Pair], list[Pair]]:
    """Read the protected list. Return its ids, and all other readings of its lines and comments.

    Each entry holds a line number, the id without any spreadsheet escape, and the id as written.

    The list may be in Unicode, in the graph's encoding, or partly in each, and its bytes do not
    always show which. So it is read in both. The first encoding that fits the whole file gives the
    ids, and whatever else either encoding gives goes into the other readings.
    """
    piped = None
    with suppress(OSError):  # The reader below reports the error.
        piped = path.read_bytes() if path.is_fifo() else None

    def listed_in(encoding: str | None) -> list[Pair]:
        request = Request("protected", ReadingOptions(encoding=encoding))
        return list(_read(path, request, GraphReport(), piped))

    def lines_in(encoding: str | None) -> Iterator[Pair]:
        options = ReadingOptions(encoding=encoding, comments=False)
        request = Request("protected", options, errors="replace")
        reader = Reader(request, Faults(Place(str(path))), GraphReport())
        with suppress(InputError):
            for batch in reader.batches(path, piped):
                yield from batch.rows()

    encodings = [*dict.fromkeys([None, graph_encoding])]
    # Try UTF-8 first, since it fails on text in other encodings. The exception is a seven-bit
    # encoding such as ISO-2022-JP, which always passes for UTF-8, and so must be tried first.
    if graph_encoding and not bytes(range(128, 256)).decode(graph_encoding, "ignore"):
        encodings.reverse()
    try:
        try:
            listed = listed_in(encodings[0])
        except InputError:
            listed = listed_in(encodings[-1])
    except UnclearError as error:
        raise InputError(f"{error.doubt}; write one id a line, and nothing else") from None
    return listed, sorted({row for each in encodings for row in lines_in(each)}.difference(listed))


def _read_for_command(
    path: Path | None, request: Request, on_note: OnNote | None
) -> Iterator[Pair]:
    report = GraphReport()
    try:
        yield from _read(path, request, report)
    except InputError as error:
        raise InputError(_with_flags(str(error))) from None
    if on_note:
        for remark in report.remarks():
            on_note(_with_flags(remark))


def _with_flags(message: str) -> str:
    """Show a message's options as flags, since these files have no configuration."""

    def flag(option: re.Match[str]) -> str:
        name, value = option["key"].replace("_", "-"), option["value"]
        if value == "false":
            return f"--no-{name}"
        return f"--{name}" if value in (None, "true") else f"--{name} {value}"

    return _OPTION.sub(flag, message)


def _read(
    path: Path | None, request: Request, report: GraphReport, piped: bytes | None = None
) -> Iterator[Pair]:
    faults, count = Faults(Place(str(path))), 0
    reader = Reader(request, faults, report)
    with suppress(EmptyError):
        for batch in reader.batches(path, piped):
            count += len(batch.lines) * batch.links
            for line, x, y in batch.rows() if batch.links and not faults.first else ():
                yield line, _checked(faults.place, line, x), _checked(faults.place, line, y)
    reader.refuse_bad_rows(count)


def _checked(place: Place, line: int, text: str) -> str:
    text = text.strip()
    if not text:
        raise place.error("an id is missing", line)
    # Only the daemon can apply the exact limit: normalising may shorten an id.
    if len(text) > 4 * MAX_ID_BYTES:
        raise place.error(f"an id is longer than {MAX_ID_BYTES} bytes", line)
    return text
