"""Describing a list with one id in each line, and telling it from a table."""

import re
from dataclasses import replace

from pplpd.readers.detect import column_names
from pplpd.readers.detect.columns import Column
from pplpd.readers.detect.dialect import has_apostrophes, start_of
from pplpd.readers.detect.header import ROWS_FOR_ANY_WORDS, heads_an_index, names_only
from pplpd.readers.detect.request import Request, positions
from pplpd.readers.detect.sample import take_sample
from pplpd.readers.parse.description import Description, Note
from pplpd.readers.parse.dialect import Row, WholeLines
from pplpd.readers.source.source import Text


def is_table(text: Text, request: Request, described: Description) -> bool:
    """Tell whether the ids are a column of a table.

    An id may hold commas, so text counts as a table only if its header or an option says so.
    """
    options = request.options
    if request.purpose == "protected":
        return False
    if described.has_cells:
        return any(len(row.fields) > 1 for row in take_sample(text, request, described).rows)
    if options.separator or (options.header is False and not request.columns):
        return bool(options.separator)
    lines = [line for line in text.source.head.split("\n") if line.strip()][options.title :][:3]
    tops = [[name.strip('" ') for name in re.split("[,;|\t]", line)] for line in lines]
    return any(
        len(names) > 1
        and (request.columns or options.where or request.names_ends(names) or names_only(names))
        for names in tops
    ) or heads_an_index(next(iter(tops), []), [Row(0, cells) for cells in tops[1:]])


def describe_id_list(text: Text, request: Request, described: Description) -> Description:
    options, is_protected = request.options, request.purpose == "protected"
    apostrophes = has_apostrophes(start_of(text.first), options)
    lines = WholeLines(comments=options.comments, apostrophes=apostrophes, verbatim=is_protected)
    sample = take_sample(text, request, described, lines)
    if not sample.rows:
        raise sample.source.empty("it holds no ids")
    top, *body = sample.rows
    has_header = options.header
    if wanted := request.columns and request.columns[0] != 1 and str(request.columns[0]):
        if not positions(wanted, top.fields):
            raise sample.source.error(f"it has one column, and no column {wanted}")
        has_header = True
    elif has_header is None and not is_protected:
        has_header = _heads_ids(top.fields[0], Column([*(row.fields[0] for row in body[:99])]))
        if has_header:
            note = Note(top.line, "was read as a header; if it is an id, use `header = false`")
            described = described.with_notes(note)
    dialect, name = sample.dialect, top.fields[0]
    if has_header and not described.has_cells and name.endswith((",", ";", "|")):
        # The header shows that the table has further columns, which are empty.
        dialect = replace(lines, ending=name.removeprefix(name.rstrip(",;|")))
    elif body and all(row.fields[0].endswith((",", ";", "|")) for row in sample.rows[:-1]):
        odd = "ends in a separator, like the lines below, and that counts as part of the id"
        described = described.with_notes(Note(top.line, odd, is_warning=True))
    is_verbatim = is_protected and not described.has_cells
    return replace(
        described,
        dialect=dialect,
        first_line=top.next_line if has_header else top.line,
        width=1 + is_verbatim,
        ends=(0, int(is_verbatim)),
    ).with_options(
        apostrophes=apostrophes,
        comments=options.comments,
        title=options.title or 0,
        header=bool(has_header),
        columns=options.columns,
    )


def _heads_ids(name: str, below: Column) -> bool:
    if not below.values:
        return column_names.names_a_node(name)
    if name in below.values:
        return False
    if not column_names.is_column_name(name):
        is_long = len(below.values) >= ROWS_FOR_ANY_WORDS
        return is_long and name.isalpha() and all(map(str.isdecimal, below.values))
    return below.kind != "text" or column_names.names_ids(name) or column_names.names_a_list(name)
