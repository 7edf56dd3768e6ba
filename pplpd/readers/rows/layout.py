"""How a delimited file is laid out, and reading it row by row.

This is the definition of what such a file means. `fast_path` only gets there faster.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pplpd.readers.batches import BadRows, Batch, Pair, batched
from pplpd.readers.bytes.place import Place
from pplpd.readers.bytes.source import Block
from pplpd.readers.ends.column_names import Ends, is_column_name, named_ends
from pplpd.readers.ends.columns import Column, columns_of
from pplpd.readers.ends.table import Table
from pplpd.readers.rows.dialect import COMMENT_MARKS, Dialect, Row
from pplpd.readers.rows.header_row import Heading
from pplpd.readers.rows.sample import Sample, usual_width

MAX_COLUMNS = 4096
BROKEN_QUOTES = "a quote is not closed, or text follows it (within quotes, write a quote twice)"

_MARKED_ID = re.compile(rf"[{COMMENT_MARKS}][^\s{COMMENT_MARKS}]")


@dataclass(frozen=True)
class Layout:
    """Where the links stand in delimited text."""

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
    # Whether the second end is a list, and so may be empty.
    lists: bool = False

    def batches(self, sample: Sample, bad: BadRows, *, in_bulk: bool = True) -> Iterator[Batch]:
        """All the rows. Without `in_bulk`, Arrow is neither used nor imported."""
        if in_bulk:
            from pplpd.readers.rows.fast_path import parse_plain

        blocks = sample.blocks_from(self.first_line)
        for block in blocks:
            if in_bulk and (batch := parse_plain(block, self)):
                yield batch
            elif block.data.strip(b" \t\n"):
                yield from batched(self.pairs(block, blocks, bad))

    def pairs(self, block: Block, following: Iterator[Block], bad: BadRows) -> Iterator[Pair]:
        first, second = self.ends
        for row in self.dialect.rows(block, following):
            line, fields, marked = row
            if marked:
                if self.doubts_comments and not (
                    self.numeric and _is_comment_among_numbers(fields)
                ):
                    check_comment(bad.place, row, self.width)
            elif fields == self.header:
                continue
            elif not fields:
                bad.add(line, BROKEN_QUOTES)
            elif first >= len(fields) or not fields[first]:
                bad.add(line, "the id is missing", end=0)
            elif second >= len(fields) or not fields[second]:
                if self.lists:
                    yield line, fields[first], ""
                else:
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


def could_be_link(comment: Row, width: int) -> bool:
    return 2 <= len(comment.fields) == width and bool(_MARKED_ID.match(comment.fields[0]))


def check_comment(source: Place, row: Row, width: int) -> None:
    if could_be_link(row, width):
        raise source.unclear(
            f"this could be a comment, or a row whose first id begins with {row.fields[0][0]}",
            "set `comments` to true or false",
            row.line,
        )


def check_width(source: Place, width: int) -> None:
    if width > MAX_COLUMNS:
        raise source.error(f"it has more than {MAX_COLUMNS} columns, which is the limit")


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
    check_width(sample.source, width)
    columns = columns_of([row.fields for row in body], width)
    return Table(sample.source, header.fields if header else None, columns, has_layouts=True)


def lay_out(
    sample: Sample,
    heading: Heading,
    table: Table,
    ends: Ends,
    *,
    comments: bool | None,
    lists: bool,
) -> Layout:
    header = heading.header
    numeric = all(table.columns[end].kind == "whole numbers" for end in ends)
    first_line = header.line + 1 if header else sample.first.first_line
    # Remarks such as `#nodes 34` often open a file of numbers.
    if numeric and heading.body:
        first_line = heading.body[0].line
    names = header.fields if header else []
    is_no_link = names and (
        numeric
        or named_ends(names)
        or (header and header.line == sample.underlined)
        or all(is_column_name(name) for name in names if name)
    )
    return Layout(
        sample.dialect,
        first_line,
        ends,
        len(table.columns),
        names if is_no_link else None,
        doubts_comments=comments is None,
        numeric=numeric,
        lists=lists,
    )


def only_weights_follow(body: list[Row]) -> bool:
    """Whether all that follows the second field is clearly a weight or a time, and no id."""
    further = Column([field for row in body for field in row.fields[2:] if field])
    return further.kind in ("decimals", "times", "Unix times")
