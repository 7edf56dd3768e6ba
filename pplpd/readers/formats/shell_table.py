"""Tables as a database's shell prints them: with bars between cells, or padded under a rule."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from pplpd.readers.reading import Reading
from pplpd.readers.rows.sample import MAX_TITLE_ROWS, Sample, sample_of_cells

_DRAWN = "\u2500-\u257f"
_BARS = "|│┃║┆"
_RULE = re.compile(rf"(?=.*[-=─━═╌]{{2}})[-=+:|\s{_DRAWN}]*")
_STROKE = re.compile("[-=─━═╌]+")
# ClickHouse writes the names into the top rule.
_NAMED_RULE = re.compile(r"\s*┌─.*\w.*┐")
_TYPE = re.compile(
    r"varchar|text|uuid|boolean|bool|double|float|date|u?int\d*|u?(big|huge|small|tiny)int|str|cat"
    r"|[iuf]\d+|null|(timestamp|datetime|decimal|list)\b.*|\w+\[\]|-+"
)
_SHORTENED = re.compile(
    rf"only showing top \d+ rows?|.*\(\d+ shown\).*|([\s{_BARS}]*+[·…⋮])++[\s{_BARS}]*"
)
_COUNT = re.compile(rf"[\s{_BARS}]*\d+ rows?\s+(\d+ columns?\s*)?[{_BARS}]?|shape: \(.*\)")
# Spark's `show` cuts a cell to 20 characters, and polars ends one with an ellipsis.
_CUT_CELL = re.compile(r".{17}\.\.\.|.+…")


class Drawing(NamedTuple):
    """How a database shell has drawn its table."""

    # The line of the header, if there is a rule below it.
    header: int | None
    width: int
    # With bars: the characters that serve, and whether they stand at the sides too.
    bars: str = ""
    framed: bool = False
    # Without bars: where each column begins.
    starts: tuple[int, ...] = ()

    def cells(self, text: str) -> list[str]:
        """A line that is not drawn like the table comes back as a single cell."""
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


def drawing_of(head: str) -> Drawing | None:
    lines = [line.rstrip() for line in head.split("\n")[:200]]
    for index, line in enumerate(lines[:MAX_TITLE_ROWS]):
        if _is_rule(line) or _NAMED_RULE.fullmatch(line):
            above, below = lines[index - 1] if index else "", lines[index + 1 :]
            if drawing := _barred(index, above, line, below) or _padded(index, above, line, below):
                return drawing
    return None


def _barred(index: int, above: str, rule: str, below: list[str]) -> Drawing | None:
    framed = not _STROKE.match(rule.strip().lstrip(":"))
    width = len(re.findall(r"[^-=─━═╌:\s\w]", rule)) + (-1 if framed else 1)
    first = below[0] if below else ""
    bars = "|" if "|" in first and not re.search(f"[{_DRAWN}]", rule) else _BARS[1:]
    drawing = Drawing(None, width, bars, framed)

    def is_row(text: str) -> bool:
        has_bar = any(bar in text for bar in bars)
        return has_bar and not _is_rule(text) and len(drawing.cells(text)) >= width

    if width < 1 or not is_row(first) or (not framed and " " not in above):
        return None
    if _NAMED_RULE.fullmatch(rule):
        return drawing._replace(header=index + 1)
    if is_row(above):
        return drawing._replace(header=index)
    # Below a top rule, the header and perhaps its types have a rule of their own.
    for height in (1, 2, 3):
        rule_and_row = below[height : height + 2]
        is_headed = len(rule_and_row) == 2 and _is_rule(rule_and_row[0]) and is_row(rule_and_row[1])
        if is_headed and all(_are_types(drawing.cells(text)) for text in below[1:height]):
            return drawing._replace(header=index + 2)
    return drawing if framed else None


def _padded(index: int, above: str, rule: str, below: list[str]) -> Drawing | None:
    if not re.fullmatch(r"\s*[-=]+(\s+[-=]+)+", rule):
        return None
    starts = tuple(stroke.start() for stroke in _STROKE.finditer(rule.expandtabs()))
    drawing = Drawing(index, len(starts), starts=(0, *starts[1:]))
    rows = [drawing.cells(text) for text in below[: (*below, "").index("")]]
    aligned = sum(len(row) == drawing.width and any(row[1:]) for row in rows)
    fits = len(drawing.cells(above)) == drawing.width and 0 < len(rows) <= 2 * aligned
    # Without padding, the spaces of some rows fall between the columns only by chance.
    cramped = any(len(row) == 1 or not any(row[1:]) for row in rows[:-1]) and all(
        len(text.split()) == drawing.width for text in below[: len(rows) - 1]
    )
    return drawing if fits and not cramped else None


def read(reading: Reading) -> Sample:
    if not (drawing := drawing_of(reading.source.head)):
        raise reading.source.error("it has no rule such as -----, as the table of a shell would")
    sample = sample_of_cells(reading.source, _lines(reading, drawing))
    sample.underlined = drawing.header
    return sample


def _lines(reading: Reading, drawing: Drawing) -> Iterator[list[str]]:
    header = drawing.header or 0
    # Some shells quote all text. A single quote may as well belong to an id.
    rows = [drawing.cells(text) for text in reading.source.head.split("\n")[header : header + 200]]
    rows = [row for row in rows if len(row) == drawing.width and not _is_rule("".join(row))]
    is_usual = 2 * sum(any(cell.startswith("'") for cell in row) for row in rows) > len(rows)
    quoted = re.compile("""("|').*\\1""" if is_usual else '".*"')
    for line, text in reading.source.lines():
        text = text.lstrip("\f").rstrip()
        if _NAMED_RULE.fullmatch(text):
            text = re.sub("[┌┬┐]", "│", text).replace("─", " ")
        elif _SHORTENED.fullmatch(text):
            fault = "says that the table was shortened for the screen, so links are missing"
            reading.note(line, fault, warning=True)
            text = ""
        cells = [] if _is_rule(text) or _COUNT.fullmatch(text) else drawing.cells(text)
        if header < line <= header + 2 and drawing.framed and _are_types(cells):
            cells = []
        if ("..." in text or "…" in text) and any(map(_CUT_CELL.fullmatch, cells)):
            reading.note(line, "has a cell that was cut short for the screen", warning=True)
        yield [cell[1:-1] if quoted.fullmatch(cell) else cell for cell in cells]


def _is_rule(text: str) -> bool:
    return bool(_RULE.fullmatch(text))


def _are_types(cells: list[str]) -> bool:
    return all(map(_TYPE.fullmatch, cells))


def _cut(text: str, starts: tuple[int, ...]) -> list[str] | None:
    """None unless a space stands before each column. Some shells count a wide character as two."""
    for spelling in (text, "" if text.isascii() else _widened(text)):
        if spelling and not any(spelling[start - 1 : start].strip() for start in starts[1:]):
            borders = pairwise((*starts, None))
            return [spelling[start:end].replace("\0", "").strip() for start, end in borders]
    return None


def _widened(text: str) -> str:
    return "".join(c + "\0" * (unicodedata.east_asian_width(c) in "WF") for c in text)
