"""The rows of delimited text, without its comments and its footer."""

import re
from collections.abc import Iterator

from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import COMMENT_MARKS, Dialect, Row
from pplpd.readers.parse.faults import Faults
from pplpd.readers.source.place import Place
from pplpd.readers.source.source import Block

BROKEN_QUOTES = "a quote is not closed, or text follows it (within quotes, write a quote twice)"

_MARKED_ID = re.compile(rf"[{COMMENT_MARKS}][^\s{COMMENT_MARKS}]")


def uneven_rows(blocks: Iterator[Block], description: Description, faults: Faults) -> Iterator[Row]:
    """For layouts in which each row has a length of its own."""
    dialect = description.dialect
    for block in blocks:
        for row in dialect.rows(block, blocks):
            if row.marked:
                if dialect.comments is None:
                    check_comment(faults.place, row, len(row.fields))
            elif row.fields:
                yield row
            else:
                faults.add(row.line, BROKEN_QUOTES)


def check_comment(place: Place, row: Row, width: int) -> None:
    if 2 <= len(row.fields) == width and _MARKED_ID.match(row.fields[0]):
        raise place.unclear(
            f"this could be a comment, or a row whose first id begins with {row.fields[0][0]}",
            "set `comments` to true or false",
            row.line,
        )


def unmarked_rows(block: Block, dialect: Dialect) -> list[Row]:
    return [row for row in dialect.rows(block, iter(())) if not row.marked]


def last_rows(block: Block, dialect: Dialect, count: int) -> list[Row]:
    """Only the end of the block is split, as far as it takes."""
    lines, total = 256, block.data.count(b"\n")
    while True:
        rows = unmarked_rows(block.from_line(block.first_line + total - lines), dialect)
        if len(rows) > count or lines >= total:
            return rows[max(len(rows) - count, 0) :]
        lines *= 8


def without_footer(last: Block, dialect: Dialect, count: int | None) -> Block:
    footer = last_rows(last, dialect, count) if count else []
    return last.before_line(footer[0].line) if footer else last
