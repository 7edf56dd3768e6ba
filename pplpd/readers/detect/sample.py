"""The first rows of a text, on which detection bases its guesses."""

import re
from dataclasses import dataclass

from pplpd.model.graph_settings import Format, Separator
from pplpd.readers.detect.dialect import dialect_of, has_apostrophes, start_of, usual_width
from pplpd.readers.detect.footer import count_remarks
from pplpd.readers.detect.request import Request
from pplpd.readers.limits import MAX_TITLE_ROWS
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import RULE, SEPARATORS, Dialect, Row, without_footer
from pplpd.readers.source.source import Block, Source, Text

_SEPARATOR_OF: dict[Format | None, Separator] = {
    "tsv": "tab",
    "edgelist": "space",
    "konect": "space",
    "mtx": "space",
}
_EXCEL_SEPARATOR = re.compile(rb'"?sep=(.)"?\n')


@dataclass(frozen=True)
class Sample:
    """A text's first rows. `rows` omits those that `title` skips, and any possible footer."""

    source: Source
    dialect: Dialect
    start: Block
    rows: list[Row]
    # The lines that begin like comments.
    marked: list[Row]
    # The first line below the rows that `title` skips.
    first_line: int
    # The line of a row that the file marks as its header, by a rule below it.
    underlined: int | None

    def text_of(self, line: int) -> str:
        return _text_of(self.start, line)


def take_sample(
    text: Text,
    request: Request,
    described: Description,
    dialect: Dialect | None = None,
    underlined: int | None = None,
) -> Sample:
    """Split the start of a text into rows. Pass `dialect` and `underlined` if they are known."""
    options, first = request.options, text.first
    if declared := _EXCEL_SEPARATOR.match(first.data):
        first = first.from_line(first.first_line + 1)
    start = start_of(first)
    if described.has_cells:
        dialect = Dialect(apostrophes=has_apostrophes(start, options))
    elif not dialect:
        separator = options.separator or _SEPARATOR_OF.get(described.announced)
        if not separator and request.first_part:
            separator = request.first_part.dialect.separator
        if not separator and declared:
            names = {character.encode(): name for name, character in SEPARATORS.items()}
            separator = names.get(declared[1])
        dialect = dialect_of(start, text.source, separator, options)
    if text.is_short:
        start = start_of(without_footer(first, dialect, options.footer))

    everything = list(dialect.rows(start, iter(())))
    rows, marked = ([row for row in everything if row.marked is one] for one in (False, True))
    title, rows = rows[: options.title or 0], rows[options.title or 0 :]
    if options.footer is None:
        rows = rows[: len(rows) - count_remarks(rows, dialect)]
    first_line = title[-1].next_line if title else start.first_line
    if not described.has_cells:
        underlined = _underlined(start, dialect, rows)
    return Sample(text.source, dialect, start, rows, marked, first_line, underlined)


def _underlined(start: Block, dialect: Dialect, rows: list[Row]) -> int | None:
    width = usual_width(rows)
    for row in rows[:MAX_TITLE_ROWS]:
        if len(row.fields) == width:
            below = _text_of(start, row.line + 1).strip()
            is_rule = RULE.fullmatch(below) and len(dialect.split(below) or []) == width
            return row.line if is_rule else None
    return None


def _text_of(block: Block, line: int) -> str:
    return block.from_line(line).data.partition(b"\n")[0].decode()
