"""A table with one link in each row, or with a node and a list of its neighbours.

This is the definition of what such a file means. `fast_path` only gets there faster.
"""

from collections.abc import Iterator

from pplpd.readers.parse.cell_lists import split_lists
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import BROKEN_QUOTES, check_comment
from pplpd.readers.parse.faults import MISSING_ID, Faults
from pplpd.readers.parse.links import Batch, Pair, batched
from pplpd.readers.source.source import Block

# Splitting a smaller block takes less time than importing Arrow.
FAST_PATH_BYTES = 2**16


def read(blocks: Iterator[Block], description: Description, faults: Faults) -> Iterator[Batch]:
    return split_lists(_batches(blocks, description, faults), description)


def _batches(blocks: Iterator[Block], description: Description, faults: Faults) -> Iterator[Batch]:
    for block in blocks:
        if len(block.data) > FAST_PATH_BYTES:
            from pplpd.readers.parse.fast_path import parse_plain

            if batch := parse_plain(block, description):
                yield batch
                continue
        yield from batched(pairs(block, blocks, description, faults))


def pairs(
    block: Block, following: Iterator[Block], description: Description, faults: Faults
) -> Iterator[Pair]:
    dialect, width, (first, second) = description.dialect, description.width, description.ends
    header = list(description.names) if description.header_repeats else None
    for row in dialect.rows(block, following):
        line, fields, marked = row
        if fields and description.constants:
            fields = [*fields, *description.constants.values()]
        if marked:
            is_clear = description.numeric and _is_comment_among_numbers(fields)
            if dialect.comments is None and not is_clear:
                check_comment(faults.place, row, width)
        elif fields == header:
            continue
        elif not fields:
            faults.add(line, BROKEN_QUOTES)
        elif description.selection and _is_left_out(fields, description, *description.selection):
            continue
        elif first >= len(fields) or not fields[first]:
            if description.has_node_rows and len(fields) == width and not fields[second]:
                faults.add_node_row(line)
            else:
                faults.add(line, MISSING_ID, end=0)
        elif second >= len(fields) or not fields[second]:
            if description.has_lists:
                yield line, fields[first], ""
            else:
                faults.add(line, MISSING_ID, end=1)
        elif description.admits(len(fields)) or (width <= 2 and not any(fields[width:])):
            yield line, fields[first], fields[second]
        else:
            faults.add(
                line,
                f"{len(fields)} fields, where the table has {width} "
                f"(an id that holds a {dialect.separator} needs quotes)",
                links=max(len(fields) - width, 1),
            )


def _is_left_out(fields: list[str], description: Description, column: int, value: str) -> bool:
    """Tell whether `where` excludes a row. A short or shifted row stays, to be counted as bad."""
    is_cut = len(fields) <= max(description.ends) and not description.has_lists
    has_moved = any(fields[description.width :])
    return not (is_cut or has_moved) and "".join(fields[column : column + 1]) != value


def _is_comment_among_numbers(comment: list[str]) -> bool:
    """Tell whether a line that begins like a comment clearly is one, in a table of numbers.

    `#1,2` is a link that was commented out, and `#some,words` a remark. `#tag,2` could be a link.
    """
    return len(comment) < 2 or comment[0][1:].isdecimal() or not comment[1].isdecimal()
