"""Matrix Market's coordinate form: a line of sizes, then a line for each entry."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pplpd.readers.parse import edge_list
from pplpd.readers.parse.description import Description, MatrixSize
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.links import Batch
from pplpd.readers.source.source import Block


def read(blocks: Iterator[Block], description: Description, faults: Faults) -> Iterator[Batch]:
    size, found = description.size, 0
    assert size
    for batch in edge_list.read(blocks, description, faults):
        inside = _within(batch.in_arrow(), size, faults)
        found += len(inside.lines)
        yield inside
    if not found <= size.entries <= found + faults.count:
        fault = f"it announces {size.entries:,} entries, but holds {found:,}"
        raise faults.place.error(fault, size.line)


def _within(batch: Batch, size: MatrixSize, faults: Faults) -> Batch:
    inside = np.ones(len(batch.lines), bool)
    for end, allowed in ((batch.first, size.rows), (batch.second, size.columns)):
        is_index = pc.match_substring_regex(end, "^[0-9]{1,18}$")
        indices = pc.if_else(is_index, end, "-1").cast(pa.int64()).to_numpy()
        inside &= (allowed.start <= indices) & (indices < allowed.stop)
    if inside.all():
        return batch
    stated = f"{size.rows.stop - 1:,} by {size.columns.stop - 1:,}"
    line, count = batch.lines[int(inside.argmin())], int((~inside).sum())
    faults.add(line, f"an index lies outside the stated size, {stated}", count=count)
    lines = list(compress(batch.lines, inside))
    return Batch(lines, batch.first.filter(inside), batch.second.filter(inside))
