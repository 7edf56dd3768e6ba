"""Cytoscape's SIF: a node, a relation, and then the nodes that it has that relation with."""

from collections.abc import Iterator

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
        if sum(map(bool, fields)) == 2:
            faults.add(line, "the relation has no node after it")
        else:
            yield line, fields[0], fields[2:]
