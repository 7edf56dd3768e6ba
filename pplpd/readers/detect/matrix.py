"""Guessing whether a table is an adjacency matrix, and where the names of its nodes are."""

import re
from dataclasses import replace
from typing import NamedTuple

from pplpd.model.graph_settings import ReadingOptions
from pplpd.readers.detect.column_names import is_attribute, is_usual, named_ends
from pplpd.readers.detect.columns import is_word
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.sample import Sample
from pplpd.readers.limits import MAX_TITLE_ROWS
from pplpd.readers.parse.adjacency import NO_LINK, is_cell
from pplpd.readers.parse.description import Description, Note
from pplpd.readers.parse.dialect import BROKEN_QUOTES, Row

# A table is judged by the cells in this many of its first rows and columns.
_CELLS_JUDGED = 40


class _Frame(NamedTuple):
    """A matrix's rows, and the names along its top and its left side."""

    # None if the columns are only numbered.
    names: list[str] | None
    rows_are_named: bool
    body: list[Row]

    def corner(self) -> list[list[str]]:
        start = int(self.rows_are_named)
        return [row.fields[start : start + _CELLS_JUDGED] for row in self.body[:_CELLS_JUDGED]]


def is_matrix(sample: Sample) -> bool:
    """Tell whether a table is surely a matrix with names. Refuse a likely one without names."""
    rows = _untitled(sample)
    if len(rows) < 3 or len(rows[1].fields) < 3 or named_ends(rows[0].fields):
        return False
    frame = _frame(rows, ReadingOptions())
    cells = [cell for row in frame.corner() for cell in row]
    if not all(map(is_cell, cells)) or len({len(row.fields) for row in rows[1:]}) > 2:
        return False
    if frame.names is None:
        if _is_bare_matrix(frame):
            raise sample.source.unclear(
                "this looks like an adjacency matrix with no names",
                "set `format` to matrix, and its nodes are numbered from 0; "
                "or, if each row is one link, choose two with `columns`",
            )
        return False
    if not frame.rows_are_named:
        is_square = len(frame.body) == len(frame.names)
        return is_square and not any(map(is_usual, frame.names)) and _is_bare_matrix(frame)
    heads = [row.fields[0] for row in frame.body]
    if len({*heads}) < len(heads) or any(map(is_attribute, frame.names)):
        return False
    # pandas heads an edge list with `,0,1`, and numbers its rows from 0.
    if {*heads} <= {*frame.names} and (len(heads) > 2 or any(map(is_word, heads))):
        return len(heads) == len(frame.names) or len(heads) > _CELLS_JUDGED
    # Rows and columns differ, as in a cross table of users and products.
    is_sparse = 3 * sum(bool(NO_LINK.fullmatch(cell)) for cell in cells) >= len(cells)
    is_binary = len({cell for cell in cells if not NO_LINK.fullmatch(cell)}) == 1
    is_open = not rows[0].fields[0] or len(rows[0].fields) == len(frame.names)
    return (
        len(frame.names) > 2
        and is_sparse
        and not any(map(is_usual, frame.names))
        and (
            is_open
            or (is_usual(rows[0].fields[0]) and (is_binary or bool({*heads} & {*frame.names})))
        )
    )


def describe_matrix(sample: Sample, request: Request, described: Description) -> Description:
    source, options = sample.source, request.options
    rows = _untitled(sample) if options.title is None else sample.rows
    if not rows[0].fields:
        raise source.error(BROKEN_QUOTES, rows[0].line)
    frame = _frame(rows, options)
    if not frame.body:
        raise source.empty("it holds only a header, and no links")
    names = frame.names or [*map(str, range(len(rows[0].fields) - frame.rows_are_named))]
    source.check_width(len(names))
    if len({*names}) < len(names) or not all(names):
        raise source.error("each column of a matrix needs a name of its own", rows[0].line)
    if not frame.names:
        numbered = "names no nodes, so they were numbered from 0, as your peer's must be"
        described = described.with_notes(Note(None, numbered))
    heads = {row.fields[0] for row in frame.body if row.fields and frame.rows_are_named}
    return replace(
        described,
        first_line=frame.body[0].line,
        names=(*names,),
        perhaps_two_kinds=not heads.issubset(names),
    ).with_options(
        title=options.title or len(sample.rows) - len(rows),
        header=frame.names is not None,
        row_names=frame.rows_are_named,
    )


def _untitled(sample: Sample) -> list[Row]:
    rows = sample.rows
    wide = (i for i, row in enumerate(rows[:MAX_TITLE_ROWS]) if sum(map(bool, row.fields)) != 1)
    return rows[next(wide, 0) :]


def _frame(rows: list[Row], options: ReadingOptions) -> _Frame:
    top, below = _trimmed(rows[0].fields), [row.fields for row in rows[1:]]
    width = max((len(_trimmed(fields)) for fields in below), default=0)
    heads = [fields[0] for fields in below if fields]
    has_header, has_row_names = options.header, options.row_names
    # R leaves out the top left cell. If spaces separate the cells, an empty one vanishes too.
    lacks_corner = len(top) == width - 1 and bool(
        has_row_names or any(map(is_word, heads)) or {*heads} <= {*top}
    )
    if has_header is None:
        counts = len(top) > 2 and top == [str(n) for n in range(len(top))]
        has_header = lacks_corner or counts or not top[0] or not all(map(is_cell, top))
    if not has_header:
        return _Frame(None, bool(has_row_names), rows)
    if has_row_names is None:
        is_bare = len(below) <= len(top) and all(map(is_cell, heads)) and heads != top[1:]
        has_row_names = lacks_corner or not top[0] or is_usual(top[0]) or not is_bare
    if not has_row_names:
        return _Frame(top, False, rows[1:])
    return _Frame(_as_in_rows(top if lacks_corner else top[1:], heads), True, rows[1:])


def _as_in_rows(names: list[str], heads: list[str]) -> list[str]:
    """Undo R's respelling of column names, such as `X101` and `Ann.Lee`, by the row names."""

    def respelt(head: str) -> str:
        return re.sub(r"[^\w.]", ".", head if head[:1].isalpha() else f"X{head}")

    return heads if names == [*map(respelt, heads)] else names


def _is_bare_matrix(frame: _Frame) -> bool:
    """Tell by the cells alone whether a table is a matrix.

    It must be square, as far as the sample shows. Its links must all have one value, or else it
    must have an empty diagonal, and be symmetric or over four columns wide.
    """
    width, corner = len(_trimmed(frame.body[0].fields)), frame.corner()
    if not (len(frame.body) == width or _CELLS_JUDGED <= len(frame.body) < width):
        return False
    if any(len(row) < len(corner) for row in corner):
        return False
    links = {cell for row in corner for cell in row if not NO_LINK.fullmatch(cell)}
    has_no_loops = all(NO_LINK.fullmatch(row[i]) for i, row in enumerate(corner))
    is_mirror = all(row[j] == corner[j][i] for i, row in enumerate(corner) for j in range(i))
    return len(links) < 2 or (has_no_loops and (is_mirror or width > 4))


def _trimmed(fields: list[str]) -> list[str]:
    return fields[:-1] if len(fields) > 1 and not fields[-1] else fields
