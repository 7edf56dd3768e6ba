"""Describing a table with one link in each row: its header, its width and its two ends."""

from dataclasses import replace

from pplpd.model.graph_settings import MAX_COLUMNS
from pplpd.readers.detect.column_names import is_column_name, named_ends, names_a_node
from pplpd.readers.detect.columns import Column, Table, columns_of
from pplpd.readers.detect.dialect import usual_width
from pplpd.readers.detect.header import Heading, find_heading, looks_like_header, note_on_header
from pplpd.readers.detect.likely_ends import TRANSPOSED
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.sample import Sample
from pplpd.readers.detect.selection import describe_ends, describe_selection, partition_ends
from pplpd.readers.parse.description import Description, Note
from pplpd.readers.parse.dialect import Row
from pplpd.readers.source.source import UnclearError


def describe_edge_list(sample: Sample, request: Request, described: Description) -> Description:
    if constants := partition_ends(sample.rows[0].fields, sample.source, request):
        sample = _with_constants(sample, constants)
    header, body, has_row_names = heading = find_heading(sample, request)
    if not body:
        raise sample.source.empty("it holds only a header, and no links")
    table = _table(sample, request, heading)
    if request.options.header is None and not (request.named_columns or request.first_part):
        note = note_on_header(sample, request, heading)
        described = described.with_notes(*filter(None, [note]))
        table = replace(table, names_may_be_ids=bool(note and note.is_warning))
    elif header and not request.names_ends(header.fields) and request.named_columns:
        # The options promise a header, but the export may have lost it.
        table = replace(table, names_may_be_ids=not looks_like_header(header.fields, body))
    try:
        described = describe_ends(table, request, replace(described, constants=constants))
        described = describe_selection(table, sample.source.partition, request, described)
    except UnclearError as error:
        if table.names_may_be_ids or not header:
            error.first_row = sample.text_of((header or body[0]).line)
        raise

    title = sum(row.line < header.line for row in sample.rows) if header else 0
    if title:
        above = f"has {title} line(s) above the header, passed over as a title"
        described = described.with_notes(Note(None, above))
    numeric = all(table.columns[end].kind == "whole numbers" for end in described.ends)
    others = [name for column, name in enumerate(described.names) if column not in described.ends]
    header_is_comment, titles = header and header.marked, described.options.columns or ()
    first_line = header.next_line if header else sample.first_line
    return replace(
        described,
        # Remarks such as `#nodes 34` often open a file of numbers.
        first_line=body[0].line if numeric else first_line,
        numeric=numeric,
        has_node_rows=request.is_for_graph and any(map(names_a_node, others)),
        header_repeats=bool(header and (numeric or _is_no_link(sample, header))),
    ).with_options(
        title=request.options.title or title,
        # With `header` set, a header in a comment is found again only if `columns` has its names.
        header=bool(header) and (not header_is_comment or all(isinstance(c, str) for c in titles)),
        row_names=has_row_names,
        width=described.width,
    )


def only_weights_follow(body: list[Row]) -> bool:
    """Tell whether all that follows the second field is clearly a weight or a time, and no id."""
    further = Column([field for row in body for field in row.fields[2:] if field])
    return further.kind in ("decimals", "times", "Unix times")


def _with_constants(sample: Sample, constants: dict[str, str]) -> Sample:
    """Add a column for each end of the links that the part's path gives as `key=value`."""
    top, *body = sample.rows
    if not all(name.isidentifier() for name in top.fields):
        raise sample.source.unclear(
            "the name of its folder seems to hold an end of the links, but it has no header",
            "export it with one; or, if the file holds both ends, choose them with `columns`",
        )
    body = [Row(line, [*fields, *constants.values()]) for line, fields, _ in body]
    return replace(sample, rows=[Row(top.line, [*top.fields, *constants]), *body])


def _table(sample: Sample, request: Request, heading: Heading) -> Table:
    (header, body, _), options = heading, request.options
    width = options.width or _width(heading, request)
    if header and len(header.fields) > width:
        fault = f"the header has {len(header.fields)} columns, but `width` is {width}"
        raise sample.source.error(fault, header.line)
    if width > MAX_COLUMNS and len(body) <= 3:
        raise sample.source.error(TRANSPOSED)
    sample.source.check_width(width)
    columns = columns_of([row.fields for row in body], width)
    table = Table(sample.source, header.fields if header else [], columns, has_layouts=True)
    if header or options.width:
        return table
    if all(len(row.fields) == 1 for row in body) and not request.first_part:
        remedy = "separate the columns by commas, tabs, semicolons, pipes or spaces"
        raise sample.source.error(f"the second id is missing; {remedy}", body[0].line)
    if not (request.columns or options.format) and (request.is_for_graph or _has_more_ends(body)):
        _refuse_ragged(sample, width)
    return table


def _width(heading: Heading, request: Request) -> int:
    header, body, _ = heading
    # With these options, the holder vouches for rows of unusual width.
    by_position = any(isinstance(column, int) for column in request.columns)
    is_ragged = by_position or request.options.format == "edgelist"
    width = usual_width(body)
    if header:
        named = len(header.fields)
        unnamed_are_empty = not any(any(r.fields[named:]) for r in body if len(r.fields) == width)
        return max(named, width) if is_ragged or unnamed_are_empty else named
    if is_ragged or only_weights_follow(body):
        return max(2, *(len(row.fields) for row in body))
    return width


def _is_no_link(sample: Sample, header: Row) -> bool:
    is_usual = all(is_column_name(name) for name in header.fields if name)
    return is_usual or header.line == sample.underlined or bool(named_ends(header.fields))


def _has_more_ends(rows: list[Row]) -> bool:
    """Tell whether a row has further ids after its pair. A remark there would be harmless."""
    ends = {field for row in rows for field in row.fields[:2]}
    return any(len(row.fields) > 2 and ends.issuperset(row.fields[2:]) for row in rows)


def _refuse_ragged(sample: Sample, width: int) -> None:
    """Refuse a table with many uneven rows. Without a header, it has too many readings."""
    uneven = [row for row in sample.rows if 1 < len(row.fields) != width]
    if uneven and 5 * len(uneven) > len(sample.rows) and not only_weights_follow(sample.rows):
        raise sample.source.unclear(
            f"{len(uneven[0].fields)} fields, where other rows have {width}",
            f"if ids hold a {sample.dialect.separator}, quote them; if each row is a node and its "
            "neighbours, set `format` to adjlist; if it is one link, choose two `columns`",
            uneven[0].line,
        )
