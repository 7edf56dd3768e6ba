"""Rows that each hold a node, and then its neighbours."""

from collections.abc import Iterator

from pplpd.readers.parse.batches import Batch, spread
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import Row
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.rows import uneven_rows
from pplpd.readers.source.source import Block


def read(blocks: Iterator[Block], description: Description, faults: Faults) -> Iterator[Batch]:
    return spread(_nodes(uneven_rows(blocks, description, faults)))


def _nodes(rows: Iterator[Row]) -> Iterator[tuple[int, str, list[str]]]:
    """The first row shows whether a colon follows each node, as in `1: 2 3`."""
    colon = None
    for line, (node, *neighbours), _ in rows:
        if colon is None:
            colon = ":" * node.endswith(":")
        yield line, node.removesuffix(colon), neighbours
