"""Files of pairs, and lists of ids. Both stream, and neither applies the id scheme.

Client commands use this module, so it imports Arrow and numpy only for a file that needs them.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from itertools import chain
from pathlib import Path

from pplpd.config.graph import ReadingOptions
from pplpd.errors import InputError
from pplpd.readers.detect.request import Request
from pplpd.readers.parse.batches import Pair
from pplpd.readers.parse.faults import Faults
from pplpd.readers.reading import Reader
from pplpd.readers.report import GraphReport
from pplpd.readers.source.place import EmptyError, Place, UnclearError
from pplpd.text import MAX_ID_BYTES

OnNote = Callable[[str], object]


def read_pairs(
    path: Path | None, options: ReadingOptions, on_note: OnNote | None = None
) -> Iterator[Pair]:
    """Yield the line number, x and y of each pair. None reads standard input."""
    rows = _read(path, Request("pairs", options), on_note)
    if not (first := next(rows, None)):
        name = path or "standard input"
        raise InputError(f"{name}: it holds no pairs: it is empty, or has only a header")
    yield from chain([first], rows)


def read_ids(
    path: Path | None, options: ReadingOptions, on_note: OnNote | None = None
) -> Iterator[tuple[int, str]]:
    """Yield the line number and id of each row. None reads standard input."""
    return ((line, name) for line, name, _ in _read(path, Request("ids", options), on_note))


def read_protected(path: Path, graph_encoding: str | None) -> list[Pair]:
    """Each id without a spreadsheet's escape, and then as it is written. No line is a header."""
    try:
        # The list may well be UTF-8 although the graph is not, and only UTF-8 fails when wrong.
        with suppress(InputError) if graph_encoding else nullcontext():
            return list(_read(path, Request("protected", ReadingOptions())))
        return list(_read(path, Request("protected", ReadingOptions(encoding=graph_encoding))))
    except UnclearError as error:
        raise InputError(f"{error.doubt}; write one id a line, and nothing else") from None


def _read(path: Path | None, request: Request, on_note: OnNote | None = None) -> Iterator[Pair]:
    report, faults = GraphReport(), Faults(Place(str(path)))
    with suppress(EmptyError):
        for batch in Reader(request, faults, report).batches(path):
            for line, x, y in batch.rows() if batch.links else ():
                yield line, _checked(faults.place, line, x), _checked(faults.place, line, y)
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
