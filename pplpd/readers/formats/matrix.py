"""An adjacency matrix. A cell that is neither empty nor zero links its row with its column."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pplpd.readers.batches import Batch, batched, spread
from pplpd.readers.ends.column_names import is_attribute, is_usual, named_ends
from pplpd.readers.ends.columns import is_word
from pplpd.readers.reading import Reading
from pplpd.readers.rows.dialect import Row
from pplpd.readers.rows.layout import BROKEN_QUOTES, check_width
from pplpd.readers.rows.sample import MAX_TITLE_ROWS, Sample

_NO_LINK = re.compile(r"(?i)[+-]?0*[.,]?0*(e[+-]?\d+)?|na|nan|n/a|null|false")
_LINK = re.compile(r"(?i)[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|true|x")
# How many of the sampled cells are looked at, to tell a matrix from other tables.
_CELLS_JUDGED = 40


class _Frame(NamedTuple):
    """What stands round the cells."""

    # None if the columns are only numbered.
    names: list[str] | None
    rows_are_named: bool
    body: list[Row]

    def corner(self) -> list[list[str]]:
        start = int(self.rows_are_named)
        return [row.fields[start : start + _CELLS_JUDGED] for row in self.body[:_CELLS_JUDGED]]


def fits(sample: Sample) -> bool:
    """Whether it is surely a matrix with names. One that is in doubt is refused."""
    rows = _untitled(sample)
    if len(rows) < 3 or len(rows[1].fields) < 3 or named_ends(rows[0].fields):
        return False
    frame = _frame(rows, None)
    cells = [cell for row in frame.corner() for cell in row]
    if not all(map(_is_cell, cells)) or len({len(row.fields) for row in rows[1:]}) > 2:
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
    is_sparse = 3 * sum(bool(_NO_LINK.fullmatch(cell)) for cell in cells) >= len(cells)
    is_binary = len({cell for cell in cells if not _NO_LINK.fullmatch(cell)}) == 1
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


def read(reading: Reading) -> Iterator[Batch]:
    reading.refuse_options("columns")
    source, rows = reading.source, _untitled(reading.sample)
    if not rows[0].fields:
        raise source.error(BROKEN_QUOTES, rows[0].line)
    frame = _frame(rows, reading.settings.header)
    if not frame.body:
        raise source.empty("it holds only a header, and no links")
    names = frame.names or [*map(str, range(len(rows[0].fields) - frame.rows_are_named))]
    check_width(source, len(names))
    if len({*names}) < len(names) or not all(names):
        raise source.error("each column of a matrix needs a name of its own", rows[0].line)
    reading.report.header = frame.names is not None
    if not frame.names:
        reading.note(None, "names no nodes, so they were numbered from 0, as your peer's must be")
    yield from spread(_links(reading, frame, names))
    yield from batched(((rows[0].line, name, name) for name in names), links=False)


def _links(
    reading: Reading, frame: _Frame, names: list[str]
) -> Iterator[tuple[int, str, list[str]]]:
    heads: list[str] = []
    for line, fields, _ in reading.uneven_rows():
        if line < frame.body[0].line:
            continue
        if not frame.rows_are_named and len(heads) == len(names):
            raise reading.source.error("the matrix has more rows than columns", line)
        head, *cells = fields if frame.rows_are_named else [names[len(heads)], *fields]
        heads.append(head)
        values = {*cells}
        # A triangle has its diagonal at the end of each row.
        is_triangle = head in names[max(len(cells) - 1, 0) : len(cells) + 1]
        if any(cells[len(names) :]) or (len(cells) < len(names) and not is_triangle):
            reading.bad.add(line, f"{len(cells)} cells, where the matrix has {len(names)}")
        elif not all(map(_is_cell, values)):
            reading.bad.add(line, "a cell of the matrix is not a number")
        else:
            links = {value for value in values if not _NO_LINK.fullmatch(value)}
            yield (
                line,
                head,
                [name for name, cell in zip(names, cells, strict=False) if cell in links],
            )
    if heads == names[: len(heads)] and len(heads) < len(names):
        shortfall = f"has rows for only {len(heads):,} of its {len(names):,} columns"
        reading.note(None, f"{shortfall}, so it may be cut short", warning=True)
    reading.perhaps_two_kinds = {*heads} != {*names}


def _untitled(sample: Sample) -> list[Row]:
    rows = sample.rows
    wide = (i for i, row in enumerate(rows[:MAX_TITLE_ROWS]) if sum(map(bool, row.fields)) != 1)
    return rows[next(wide, 0) :]


def _frame(rows: list[Row], has_header: bool | None) -> _Frame:
    top, below = _trimmed(rows[0].fields), [row.fields for row in rows[1:]]
    width = max((len(_trimmed(fields)) for fields in below), default=0)
    heads = [fields[0] for fields in below if fields]
    # R leaves out the corner, and so does padding with spaces.
    lacks_corner = len(top) == width - 1 and (any(map(is_word, heads)) or {*heads} <= {*top})
    if has_header is None:
        counts = len(top) > 2 and top == [str(n) for n in range(len(top))]
        has_header = lacks_corner or counts or not top[0] or not all(map(_is_cell, top))
    if not has_header:
        return _Frame(None, False, rows)
    if lacks_corner:
        return _Frame(_as_in_rows(top, heads), True, rows[1:])
    is_corner = not top[0] or is_usual(top[0])
    if not is_corner and len(below) <= len(top) and all(map(_is_cell, heads)) and heads != top[1:]:
        return _Frame(top, False, rows[1:])
    return _Frame(_as_in_rows(top[1:], heads), True, rows[1:])


def _as_in_rows(names: list[str], heads: list[str]) -> list[str]:
    """R respells the names of columns, as `X101` and `Ann.Lee`, but not those of rows."""

    def respelt(head: str) -> str:
        return re.sub(r"[^\w.]", ".", head if head[:1].isalpha() else f"X{head}")

    return heads if names == [*map(respelt, heads)] else names


def _is_bare_matrix(frame: _Frame) -> bool:
    """Square, or too large for the sample, and either of ones and zeros or its own mirror."""
    width, corner = len(_trimmed(frame.body[0].fields)), frame.corner()
    if not (len(frame.body) == width or _CELLS_JUDGED <= len(frame.body) < width):
        return False
    if any(len(row) < len(corner) for row in corner):
        return False
    links = {cell for row in corner for cell in row if not _NO_LINK.fullmatch(cell)}
    has_no_loops = all(_NO_LINK.fullmatch(row[i]) for i, row in enumerate(corner))
    is_mirror = all(row[j] == corner[j][i] for i, row in enumerate(corner) for j in range(i))
    return len(links) < 2 or (has_no_loops and (is_mirror or width > 4))


def _trimmed(fields: list[str]) -> list[str]:
    return fields[:-1] if len(fields) > 1 and not fields[-1] else fields


def _is_cell(value: str) -> bool:
    return bool(_NO_LINK.fullmatch(value) or _LINK.fullmatch(value))
