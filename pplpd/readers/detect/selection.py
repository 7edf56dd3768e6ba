"""Which rows of a table are read, and whether a column says that some of them are no links."""

from collections.abc import Collection
from dataclasses import replace

from pplpd.readers.detect.column_names import words
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.table import Table
from pplpd.readers.limits import SAMPLE_ROWS
from pplpd.readers.parse.description import Description, Selection, doubt

_YES = frozenset(["1", "1.0", "+1", "true", "t", "yes", "positive", "pos"])
_NO = frozenset(["0", "0.0", "-1", "-1.0", "false", "f", "no", "negative", "neg"])


def describe_selection(
    table: Table, partition: Collection[str] | None, request: Request, described: Description
) -> Description:
    """`partition` has the columns in the part's path, by which whole parts are chosen."""
    (column, value), first = request.where, request.first_part
    described = described.with_options(where=request.options.where)
    if column and column not in (partition or ()):
        if first and first.selection and not table.names:
            return replace(described, selection=first.selection)
        return replace(described, selection=Selection(table.find(column, "where"), value))
    if request.options.where is not None or not request.is_for_graph:
        return described
    for column in range(len(table.columns)):
        if column not in described.ends and (yes := _mark_of_links(table, column)):
            title = table.title(column)
            text = (
                f"may mark in column {title} which rows are links, but all were read as links; "
                f'set `where` to "{title}={yes}" to read only those, or to "" to keep all'
            )
            return described.with_options(where="").with_notes(doubt(None, text))
    return described


def _mark_of_links(table: Table, column: int) -> str | None:
    """Return how the column spells yes, if it holds only yes and no."""
    cells = table.columns[column]
    yes, no = ([v for v in cells.distinct if v.lower() in marks] for marks in (_YES, _NO))
    if len(yes) > 1 or len(no) > 1 or len(yes + no) != len(cells.distinct):
        return None
    # Labelled pairs are often sorted, so a long file may show only one label at its start.
    is_label = any("label" in words(name) for name in table.names[column : column + 1])
    if (yes and no) or (is_label and 2 * len(cells.values) > SAMPLE_ROWS):
        return yes[0] if yes else "1"
    return None
