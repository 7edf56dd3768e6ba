"""Splitting delimited text into rows and fields, without its comments, escapes and footer.

The `csv` module is not enough: it knows neither comments nor padding after a closing quote, and
after a stray quote it cannot resume at the next line.
"""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

from pplpd.model.graph_settings import Separator
from pplpd.model.text import CELL_BORDER, FORMULA
from pplpd.readers.limits import MAX_LINE_BYTES, MAX_QUOTED_LINES
from pplpd.readers.source.source import Block, Place

SEPARATORS: dict[Separator, str] = {
    "tab": "\t",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "space": " ",
    "ctrl-a": "\x01",
    "unit": "\x1f",
    "colon": ":",
    "tilde": "~",
    "caret": "^",
}
COMMENT_MARKS = "#%"
PADDING = " \t"
RULE_MARKS = "-=+_:"

# A rule is a horizontal line, such as `-----,-----` or `=======`.
RULE = re.compile(
    rf"(?=.*(--|==|__|-[^-]-))[{RULE_MARKS}][{RULE_MARKS}{re.escape(''.join(SEPARATORS.values()))}]*"
)

_LINE_END = re.compile(r"\r\n?|\n")
_STROKE = re.compile("--+|==+")
_NETWORKX_ATTRIBUTES = re.compile(r"[ \t,;|]\{('.*)?\}$")
_ESCAPED = re.compile(r"""\\(["'\\])""")
_TRAILING_COMMENT = re.compile(r"[ \t]#([ \t].*)?$")
_CLEAR_COMMENT = re.compile(rf"[{COMMENT_MARKS}]+(\s|$)")
_QUOTED_LINE = re.compile(r'"((?:[^"]|"")*+)"')

# Our own results also have an apostrophe before each formula within an id.
INNER_GUARD = f"{CELL_BORDER}'{FORMULA}"

BROKEN_QUOTES = "a quote is not closed, or text follows it (within quotes, write a quote twice)"

_MARKED_ID = re.compile(rf"[{COMMENT_MARKS}][^\s{COMMENT_MARKS}]")


class Row(NamedTuple):
    """A row's fields, or none if its quotes are broken. It is `marked` if it begins with # or %."""

    line: int
    fields: list[str]
    marked: bool = False

    @property
    def next_line(self) -> int:
        return self.line + 1 + len(_LINE_END.findall(",".join(self.fields)))


@dataclass(frozen=True)
class Dialect:
    """How text separates and quotes its fields. `space` means any run of spaces and tabs."""

    separator: Separator = "comma"
    quote: str = '"'
    # If None, comments are skipped, but one that could also be a link is an error.
    comments: bool | None = None
    # If true, a quote within quotes has a backslash before it. If false, it is written twice.
    backslashes: bool = False
    # If true, an apostrophe before a number is a spreadsheet's escape, and is removed.
    apostrophes: bool = False

    def rows(self, block: Block, following: Iterator[Block]) -> Iterator[Row]:
        """Yield the rows that are not blank. A quoted field may run on into `following` blocks."""
        lines = deque(block.ended_lines())
        while lines:
            (number, text), end = lines.popleft()
            start = text.lstrip(PADDING)[:1]
            if not start or (start in RULE_MARKS and RULE.fullmatch(text.lstrip(PADDING))):
                continue
            marked = self.comments is not False and start in COMMENT_MARKS
            fields = self.split(text)
            if fields is None and not marked:
                fields = self._split_across_lines(text + end, lines, following)
            if not fields or (any(fields) and not _begins_with_strokes(fields)):
                yield Row(number, fields or [], marked)

    def split(self, text: str) -> list[str] | None:
        """Split a line. Return None if a quote is left open, and no fields if one is misplaced."""
        # Cut off networkx's attributes or a trailing comment. They hold separators, but no id.
        tail = _NETWORKX_ATTRIBUTES.search(text) if text.endswith("}") else None
        if not tail and self.separator == "space" and self.comments is not False and "#" in text:
            tail = _TRAILING_COMMENT.search(text, 1)
        if tail and (fields := self._split(text[: tail.start()])):
            return fields
        return self._split(text)

    def _split(self, text: str) -> list[str] | None:
        if self.quote in text:
            fields = self._split_quoted(text.strip(PADDING) if self.separator == "space" else text)
            if not fields and "\\" + self.quote in text:
                fields = self._otherwise_escaped._split_quoted(text.strip(" ")) or fields
        elif self.separator == "space":
            fields = list(filter(None, text.replace("\t", " ").split(" ")))
        else:
            fields = [field.strip(PADDING) for field in text.split(SEPARATORS[self.separator])]
        if fields and ("'" in text or '="' in text):
            return [unescaped(field, numbers=self.apostrophes) for field in fields]
        return fields

    def needs_backslashes(self, text: str) -> bool:
        """Tell whether the line can be split only if backslashes escape its quotes."""
        return (
            "\\" + self.quote in text
            and not self._split_quoted(text.strip(" "))
            and bool(self._otherwise_escaped._split_quoted(text.strip(" ")))
        )

    @cached_property
    def _otherwise_escaped(self) -> "Dialect":
        return replace(self, backslashes=not self.backslashes)

    def _split_quoted(self, text: str) -> list[str] | None:
        fields, position = [], 0
        while match := self._field.match(text, position):
            if match["open"] is not None:
                return None
            if (quoted := match["quoted"]) is None:
                field = match["bare"]
            elif self.backslashes:
                field = _ESCAPED.sub(r"\1", quoted)
            else:
                field = quoted.replace(2 * self.quote, self.quote)
            fields.append(field.strip(PADDING))
            if match["separator"] is None:
                return fields
            position = match.end()
        return []

    def _split_across_lines(
        self, text: str, lines: deque[tuple[tuple[int, str], str]], following: Iterator[Block]
    ) -> list[str] | None:
        """Split a row that spans lines. Remove those from `lines` only if they complete it."""
        for ahead in range(MAX_QUOTED_LINES - 1):
            if ahead == len(lines):
                lines.extend(next(following, Block(0, b"")).ended_lines())
            if ahead == len(lines) or len(text) > MAX_LINE_BYTES:
                break
            (_, more), end = lines[ahead]
            if self.quote in more and (fields := self._split(text + more)) is not None:
                for _ in range(ahead + 1 if fields else 0):
                    lines.popleft()
                return fields
            text += more + end
        return None

    @cached_property
    def _field(self) -> re.Pattern[str]:
        quote = self.quote
        stops = PADDING if self.separator == "space" else re.escape(SEPARATORS[self.separator])
        separator = f"[{stops}]+" if self.separator == "space" else f"[{stops}]"
        padding = {"space": "", "tab": " *+"}.get(self.separator, f"[{PADDING}]*+")
        inside = f"(?:[^{quote}]++|{quote}{quote})*+"
        if self.backslashes:
            inside = rf"(?:[^{quote}\\]++|\\(?s:.))*+"
        bare = f"(?!{quote})[^{stops}]*+"
        if self.separator == "tab":
            # Many programs write tabs and never quote, so `"Ann" Lee` is one literal id.
            bare += f"|{quote}[^{quote}\t\r\n]*+{quote}(?!{quote})[^\t]++"
        return re.compile(
            f"{padding}(?:=?{quote}(?P<quoted>{inside}){quote}{padding}|(?P<bare>{bare})"
            rf"|(?P<open>{quote}{inside}\Z))(?:(?P<separator>{separator})|\Z)"
        )


@dataclass(frozen=True)
class WholeLines(Dialect):
    """The dialect of a list of ids. Each line is one field, since an id may hold any separator."""

    # The protected list sets this. No line is then a rule, and a second field has the id as it
    # is written, with any escape.
    verbatim: bool = False
    # These trailing separators, left by empty columns, are removed from each line.
    ending: str = ""

    def rows(self, block: Block, following: Iterator[Block]) -> Iterator[Row]:
        for number, line in block.lines():
            text = line.strip().removesuffix(self.ending)
            if quoted := _QUOTED_LINE.fullmatch(text):
                text = quoted[1].replace('""', '"')
            elif not text or self._is_comment(text) or self._is_rule(text):
                continue
            name = unescaped(text, numbers=self.apostrophes)
            yield Row(number, [name, text] if self.verbatim else [name])

    def _is_rule(self, text: str) -> bool:
        return not (self.verbatim or text.strip("-=")) and bool(RULE.fullmatch(text))

    def _is_comment(self, text: str) -> bool:
        if self.comments is None:
            return bool(_CLEAR_COMMENT.match(text))
        return self.comments and text[0] in COMMENT_MARKS


def _begins_with_strokes(fields: list[str]) -> bool:
    """Tell whether a row is a rule that a spreadsheet has quoted, or added cells to."""
    return len(fields) > 1 and bool(_STROKE.fullmatch(fields[0]) and _STROKE.fullmatch(fields[1]))


@cache
def escape_pattern(*, numbers: bool) -> str:
    """Return the pattern of escapes that keep a spreadsheet's cell text: `="007"` and `'+44`.

    The value is in group 1 or 2. Python and Arrow read the pattern alike.
    """
    digits = "|[0-9]+" if numbers else ""
    return rf"""(?s)^[ \t]*(?:'([=+@-](?:.*[^' \t])?{digits})|="([^"]*)")[ \t]*$"""


def unescaped(value: str, *, numbers: bool) -> str:
    if not value.startswith(("'", "=")):
        return value
    if value[0] == "'" and re.search(INNER_GUARD, value):
        return re.sub(INNER_GUARD, r"\1\2", value[1:])
    return re.sub(escape_pattern(numbers=numbers), r"\1\2", value)


def check_comment(place: Place, row: Row, width: int) -> None:
    """Refuse a line that begins like a comment, but could also be a row of the table."""
    if 2 <= len(row.fields) == width and _MARKED_ID.match(row.fields[0]):
        raise place.unclear(
            f"this could be a comment, or a row whose first id begins with {row.fields[0][0]}",
            "use `comments = true` or `comments = false`",
            row.line,
        )


def unmarked_rows(block: Block, dialect: Dialect) -> list[Row]:
    return [row for row in dialect.rows(block, iter(())) if not row.marked]


def last_rows(block: Block, dialect: Dialect, count: int) -> list[Row]:
    """Return the last `count` rows, and split no more of the block than that takes."""
    lines, total = 256, block.data.count(b"\n")
    while True:
        rows = unmarked_rows(block.from_line(block.first_line + total - lines), dialect)
        if len(rows) > count or lines >= total:
            return rows[max(len(rows) - count, 0) :]
        lines *= 8


def without_footer(last: Block, dialect: Dialect, count: int | None) -> Block:
    footer = last_rows(last, dialect, count) if count else []
    return last.before_line(footer[0].line) if footer else last
