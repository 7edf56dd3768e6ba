"""Recognising a table that a database's shell has printed, and how it is drawn."""

import re

from pplpd.model.graph_settings import Quote
from pplpd.readers.limits import MAX_TITLE_ROWS
from pplpd.readers.parse.shell_table import BARS, DRAWN, NAMED_RULE, Drawing, are_types, is_rule

_STROKE = re.compile("[-=─━═╌]+")


def drawing_of(head: str, quote: Quote | None = None) -> Drawing | None:
    lines = [line.rstrip() for line in head.split("\n")[:200]]
    for index, line in enumerate(lines[:MAX_TITLE_ROWS]):
        if is_rule(line) or NAMED_RULE.fullmatch(line):
            above, below = lines[index - 1] if index else "", lines[index + 1 :]
            if drawing := _barred(index, above, line, below) or _padded(index, above, line, below):
                return drawing._replace(quote=quote or _quote(drawing, lines))
    return None


def _quote(drawing: Drawing, lines: list[str]) -> Quote:
    """Guess the quote mark. A single quote may be part of an id, so most rows must have one."""
    rows = [drawing.cells(text) for text in lines[drawing.header or 0 :]]
    rows = [row for row in rows if len(row) == drawing.width and not is_rule("".join(row))]
    quoted = sum(any(cell.startswith("'") for cell in row) for row in rows)
    return "single" if 2 * quoted > len(rows) else "double"


def _barred(index: int, above: str, rule: str, below: list[str]) -> Drawing | None:
    """Recognise a table with bars between its cells, from the rule at line `index` + 1."""
    framed = not _STROKE.match(rule.strip().lstrip(":"))
    width = len(re.findall(r"[^-=─━═╌:\s\w]", rule)) + (-1 if framed else 1)
    first = below[0] if below else ""
    bars = "|" if "|" in first and not re.search(f"[{DRAWN}]", rule) else BARS[1:]
    drawing = Drawing(None, width, bars, framed)

    def is_row(text: str) -> bool:
        has_bar = any(bar in text for bar in bars)
        return has_bar and not is_rule(text) and len(drawing.cells(text)) >= width

    if width < 1 or not is_row(first) or (not framed and " " not in above):
        return None
    if NAMED_RULE.fullmatch(rule):
        return drawing._replace(header=index + 1)
    if is_row(above):
        return drawing._replace(header=index)
    # Below a top rule, the header and perhaps its types have a rule of their own.
    for height in (1, 2, 3):
        rule_and_row = below[height : height + 2]
        is_headed = len(rule_and_row) == 2 and is_rule(rule_and_row[0]) and is_row(rule_and_row[1])
        if is_headed and all(are_types(drawing.cells(text)) for text in below[1:height]):
            return drawing._replace(header=index + 2)
    return drawing if framed else None


def _padded(index: int, above: str, rule: str, below: list[str]) -> Drawing | None:
    """Recognise a table whose cells are aligned with spaces, under a rule for each column."""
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
