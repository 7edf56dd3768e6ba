"""Rows that each hold a node, and then its neighbours."""

from collections.abc import Iterator

from pplpd.readers.batches import Batch, spread
from pplpd.readers.ends.cell_lists import likeliest_style
from pplpd.readers.ends.columns import Column, columns_of
from pplpd.readers.formats import edge_list
from pplpd.readers.reading import Reading
from pplpd.readers.rows.header_row import names_only
from pplpd.readers.rows.layout import only_weights_follow
from pplpd.readers.rows.sample import Sample


def fits(sample: Sample, *, named: bool) -> bool:
    if only_weights_follow(sample.rows):
        return False
    if named or _has_colons(sample):
        return True
    rows = [row.fields for row in sample.rows]
    rows = rows[1:] if names_only(rows[0]) else rows
    heads = {row[0] for row in rows}
    fields = {field for row in rows for field in row if field}
    one_row_each = len(heads) == len(rows) and len({len(row) for row in rows}) > 2
    return one_row_each and (fields == heads or all(map(str.isdecimal, fields)))


def read(reading: Reading) -> Iterator[Batch]:
    sample = reading.sample
    if reading.columns not in ((), (1, 2)) or (reading.settings.format and _has_lists(sample)):
        return edge_list.read(reading)
    return spread(_rows(reading, _header_line(reading)))


def _header_line(reading: Reading) -> int:
    (line, names, _), *body = reading.sample.rows
    has_header = reading.settings.header
    if has_header is None:
        has_header = names_only(names) and not any({*names} & {*row.fields} - {""} for row in body)
    return line if has_header else 0


def _rows(reading: Reading, header_line: int) -> Iterator[tuple[int, str, list[str]]]:
    colon = ":" if _has_colons(reading.sample) else ""
    for line, fields, _ in reading.uneven_rows():
        if line != header_line:
            yield line, fields[0].removesuffix(colon), fields[1:]


def _has_colons(sample: Sample) -> bool:
    """As in `1: 2 3`."""
    return all(row.fields[0].endswith(":") for row in sample.rows if row.fields)


def _has_lists(sample: Sample) -> bool:
    """Whether the neighbours all stand in the second field."""
    nodes, cells, more = columns_of([row.fields for row in sample.rows], 3)
    separator = likeliest_style(cells).separator

    def has_separator(column: Column) -> bool:
        return any(separator in value for value in column.values)

    return not more.values and has_separator(cells) and not has_separator(Column(nodes.values[1:]))
