"""Whether a delimited file has a header, and where.

A header that is taken for a link adds two nodes that nobody asks about. A link that is taken
for a header is lost. So a row counts as a header only on evidence.
"""

from collections.abc import Callable
from typing import NamedTuple

from pplpd.readers.ends import column_names
from pplpd.readers.ends.columns import columns_of, is_word
from pplpd.readers.ends.table import positions
from pplpd.readers.rows.dialect import COMMENT_MARKS, PADDING, Row
from pplpd.readers.rows.sample import MAX_TITLE_ROWS, Sample, usual_width

_LETTER_NAMES = (["a", "b"], ["i", "j"], ["u", "v"], ["x", "y"])
_ROWS_FOR_CONTRAST = 3

# Says whether a row is a header, given the rows below it.
HeaderTest = Callable[[list[str], list[Row]], bool]


class Heading(NamedTuple):
    header: Row | None
    body: list[Row]


def find_heading(sample: Sample, is_header: HeaderTest, *, required: bool = False) -> Heading:
    """Look in the first row, below a title, and in the last comment above the rows."""
    rows = sample.rows
    for index, row in enumerate(rows):
        if row.line == sample.underlined:
            return Heading(row, rows[index + 1 :])
    # Of two header rows, the one that names the ends counts.
    early = range(min(len(rows), MAX_TITLE_ROWS))
    for index in sorted(early, key=lambda index: not column_names.named_ends(rows[index].fields)):
        row = rows[index]
        above, body = rows[:index], rows[index + 1 :]
        row = _with_row_names(sample, row, body)
        titled = all(_could_be_title(title, row) for title in above)
        if not titled and not column_names.named_ends(row.fields):
            continue
        if not (_spans(sample, row, body) and is_header(row.fields, body)):
            continue
        if not (titled or required or _follows_gap(sample, row, above[-1])):
            raise sample.source.unclear(
                "this looks like a header, but the rows above it could be links",
                "set `header` to true to pass over them, or to false to read them all",
                row.line,
            )
        return Heading(row, body)

    header = _last_comment(sample)
    if header and not _is_prose(sample, header.fields) and is_header(header.fields, rows):
        return Heading(header, rows)
    return _promised_heading(sample) if required else Heading(None, rows)


def looks_like_header(names: list[str], body: list[Row]) -> bool:
    filled = [name for name in names if name]
    if column_names.named_ends(names):
        return True
    if not all(map(is_word, filled)):
        return False
    columns = columns_of([row.fields for row in body], len(names))
    values = {value for row in body if row.fields != names for value in row.fields}
    named = [column for name, column in zip(names, columns, strict=True) if name]
    contrasts = sum(column.kind not in ("text", "empty") for column in named)
    # A word above a column of numbers is telling, unless that column is one of only two.
    if len(filled) > 2 and contrasts and values.isdisjoint(filled):
        return True
    if numbered := column_names.numbered_ends(names):
        return not any(column_names.resembles(value, names[numbered[0][0]]) for value in values)
    if not values.isdisjoint(filled):
        return False
    if sum(map(column_names.is_column_name, filled)) >= min(2, len(filled)):
        return True
    for first, _ in column_names.twin_ends(names):
        if not any(column_names.is_built_like(v, names[first]) for v in columns[first].values):
            return True
    nameable = min(map(len, filled)) > 1 or [name.lower() for name in filled] in _LETTER_NAMES
    return contrasts >= 2 and nameable and len(body) >= _ROWS_FOR_CONTRAST


def names_only(fields: list[str]) -> bool:
    """Whether the row is nothing but usual names of columns, such as `node,friend 1,friend 2`."""
    names = [field.rstrip(" _0123456789") for field in fields if field]
    return len(names) > 1 and all(map(column_names.is_usual, names))


def find_named_heading(sample: Sample, wanted: list[str]) -> Heading:
    """Look for the row that holds the names which the holder gave."""

    def holds_names(names: list[str], _: list[Row]) -> bool:
        return all(positions(name, names) for name in wanted)

    heading, comment = find_heading(sample, holds_names), _last_comment(sample)
    if heading.header or not comment or len(comment.fields) != usual_width(sample.rows):
        return heading
    return Heading(comment, sample.rows) if holds_names(comment.fields, []) else heading


def _promised_heading(sample: Sample) -> Heading:
    """The holder says that there is a header, though no row looks like one."""
    rows, comment = sample.rows, _last_comment(sample)
    # Numbers below a comment of the right width are data, and the comment is the header.
    if (
        comment
        and len(comment.fields) == usual_width(rows)
        and not any(map(is_word, rows[0].fields))
    ):
        return Heading(comment, rows)
    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        row = _with_row_names(sample, row, rows[index + 1 :])
        if _spans(sample, row, rows[index + 1 :]):
            return Heading(row, rows[index + 1 :])
    return Heading(None, rows)


def _with_row_names(sample: Sample, header: Row, body: list[Row]) -> Row:
    """R and pandas number their rows, and may give that column no place in the header."""
    width = len(header.fields) + 1
    if width < 3 or not body or any(len(row.fields) != width for row in body):
        return header
    numbers = [row.fields[0] for row in body]
    if not all(map(str.isdecimal, numbers)) or len(set(numbers)) < len(numbers):
        return header
    first, second, third, *_ = columns_of([row.fields for row in body], width)
    quoted = sample.text_of(header).startswith('"') and sample.text_of(body[0]).startswith('"')
    # Where the second column is quoted too, the quotes say nothing about the first.
    quoted = quoted and not (second.kind == first.kind and sample.text_of(body[0]).count('"') > 2)
    counts = any(numbers == [str(start + n) for n in range(len(body))] for start in (0, 1))
    alike = second.kind == third.kind and second.overlap(third) >= second.overlap(first)
    if (quoted and third.values) or (counts and alike and len(body) > 1):
        return Row(header.line, ["", *header.fields])
    return header


def _spans(sample: Sample, row: Row, body: list[Row]) -> bool:
    """Whether the row is wide enough to be the header of `body`."""
    if sample.dialect.separator == "space" and body and not column_names.named_ends(row.fields[:2]):
        return len(row.fields) == usual_width(body)
    return sum(map(bool, row.fields)) >= 2


def _could_be_title(title: Row, header: Row) -> bool:
    filled = [field for field in title.fields if field]
    if len(filled) < 2 or filled[0].endswith(":"):
        return True
    if not column_names.named_ends(header.fields):
        return False
    return len(title.fields) != len(header.fields) or len(filled) < sum(map(bool, header.fields))


def _follows_gap(sample: Sample, row: Row, previous: Row) -> bool:
    comments = sum(previous.line < comment.line < row.line for comment in sample.marked)
    return row.line - previous.line - comments > 1


def _is_prose(sample: Sample, names: list[str]) -> bool:
    """A comment may by chance have as many words as the table has columns."""
    if len(names) != usual_width(sample.rows):
        return True
    if column_names.named_ends(names) or column_names.numbered_ends(names):
        return False
    return sample.dialect.separator == "space" or not all(map(column_names.is_column_name, names))


def _last_comment(sample: Sample) -> Row | None:
    above = [row for row in sample.marked if not sample.rows or row.line < sample.rows[0].line]
    # A line of nothing but marks often closes the comments.
    for row in reversed(above):
        if not row.fields:
            return None
        first = row.fields[0].lstrip(COMMENT_MARKS + PADDING)
        keep_first = first or sample.dialect.separator not in ("space", "tab")
        names = [first, *row.fields[1:]] if keep_first else row.fields[1:]
        if any(names):
            return Row(row.line, names, marked=True)
    return None
