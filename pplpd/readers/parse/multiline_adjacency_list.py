"""networkx's other adjacency list: a node and its degree, then a line for each neighbour."""

from collections.abc import Iterator
from itertools import islice

from pplpd.readers.parse.batches import Batch, spread
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import Row
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.rows import uneven_rows
from pplpd.readers.source.source import Block


def read(blocks: Iterator[Block], description: Description, faults: Faults) -> Iterator[Batch]:
    return spread(_nodes(uneven_rows(blocks, description, faults), faults))


def _nodes(rows: Iterator[Row], faults: Faults) -> Iterator[tuple[int, str, list[str]]]:
    for line, fields, _ in rows:
        if not is_node_and_degree(fields):
            raise faults.place.error("expected a node and its number of neighbours", line)
        neighbours = [row.fields[0] for row in islice(rows, int(fields[1]))]
        if len(neighbours) < int(fields[1]):
            raise faults.place.error("the file ends before all this node's neighbours", line)
        yield line, fields[0], neighbours


def is_node_and_degree(fields: list[str]) -> bool:
    return len(fields) == 2 and fields[1].isdecimal() and len(fields[1]) < 10
