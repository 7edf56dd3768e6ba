"""Choosing the columns and the rows of a table that are read.

The options decide first, then the first part of a folder, and only then a guess.
"""

from collections.abc import Collection
from dataclasses import replace

from pplpd.model.graph_settings import ListSeparator
from pplpd.readers.detect import cell_lists, column_names
from pplpd.readers.detect.column_names import words
from pplpd.readers.detect.columns import Table
from pplpd.readers.detect.likely_ends import likely_ends, notes_on_ends
from pplpd.readers.detect.request import Request
from pplpd.readers.limits import SAMPLE_ROWS
from pplpd.readers.parse.description import Description, Ends, Note, Selection, doubt
from pplpd.readers.source.source import Source

_UNLIKE = "its columns are not those of the parts before it; keep one table in a folder or archive"

_YES = frozenset(["1", "1.0", "+1", "true", "t", "yes", "positive", "pos"])
_NO = frozenset(["0", "0.0", "-1", "-1.0", "false", "f", "no", "negative", "neg"])


def describe_ends(table: Table, request: Request, described: Description) -> Description:
    """Add the two ends, and whether the second is a list."""
    table.source.check_width(len(table.columns))
    names = table.names
    described = replace(described, names=(*names,), width=len(table.columns))
    if first := request.first_part:
        if first.names and not names:
            lack = "lacks the header of the first part; check that it holds links too"
            described = described.with_notes(doubt(None, lack))
        described = described.with_options(columns=first.options.columns, lists=first.options.lists)
        return replace(described, ends=_ends_as_before(table, first))

    ends = _column_of_ids(table, request) if request.is_for_ids else _two_ends(table, request)
    titles, lists = table.titles(ends), _list_separator(table, ends, request)
    columns = (*dict.fromkeys(titles),)
    described = replace(described, ends=ends).with_options(columns=columns, lists=lists)
    if not (request.is_for_ids or request.columns or request.names_x_and_y(names)):
        described = described.with_notes(*notes_on_ends(table, ends))
    if lists != "none" and not (request.options.lists or request.options.format == "adjlist"):
        text = f"was read as having lists of ids in column {titles[1]}; set `lists` to {lists} if "
        is_doubt = cell_lists.may_be_ids(table.columns[ends[0]], table.columns[ends[1]], lists)
        note = Note(None, f"{text}so, and to none if each cell is one id", is_doubt)
        described = described.with_notes(note)
    return with_kinds(described, *titles)


def with_kinds(described: Description, first: str | int, second: str | int) -> Description:
    """Add what the names of the two columns say about whether they hold two kinds of node."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return described
    return replace(
        described,
        two_kinds=column_names.are_two_kinds(first, second),
        perhaps_two_kinds=not (described.has_lists or column_names.are_one_kind(first, second)),
        names_two_kinds=column_names.name_two_kinds(first, second),
    )


def partition_ends(names: list[str], source: Source, request: Request) -> dict[str, str]:
    """Return the `key=value` columns in a part's path that are ends, and not dates or the like."""
    partition = source.partition or {}
    keys = [key for key in partition if key not in names]
    if request.columns:
        keys = [key for key in keys if key in request.columns]
    elif request.names_ends(names):
        keys = []
    elif len(names) > 1:
        keys = [key for key in keys if column_names.names_an_end(key)]
        keys = keys if sum(map(column_names.names_an_end, names)) < 2 else []
    return {key: partition[key] for key in keys}


def _ends_as_before(table: Table, first: Description) -> Ends:
    if (*table.names,) == first.names != () or (
        not table.names and len(table.columns) == first.width
    ):
        return first.ends
    wanted = [first.names[end] for end in first.ends if end < len(first.names)]
    if table.names and len(wanted) == 2 and all(table.names.count(name) == 1 for name in wanted):
        return table.names.index(wanted[0]), table.names.index(wanted[1])
    raise table.source.error(_UNLIKE)


def _list_separator(table: Table, ends: Ends, request: Request) -> ListSeparator:
    chosen = request.options.format
    if request.options.lists:
        return request.options.lists
    may_be = chosen not in ("csv", "tsv", "edgelist") and ends[0] != ends[1]
    nodes, cells = (table.columns[end] for end in ends)
    name = "".join(table.names[ends[1] :][:1])
    if chosen == "adjlist" or (may_be and cell_lists.are_lists(nodes, cells, name)):
        return cell_lists.likeliest_separator(cells)
    return "none"


def _two_ends(table: Table, request: Request) -> Ends:
    if len(table.columns) < 2:
        raise table.source.error("it has one column, and a link has two ends")
    if request.columns:
        first, second = map(table.find, request.columns)
        if first == second:
            raise table.unclear("`columns` names one column twice")
        return first, second
    if not request.is_for_graph:
        if not table.names and len(table.columns) == 2:
            return 0, 1
        if ends := column_names.x_and_y(table.names):
            return ends
    return likely_ends(table)


def _column_of_ids(table: Table, request: Request) -> Ends:
    names = table.names
    if request.columns:
        found = [table.find(request.columns[0])]
    elif len(table.columns) == 1 or request.purpose == "protected":
        found = [*range(len(table.columns))]
    elif len(names) == 2 and not names[0]:
        found = [1]
    elif "status" in names and (pair := column_names.x_and_y(names)):
        # These are our own results.
        found = [pair[1]]
    else:
        nodes = [column for column, name in enumerate(names) if column_names.names_a_node(name)]
        found = [column for column in nodes if column_names.names_ids(names[column])] or nodes
    if len(found) != 1:
        raise table.unclear("a list of ids has one column", "choose it with `columns`")
    return found[0], found[0]


def describe_selection(
    table: Table, partition: Collection[str] | None, request: Request, described: Description
) -> Description:
    """Add the rows that `where` selects. Without it, warn if a column seems to mark non-links.

    `partition` has the columns in the part's path. A `where` on those selects whole parts instead.
    """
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
