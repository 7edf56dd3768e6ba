"""How a delimited file is laid out, and reading it row by row.

This is the definition of what such a file means. `columnar` only gets there faster.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pplpd.readers.batches import BadRows, Pair
from pplpd.readers.bytes.source import Block, Source
from pplpd.readers.ends.column_names import Ends, named_ends
from pplpd.readers.ends.columns import Column, Table, columns_of
from pplpd.readers.rows.dialect import COMMENT_MARKS, Dialect, Row
from pplpd.readers.rows.header_row import Heading
from pplpd.readers.rows.sample import Sample, usual_width

MAX_COLUMNS = 4096
BROKEN_QUOTES = "a quote is not closed, or text follows it (within quotes, write a quote twice)"

_MARKED_ID = re.compile(rf"[{COMMENT_MARKS}][^\s{COMMENT_MARKS}]")


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    first_line: int
    ends: Ends = (0, 1)
    # The most fields that a row may have. More would mean an id cut at an unquoted separator.
    width: int = MAX_COLUMNS
    # Files joined with `cat` repeat it.
    header: list[str] | None = None
    # Whether a line such as `#a,b` could be a link as well as a comment.
    doubts_comments: bool = False
    numeric: bool = False

    def pairs(self, block: Block, following: Iterator[Block], bad: BadRows) -> Iterator[Pair]:
        first, second = self.ends
        for row in self.dialect.rows(block, following):
            line, fields, marked = row
            if marked:
                if self.doubts_comments and not (
                    self.numeric and _is_comment_among_numbers(fields)
                ):
                    check_comment(bad.source, row, self.width)
            elif fields == self.header:
                continue
            elif not fields:
                bad.add(line, BROKEN_QUOTES)
            elif first >= len(fields) or not fields[first]:
                bad.add(line, "the id is missing", end=0)
            elif second >= len(fields) or not fields[second]:
                bad.add(line, "the id is missing", end=1)
            elif self.admits(len(fields)) or (self.width == 2 and not any(fields[2:])):
                yield line, fields[first], fields[second]
            else:
                bad.add(
                    line,
                    f"{len(fields)} fields, where the table has {self.width} "
                    f"(an id that holds a {self.dialect.separator} needs quotes)",
                )

    def admits(self, width: int) -> bool:
        """Whether the ends of a row with so many fields are surely in their columns."""
        # Between spaces, an empty field leaves no trace, and shifts the later ones.
        shifts = self.dialect.separator == "space" and max(self.ends) > 1
        return width == self.width or (max(self.ends) < width < self.width and not shifts)


def _is_comment_among_numbers(fields: list[str]) -> bool:
    """`#1,2` is a link struck out and `#some,words` a remark, but `#tag,2` is in doubt."""
    return len(fields) < 2 or fields[0][1:].isdecimal() or not fields[1].isdecimal()


def check_comment(source: Source, row: Row, width: int) -> None:
    if 2 <= len(row.fields) == width and _MARKED_ID.match(row.fields[0]):
        raise source.unclear(
            f"this could be a comment, or a row whose first id begins with {row.fields[0][0]}",
            "set `comments` to true or false",
            row.line,
        )


def table_of(sample: Sample, heading: Heading, *, ragged: bool = False) -> Table:
    """The sample as columns. With `ragged`, the holder vouches for rows of unusual width."""
    header, body = heading
    width = usual_width(body)
    if header:
        named = len(header.fields)
        unnamed_are_empty = not any(any(r.fields[named:]) for r in body if len(r.fields) == width)
        width = max(named, width) if ragged or unnamed_are_empty else named
    elif ragged or only_weights_follow(body):
        width = max(2, *(len(row.fields) for row in body))
    if width > MAX_COLUMNS:
        raise sample.source.error(f"it has more than {MAX_COLUMNS} columns, which is the limit")
    columns = columns_of([row.fields for row in body], width)
    return Table(sample.source, header.fields if header else None, columns)


def lay_out(
    sample: Sample, heading: Heading, table: Table, ends: Ends, *, comments: bool | None = None
) -> Layout:
    header = heading.header
    numeric = all(table.columns[end].kind == "whole numbers" for end in ends)
    first_line = header.line + 1 if header else sample.first.first_line
    # Remarks such as `#nodes 34` often open a file of numbers between spaces.
    if numeric and sample.dialect.separator == "space":
        first_line = heading.body[0].line
    return Layout(
        sample.dialect,
        first_line,
        ends,
        len(table.columns),
        header.fields if header and named_ends(header.fields) else None,
        doubts_comments=comments is None,
        numeric=numeric,
    )


def only_weights_follow(body: list[Row]) -> bool:
    """Whether all that follows the second field is clearly a weight or a time, and no id."""
    further = Column([field for row in body for field in row.fields[2:] if field])
    return further.kind in ("decimals", "times", "Unix times")
