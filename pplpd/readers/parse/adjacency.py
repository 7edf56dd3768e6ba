"""Formats that list each node's neighbours: adjacency lists, SIF and adjacency matrices."""

import re
from collections.abc import Iterator
from itertools import compress, islice

from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import BROKEN_QUOTES, Row, check_comment
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.links import Batch, batched, spread
from pplpd.readers.source.source import Block

NO_LINK = re.compile(r"(?i)[+-]?0*[.,]?0*(e[+-]?\d+)?|na|nan|n/a|null|false")
_LINK = re.compile(r"(?i)[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|true|x")


def read_adjacency_list(
    blocks: Iterator[Block], description: Description, faults: Faults
) -> Iterator[Batch]:
    """Parse rows that each hold a node, and then its neighbours."""
    return spread(_adjacency_rows(_uneven_rows(blocks, description, faults)))


def _adjacency_rows(rows: Iterator[Row]) -> Iterator[tuple[int, str, list[str]]]:
    # The first row shows whether a colon follows each node, as in `1: 2 3`.
    colon = None
    for line, (node, *neighbours), _ in rows:
        if colon is None:
            colon = ":" * node.endswith(":")
        yield line, node.removesuffix(colon), neighbours


def read_multiline(
    blocks: Iterator[Block], description: Description, faults: Faults
) -> Iterator[Batch]:
    """Parse networkx's multiline list: a node and its degree, then a line for each neighbour."""
    return spread(_multiline_rows(_uneven_rows(blocks, description, faults), faults))


def _multiline_rows(rows: Iterator[Row], faults: Faults) -> Iterator[tuple[int, str, list[str]]]:
    for line, fields, _ in rows:
        if not is_node_and_degree(fields):
            raise faults.place.error("expected a node and its number of neighbours", line)
        neighbours = [row.fields[0] for row in islice(rows, int(fields[1]))]
        if len(neighbours) < int(fields[1]):
            raise faults.place.error("the file ends before all this node's neighbours", line)
        yield line, fields[0], neighbours


def is_node_and_degree(fields: list[str]) -> bool:
    return len(fields) == 2 and fields[1].isdecimal() and len(fields[1]) < 10


def read_sif(blocks: Iterator[Block], description: Description, faults: Faults) -> Iterator[Batch]:
    """Parse Cytoscape's SIF: a node, a relation, and the nodes that it has that relation with."""
    return spread(_sif_rows(_uneven_rows(blocks, description, faults), faults))


def _sif_rows(rows: Iterator[Row], faults: Faults) -> Iterator[tuple[int, str, list[str]]]:
    for line, fields, _ in rows:
        if sum(map(bool, fields)) == 2:
            faults.add(line, "the relation has no node after it")
        else:
            yield line, fields[0], fields[2:]


def is_cell(value: str) -> bool:
    return bool(NO_LINK.fullmatch(value) or _LINK.fullmatch(value))


def read_matrix(
    blocks: Iterator[Block], description: Description, faults: Faults
) -> Iterator[Batch]:
    """Parse a matrix. A cell that is neither empty nor zero links its row with its column."""
    yield from spread(_matrix_rows(_uneven_rows(blocks, description, faults), description, faults))
    top = max(description.first_line - 1, 1)
    yield from batched(((top, name, name) for name in description.names), links=False)


def _matrix_rows(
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
        # In a lower triangular matrix, a row may end at the diagonal or just before it.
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


def _uneven_rows(
    blocks: Iterator[Block], description: Description, faults: Faults
) -> Iterator[Row]:
    """Yield rows of any length. Skip the comments, and count a row with broken quotes as bad."""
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
