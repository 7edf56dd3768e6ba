"""A table with one link in each row, or with a node and a list of its neighbours."""

from collections.abc import Iterator

from pplpd.readers.batches import Batch
from pplpd.readers.bytes.place import UnclearError
from pplpd.readers.ends.column_names import named_ends
from pplpd.readers.ends.table import Table
from pplpd.readers.reading import Reading
from pplpd.readers.rows.dialect import Row
from pplpd.readers.rows.header_row import (
    Heading,
    find_heading,
    find_named_heading,
    looks_like_header,
    names_only,
)
from pplpd.readers.rows.layout import lay_out, only_weights_follow, table_of
from pplpd.readers.rows.sample import Sample, with_constants


def read(reading: Reading) -> Iterator[Batch]:
    settings, report, source = reading.settings, reading.report, reading.source
    sample = _with_partition(reading, reading.filled_sample())
    heading = _heading(reading, sample)
    if not heading.body:
        raise source.empty("it holds only a header, and no links")
    table = _table(reading, sample, heading)
    if heading.header and (titles := sum(r.line < heading.header.line for r in sample.rows)):
        reading.note(None, f"has {titles} line(s) above the header, passed over as a title")
    is_first = not reading.first_table
    try:
        ends = reading.choose_ends(table)
    except UnclearError as error:
        error.first_row = "" if heading.header else sample.text_of(heading.body[0])
        raise
    if is_first:
        report.header = heading.header is not None
        if settings.header is None and not _named_columns(reading):
            _note_doubts(reading, sample, heading)
    layout = lay_out(
        sample, heading, table, ends, comments=settings.comments, lists=bool(reading.list_style)
    )
    return reading.links_of(layout.batches(sample, reading.bad, in_bulk=reading.is_graph))


def _with_partition(reading: Reading, sample: Sample) -> Sample:
    """Put back an end of the links that stands in the name of the part's folder."""
    top = sample.rows[0]
    if not (constants := reading.partition_ends(top.fields)):
        return sample
    if not all(name.isidentifier() for name in top.fields):
        raise reading.source.unclear(
            "the name of its folder seems to hold an end of the links, but it has no header",
            "export it with one; or, if the file holds both ends, choose them with `columns`",
        )
    reading.sample = with_constants(sample, constants)
    return reading.sample


def _named_columns(reading: Reading) -> list[str]:
    return [column for column in reading.columns if isinstance(column, str)]


def _heading(reading: Reading, sample: Sample) -> Heading:
    if reading.settings.header is False:
        return Heading(None, sample.rows)
    if first := reading.first_table:
        # A later part may be too short to judge by.
        known = {*(first.names or [])} - {""}

        def is_header(names: list[str], body: list[Row]) -> bool:
            is_other = bool(known) and names_only(names) and looks_like_header(names, body)
            return {*names} - {""} == known or bool(named_ends(names)) or is_other

        return find_heading(sample, is_header)
    if names := _named_columns(reading):
        heading = find_named_heading(sample, names)
        if heading.header:
            return heading
    return reading.find_heading(sample)


def _table(reading: Reading, sample: Sample, heading: Heading) -> Table:
    chosen = reading.settings.format
    by_position = any(isinstance(column, int) for column in reading.columns)
    table = table_of(sample, heading, ragged=by_position or chosen == "edgelist")
    if heading.header:
        return table
    if len(heading.body[0].fields) == 1 and not (reading.list_style or table.holds_lists((0, 1))):
        _refuse_lone_field(reading, heading.body)
    if not (reading.columns or chosen) and (reading.is_graph or _has_further_ends(heading.body)):
        _refuse_ragged(sample, len(table.columns))
    return table


def _note_doubts(reading: Reading, sample: Sample, heading: Heading) -> None:
    header, body = heading
    if not header:
        if reading.could_be_header(body[0].fields, body[1:]):
            reading.note(body[0].line, reading.if_header)
        return
    values = {field for row in body if row.fields != header.fields for field in row.fields if field}
    is_sure = header.marked or header.line == sample.underlined
    if not (is_sure or (reading.names_ends(header.fields) and values.isdisjoint(header.fields))):
        reading.note(header.line, reading.if_no_header)


def _refuse_lone_field(reading: Reading, rows: list[Row]) -> None:
    """A first row with one field has likelier causes than a missing end."""
    if all(len(row.fields) == 1 for row in rows):
        remedy = "separate the columns by commas, tabs, semicolons, pipes or spaces"
    elif not reading.settings.skip_bad_rows:
        remedy = "if the line is a title, put # in front of it"
    else:
        return
    raise reading.source.error(f"the second id is missing; {remedy}", rows[0].line)


def _has_further_ends(rows: list[Row]) -> bool:
    """Pairs may be followed by a remark, but not by more ids."""
    ends = {field for row in rows for field in row.fields[:2]}
    return any(len(row.fields) > 2 and ends.issuperset(row.fields[2:]) for row in rows)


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
