"""Delimited text with one link in each row."""

from collections.abc import Iterator

from pplpd.readers.batches import Batch
from pplpd.readers.ends.column_names import named_ends, numbered_ends
from pplpd.readers.reading import Reading
from pplpd.readers.rows.dialect import Row
from pplpd.readers.rows.fast_path import read_batches
from pplpd.readers.rows.header_row import (
    Heading,
    find_heading,
    find_named_heading,
    looks_like_header,
)
from pplpd.readers.rows.layout import (
    lay_out,
    only_weights_follow,
    table_of,
)
from pplpd.readers.rows.sample import Sample


def read_edge_list(reading: Reading, sample: Sample) -> Iterator[Batch]:
    settings, report, source = reading.settings, reading.report, reading.source
    heading = _heading(reading, sample)
    if not heading.body:
        raise source.error("it holds only a header, and no links")
    if not heading.header and len(heading.body[0].fields) == 1:
        _refuse_lone_field(reading, heading.body)
    by_position = any(isinstance(column, int) for column in settings.columns or ())
    table = table_of(sample, heading, ragged=by_position or settings.format == "edgelist")
    if not (heading.header or settings.columns or settings.format):
        _refuse_ragged(sample, len(table.columns))
    ends = reading.choose_ends(table)

    report.header = heading.header is not None
    if heading.header and (titles := sum(r.line < heading.header.line for r in sample.rows)):
        report.notes.append(f"{titles} line(s) above the header were passed over as a title")
    if settings.header is None and not _named_columns(reading):
        report.notes.extend(_header_doubts(heading))
    layout = lay_out(sample, heading, table, ends, comments=settings.comments)
    return read_batches(sample, layout, reading.bad)


def _named_columns(reading: Reading) -> list[str]:
    return [column for column in reading.settings.columns or () if isinstance(column, str)]


def _heading(reading: Reading, sample: Sample) -> Heading:
    if reading.settings.header is False:
        return Heading(None, sample.rows)
    if names := _named_columns(reading):
        heading = find_named_heading(sample, names)
        if heading.header:
            return heading
    return find_heading(sample, looks_like_header, required=bool(reading.settings.header))


def _header_doubts(heading: Heading) -> Iterator[str]:
    header, body = heading
    if not header:
        if numbered_ends(body[0].fields):
            yield f"line {body[0].line} was read as a link; if it is a header, set `header` to true"
        return
    values = {field for row in body if row.fields != header.fields for field in row.fields if field}
    if not (header.marked or (named_ends(header.fields) and values.isdisjoint(header.fields))):
        yield f"line {header.line} was read as a header; if it is a link, set `header` to false"


def _refuse_lone_field(reading: Reading, rows: list[Row]) -> None:
    """A first row with one field has likelier causes than a missing end."""
    if all(len(row.fields) == 1 for row in rows):
        remedy = "separate the columns by commas, tabs, semicolons, pipes or spaces"
    elif not reading.settings.skip_bad_rows:
        remedy = "if the line is a title, put # in front of it"
    else:
        return
    raise reading.source.error(f"the second id is missing; {remedy}", rows[0].line)


def _refuse_ragged(sample: Sample, width: int) -> None:
    """With no header to go by, uneven rows have too many readings to pick one."""
    uneven = [row for row in sample.rows if 1 < len(row.fields) != width]
    if uneven and 5 * len(uneven) > len(sample.rows) and not only_weights_follow(sample.rows):
        raise sample.source.unclear(
            f"{len(uneven[0].fields)} fields, where other rows have {width}",
            f"quote ids that hold a {sample.dialect.separator}, choose two `columns`, "
            "or set `format` to adjlist",
            uneven[0].line,
        )
