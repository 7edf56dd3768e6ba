"""Guessing whether a delimited file has a header, and where.

A header that is taken for a link adds two nodes that nobody asks about. A link that is taken
for a header is lost. So a row counts as a header only on evidence.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pplpd.readers.detect import column_names
from pplpd.readers.detect.cell_lists import are_bracketed
from pplpd.readers.detect.columns import Column, columns_of, is_word
from pplpd.readers.detect.dialect import usual_width
from pplpd.readers.detect.request import Request, positions
from pplpd.readers.detect.sample import Sample
from pplpd.readers.limits import MAX_TITLE_ROWS
from pplpd.readers.parse.description import Note, doubt
from pplpd.readers.parse.dialect import COMMENT_MARKS, PADDING, Row

_LETTER_NAMES = (["a", "b"], ["i", "j"], ["u", "v"], ["x", "y"])
_ROWS_FOR_CONTRAST = 3
# In a list of pairs or ids, any row of words is a header if this many rows of numbers follow it.
ROWS_FOR_ANY_WORDS = 10

# Such a test says whether a row is a header, given the rows below it.
HeaderTest = Callable[[list[str], list[Row]], bool]


class Heading(NamedTuple):
    """A sample's header, if it has one, and the rows below it."""

    header: Row | None
    body: list[Row]
    # True if each row begins with a name or number that the header has no place for.
    has_row_names: bool = False


def find_heading(sample: Sample, request: Request) -> Heading:
    options, rows, comment = request.options, sample.rows, _last_comment(sample)
    if options.header is False:
        return Heading(None, rows)
    is_placed = options.header and options.title is not None
    if (first := request.first_part) and not is_placed:
        return _search(sample, request, partial(_heads_part, {*first.names} - {""}))
    if wanted := request.named_columns:

        def holds_names(names: list[str], _: list[Row]) -> bool:
            return all(positions(name, names) for name in wanted)

        if (heading := _search(sample, request, holds_names)).header:
            return heading
        if comment and len(comment.fields) == usual_width(rows) and holds_names(comment.fields, []):
            return Heading(comment, rows)
    if is_placed:
        return _heading_at(sample, request, 0)
    if not (request.is_for_graph or options.header) and _is_x_and_y_alone(rows):
        return Heading(None, rows)
    is_header = looks_like_header if request.is_for_graph else partial(_heads_pairs, request)
    heading = _search(sample, request, is_header)
    return _forced_heading(sample, request) if options.header and not heading.header else heading


def note_on_header(sample: Sample, request: Request, heading: Heading) -> Note | None:
    """Return a note on the guess about the first row, or a warning if the guess is doubtful."""
    top, *body = [heading.header, *heading.body] if heading.header else heading.body
    names = [name for name in top.fields if name]
    values = {field for row in body if row.fields != top.fields for field in row.fields}
    if not heading.header:
        text = "was not read as a header; use `header = true` if it is one, or `header = false`"
        if _may_be_header(top.fields, body, values):
            return doubt(top.line, text)
        return Note(top.line, text) if column_names.numbered_ends(names) else None
    if top.marked or top.line == sample.underlined:
        return None
    text = "was read as a header; use `header = false` if it holds ids, or `header = true`"
    if request.names_ends(top.fields):
        ends = [end for pair in column_names.named_ends(top.fields) for end in pair]
        ids = {row.fields[end] for row in body for end in ends if end < len(row.fields)}
        recurs = any(top.fields[end] in ids & values for end in ends)
        return doubt(top.line, text) if recurs else None
    return Note(top.line, text, is_warning=not _is_clear_header(top.fields, body))


def _is_clear_header(names: list[str], body: list[Row]) -> bool:
    """Tell whether a row is beyond doubt a header.

    Words above two columns of numbers could still be a link. Above weights or lists they could not.
    """
    columns = columns_of([row.fields for row in body], len(names))
    return bool(
        not names[0]
        or _begins_with_id(names)
        or are_bracketed(columns[-1])
        or any(is_word(names[c]) and columns[c].kind != "text" for c in range(2, len(names)))
        or sum(map(column_names.is_usual, names)) > 1
        or (len(names) > 2 and any(map(column_names.is_attribute, names)))
        or names_axes(names[:2])
        or column_names.twin_ends(names)
        or column_names.numbered_ends(names)
    )


def _may_be_header(names: list[str], body: list[Row], values: set[str]) -> bool:
    if _counts_columns(names):
        # If `0,1` is a link, the next row usually has node 0 again, or is `1,2`.
        following = {*body[0].fields[:2]} if len(body) >= _ROWS_FOR_CONTRAST else {"0"}
        return "0" not in following and following != {"1", "2"}
    if not (body and values.isdisjoint(names) and all(map(is_word, names))):
        return False
    if names_axes(sorted(names[:2])):
        return min(map(len, values - {""}), default=0) > 1
    if column_names.numbered_ends(names):
        return looks_like_header(names, body)
    is_usual = len(body) >= _ROWS_FOR_CONTRAST and any(map(column_names.is_usual, names[:2]))
    return is_usual or looks_like_header(names, body)


def _counts_columns(names: list[str]) -> bool:
    """Tell whether a row numbers the columns from 0, as pandas does if they have no names."""
    further = (name == str(column) or is_word(name) for column, name in enumerate(names))
    return names[:2] == ["0", "1"] and all(further)


def _search(sample: Sample, request: Request, is_header: HeaderTest) -> Heading:
    """Look for a header in the first row, below a title, and in the last comment above the rows."""
    rows = sample.rows
    early = range(min(len(rows), MAX_TITLE_ROWS if request.options.title is None else 1))
    for index in early:
        if rows[index].line == sample.underlined:
            return Heading(rows[index], rows[index + 1 :])
    # If two rows could be the header, prefer the one that names the ends.
    for index in sorted(early, key=lambda index: not column_names.named_ends(rows[index].fields)):
        row, body, _ = heading = _heading_at(sample, request, index)
        assert row
        titled = all(_could_be_title(title, row) for title in rows[:index])
        if not titled and not column_names.named_ends(row.fields):
            continue
        if not (_spans(sample, row, body) and is_header(row.fields, body)):
            continue
        if not (titled or request.options.header or _follows_gap(sample, row, rows[index - 1])):
            raise sample.source.unclear(
                "this looks like a header, but the rows above it could be links",
                "use `header = true` to pass over them, or `header = false` to read them all",
                row.line,
            )
        return heading

    header = _last_comment(sample)
    if header and not _is_prose(sample, header.fields) and is_header(header.fields, rows):
        return Heading(header, rows)
    return Heading(None, rows)


def _heads_part(known: set[str], names: list[str], body: list[Row]) -> bool:
    """Tell whether a row is the header of a later part of a folder.

    Such a part may be too short to judge, so the first part's names, `known`, also count.
    """
    is_other = bool(known) and names_only(names) and looks_like_header(names, body)
    return {*names} - {""} == known or bool(column_names.named_ends(names)) or is_other


def _is_x_and_y_alone(rows: list[Row]) -> bool:
    """Tell whether the only row is `x,y`. That is a pair, since nobody submits a header alone."""
    return [[field.lower() for field in row.fields] for row in rows] == [["x", "y"]]


def _heads_pairs(request: Request, names: list[str], body: list[Row]) -> bool:
    """Tell whether a row is the header of a file of pairs or ids.

    This is stricter than for graphs: a stray pair shows in the results, but a lost one does not.
    """
    if [name.lower() for name in names] == ["y", "x"]:
        # `y,x` is a pair if all ids are single letters, or if x or y occurs as an id below.
        values = {field.lower() for row in body for field in row.fields}
        return values.isdisjoint("xy") and any(
            len(value) > 1 or value.isdigit() for value in values
        )
    if request.names_ends(names):
        return True
    columns = columns_of([row.fields for row in body], len(names))
    contrast = all(column.kind not in ("text", "empty") for column in columns)
    if len(names) == 2 and column_names.numbered_ends(names):
        # A name such as `user1` could just as well be an id, unlike `user_1` or `node1`.
        is_spelt_out = re.search(r"(?i)[_ ]|^(id|node|vertex)", names[0])
        return contrast or bool(is_spelt_out and body and looks_like_header(names, body))
    if heads_an_index(names, body):
        return True
    if contrast and (names_axes(names) or all(name.lower().endswith("id") for name in names)):
        return True
    if not (body and looks_like_header(names, body)):
        return False
    if len(names) == 2 and any(map(column_names.is_attribute, names)):
        return request.is_for_ids
    is_usual = any(map(column_names.is_usual, names)) or bool(column_names.twin_ends(names))
    return is_usual or len(names) > 2 or len(body) >= ROWS_FOR_ANY_WORDS


def looks_like_header(names: list[str], body: list[Row]) -> bool:
    filled = [name for name in names if name]
    if column_names.named_ends(names) or heads_an_index(names, body):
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
    if _begins_with_id(names):
        return True
    for first, second in column_names.twin_ends(names):
        below = columns[first].values + columns[second].values * column_names.is_symbol(
            names[first]
        )
        is_telling = len(body) >= _ROWS_FOR_CONTRAST or not column_names.is_symbol(names[first])
        if is_telling and not any(column_names.is_built_like(v, names[first]) for v in below):
            return True
    if are_bracketed(columns[-1]) and not are_bracketed(Column(names[-1:])):
        return all(map(str.isidentifier, filled))
    nameable = min(map(len, filled)) > 1 or names_axes(filled)
    return contrasts >= 2 and nameable and len(body) >= _ROWS_FOR_CONTRAST


def _begins_with_id(names: list[str]) -> bool:
    """Tell whether a row is `id` and longer words. Beside short ones, ID may be a country."""
    return names[0].lower() == "id" and len(names) > 2 and min(map(len, names[1:])) > 3


def names_axes(names: list[str]) -> bool:
    return [name.lower() for name in names] in _LETTER_NAMES


def heads_an_index(names: list[str], body: list[Row]) -> bool:
    """Tell whether the first column is nameless and numbers the rows, as pandas and R write it."""
    return names[:1] == [""] and all(names[1:]) and _are_numbered(body)


def _are_numbered(rows: list[Row]) -> bool:
    numbers = ["".join(row.fields[:1]) for row in rows]
    return len(rows) > 1 and any(
        numbers == [str(start + n) for n in range(len(rows))] for start in (0, 1)
    )


def names_only(fields: list[str]) -> bool:
    """Tell whether a row has only usual names of columns, such as `node,friend 1,friend 2`."""
    names = [field.rstrip(" _0123456789") for field in fields if field]
    return len(names) > 1 and all(map(column_names.is_usual, names))


def _forced_heading(sample: Sample, request: Request) -> Heading:
    """Pick a header when the option `header` is set, but no row looks like one."""
    rows, comment = sample.rows, _last_comment(sample)
    # Numbers below a comment of the right width are data, and the comment is the header.
    if (
        comment
        and len(comment.fields) == usual_width(rows)
        and not any(map(is_word, rows[0].fields))
    ):
        return Heading(comment, rows)
    for index in range(min(len(rows), MAX_TITLE_ROWS)):
        row, body, _ = heading = _heading_at(sample, request, index)
        # A row of numbers is no title, so the link below it must not be taken for the header.
        if row and (_spans(sample, row, body) or all(map(str.isdecimal, row.fields))):
            return heading
    return Heading(None, rows)


def _heading_at(sample: Sample, request: Request, index: int) -> Heading:
    header, *body = sample.rows[index:]
    has_row_names = request.options.row_names
    if has_row_names is None:
        has_row_names = _has_row_names(sample, header, body)
    return Heading(Row(header.line, [""] * has_row_names + header.fields), body, has_row_names)


def _has_row_names(sample: Sample, header: Row, body: list[Row]) -> bool:
    """Tell whether each row begins with a name or number that the header has no column for.

    R and pandas can write tables that way.
    """
    width = len(header.fields) + 1
    if width < 3 or not body or any(len(row.fields) != width for row in body):
        return False
    first, second, third, *_ = columns_of([row.fields for row in body], width)
    if len({*first.values}) < len(body) or not third.values:
        return False
    top = sample.text_of(body[0].line)
    quoted = sample.text_of(header.line).startswith('"') and top.startswith('"')
    alike = second.kind == third.kind and second.overlap(third) >= second.overlap(first)
    if first.kind == "whole numbers":
        # Where the second column is quoted too, the quotes say nothing about the first.
        quoted = quoted and not (second.kind == first.kind and top.count('"') > 2)
        # A table that was filtered has gaps in its numbers.
        stand_apart = first.kind != second.kind or second.overlap(third) > second.overlap(first)
        counts = _are_numbered(body) or (first.rises() and stand_apart)
        return quoted or (counts and alike)
    is_foreign = not (first.overlap(second) or first.overlap(third))
    return quoted and alike and is_foreign and second.overlap(third) > 0


def _spans(sample: Sample, row: Row, body: list[Row]) -> bool:
    """Tell whether the row is wide enough to be the header of `body`."""
    if sample.dialect.separator == "space" and body and not column_names.named_ends(row.fields[:2]):
        return len(row.fields) == usual_width(body)
    return sum(map(bool, row.fields)) >= 2 or heads_an_index(row.fields, body)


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
    """Tell whether a comment is no header, even if it has as many words as there are columns."""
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
