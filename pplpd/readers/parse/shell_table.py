"""Tables as a database's shell prints them: with bars between cells, or padded under a rule."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from pplpd.model.graph_settings import Quote
from pplpd.readers.parse.faults import Faults
from pplpd.readers.source.source import Source

DRAWN = "\u2500-\u257f"
BARS = "|│┃║┆"
_RULE = re.compile(rf"(?=.*[-=─━═╌]{{2}})[-=+:|\s{DRAWN}]*")
# ClickHouse writes the names into the top rule.
NAMED_RULE = re.compile(r"\s*┌─.*\w.*┐")
_TYPE = re.compile(
    r"varchar|text|uuid|boolean|bool|double|float|date|u?int\d*|u?(big|huge|small|tiny)int|str|cat"
    r"|[iuf]\d+|null|(timestamp|datetime|decimal|list)\b.*|\w+\[\]|-+"
)
_SHORTENED = re.compile(
    rf"only showing top \d+ rows?|.*\(\d+ shown\).*|([\s{BARS}]*+[·…⋮])++[\s{BARS}]*"
)
_COUNT = re.compile(rf"[\s{BARS}]*\d+ rows?\s+(\d+ columns?\s*)?[{BARS}]?|shape: \(.*\)")
# Spark's `show` cuts a cell to 20 characters, and polars ends one with an ellipsis.
_CUT_CELL = re.compile(r".{17}\.\.\.|.+…")


class Drawing(NamedTuple):
    """How a database shell has drawn its table."""

    # The line of the header, if there is a rule below it.
    header: int | None
    width: int
    # The characters that separate the cells, if any. A framed table has them at its sides too.
    bars: str = ""
    framed: bool = False
    # In a table without bars, each column begins at a fixed position.
    starts: tuple[int, ...] = ()
    quote: Quote = "double"

    def cells(self, text: str) -> list[str]:
        """Split a line into cells. A line that is not drawn like the table is a single cell."""
        if not self.bars:
            return _cut(text.expandtabs(), self.starts) or [text.strip()]
        bar = f"[{self.bars}]"
        inner = text
        if self.framed:
            if not (frame := re.fullmatch(rf"\s*(?:\d+\. )?{bar}(.*){bar}\s*", text)):
                return [text.strip()]
            inner = frame[1]
        cells = re.split(bar, inner)
        if len(cells) > self.width:
            # An id may hold a bar, but not with padding on both sides.
            padded = re.split(rf"(?<= ){bar}(?= |$)", inner)
            cells = padded if len(padded) == self.width else cells
        return [cell.strip().replace("\\|", "|") for cell in cells]


def cells_of(source: Source, drawing: Drawing, faults: Faults) -> Iterator[list[str]]:
    """Yield the cells of each line. Rules, counts of rows and lines of types have no cells."""
    header = drawing.header or 0
    quoted = re.compile("""("|').*\\1""" if drawing.quote == "single" else '".*"')
    for line, text in source.lines():
        text = text.lstrip("\f").rstrip()
        if NAMED_RULE.fullmatch(text):
            text = re.sub("[┌┬┐]", "│", text).replace("─", " ")
        elif _SHORTENED.fullmatch(text):
            fault = "says that the table was shortened for the screen, so links are missing"
            faults.warn(line, fault)
            text = ""
        cells = [] if is_rule(text) or _COUNT.fullmatch(text) else drawing.cells(text)
        if header < line <= header + 2 and drawing.framed and are_types(cells):
            cells = []
        if ("..." in text or "…" in text) and any(map(_CUT_CELL.fullmatch, cells)):
            faults.warn(line, "has a cell that was cut short for the screen")
        yield [cell[1:-1] if quoted.fullmatch(cell) else cell for cell in cells]


def is_rule(text: str) -> bool:
    return bool(_RULE.fullmatch(text))


def are_types(cells: list[str]) -> bool:
    return all(map(_TYPE.fullmatch, cells))


def _cut(text: str, starts: tuple[int, ...]) -> list[str] | None:
    """Cut a line at the columns' starts, or return None unless a space precedes each.

    Some shells count a wide character as two, so both ways of counting are tried.
    """
    for spelling in (text, "" if text.isascii() else _widened(text)):
        if spelling and not any(spelling[start - 1 : start].strip() for start in starts[1:]):
            borders = pairwise((*starts, None))
            return [spelling[start:end].replace("\0", "").strip() for start, end in borders]
    return None


def _widened(text: str) -> str:
    return "".join(c + "\0" * (unicodedata.east_asian_width(c) in "WF") for c in text)
