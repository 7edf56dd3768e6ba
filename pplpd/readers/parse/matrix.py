"""An adjacency matrix. A cell that is neither empty nor zero links its row with its column."""

import re
from collections.abc import Iterator
from itertools import compress

from pplpd.readers.parse.batches import Batch, batched, spread
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import Row
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.rows import uneven_rows
from pplpd.readers.source.source import Block

NO_LINK = re.compile(r"(?i)[+-]?0*[.,]?0*(e[+-]?\d+)?|na|nan|n/a|null|false")
_LINK = re.compile(r"(?i)[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|true|x")


def is_cell(value: str) -> bool:
    return bool(NO_LINK.fullmatch(value) or _LINK.fullmatch(value))


def read(blocks: Iterator[Block], description: Description, faults: Faults) -> Iterator[Batch]:
    yield from spread(_nodes(uneven_rows(blocks, description, faults), description, faults))
    top = max(description.first_line - 1, 1)
    yield from batched(((top, name, name) for name in description.names), links=False)


def _nodes(
    rows: Iterator[Row], description: Description, faults: Faults
) -> Iterator[tuple[int, str, list[str]]]:
    names, has_row_names = description.names, description.options.row_names
    heads: list[str] = []
    for line, fields, _ in rows:
        if not has_row_names and len(heads) == len(names):
            raise faults.place.error("the matrix has more rows than columns", line)
        head, *cells = fields if has_row_names else [names[len(heads)], *fields]
        heads.append(head)
        values = {*cells}
        # A triangle has its diagonal at the end of each row.
        is_triangle = head in names[max(len(cells) - 1, 0) : len(cells) + 1]
        if any(cells[len(names) :]) or (len(cells) < len(names) and not is_triangle):
            faults.add(line, f"{len(cells)} cells, where the matrix has {len(names)}")
        elif not all(map(is_cell, values)):
            faults.add(line, "a cell of the matrix is not a number")
        else:
            links = {value for value in values if not NO_LINK.fullmatch(value)}
            yield line, head, [*compress(names, (cell in links for cell in cells))]
    if len(heads) < len(names) and (*heads,) == names[: len(heads)]:
        shortfall = f"has rows for only {len(heads):,} of its {len(names):,} columns"
        faults.warn(None, f"{shortfall}, so it may be cut short")
