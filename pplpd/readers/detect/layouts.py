"""What the rows of a text mean: one link each, a node and its neighbours, or a matrix."""

import re
from dataclasses import replace
from pathlib import Path

from pplpd.model.graph_settings import Format, Separator
from pplpd.readers.detect.cell_lists import likeliest_separator
from pplpd.readers.detect.column_names import name_two_kinds, named_ends
from pplpd.readers.detect.columns import Column, columns_of, is_word
from pplpd.readers.detect.dialect import is_multiline, usual_width
from pplpd.readers.detect.edge_list import describe_edge_list, only_weights_follow
from pplpd.readers.detect.header import looks_like_header, names_only
from pplpd.readers.detect.id_lists import describe_id_list, is_table
from pplpd.readers.detect.matrix import describe_matrix, is_matrix
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.sample import Sample, take_sample
from pplpd.readers.limits import MAX_TITLE_ROWS
from pplpd.readers.parse.cell_lists import MARKS
from pplpd.readers.parse.description import Description, MatrixSize, Note
from pplpd.readers.parse.dialect import check_comment
from pplpd.readers.source.source import Text

_FORMAT_OF: dict[Separator, Format] = {"tab": "tsv", "space": "edgelist"}
# These are the relations in Cytoscape's manual, and the one that Cytoscape writes by default.
_USUAL_RELATIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp", "interacts with"}
_COUNT = re.compile("[0-9]{1,18}")


def describe_text(
    text: Text, request: Request, described: Description, underlined: int | None = None
) -> Description:
    """Describe a text, except for the footer. `describe_ending` adds that at the end."""
    described = described.with_options(footer=request.options.footer or 0)
    if request.is_for_ids and not is_table(text, request, described):
        return describe_id_list(text, request, described)
    sample = take_sample(text, request, described, underlined=underlined)
    _refuse_if_empty(sample, described)
    dialect = sample.dialect
    described = replace(described, dialect=dialect).with_options(apostrophes=dialect.apostrophes)
    layout = _layout(sample, request, described)
    if not described.has_cells:
        described = described.with_options(
            format=layout or _FORMAT_OF.get(dialect.separator, "csv"),
            separator=dialect.separator,
            quote="double" if dialect.quote == '"' else "single",
            backslashes=dialect.backslashes,
            comments=dialect.comments,
        )
    elif layout:
        described = described.with_options(format=layout)

    if layout == "matrix":
        return describe_matrix(sample, request, replace(described, layout=layout))
    if layout in ("mtx", "konect", "sif", "multiline-adjlist") or (
        layout == "adjlist" and not _has_lists(sample, request)
    ):
        return _describe_without_columns(sample, request, described, layout)
    return describe_edge_list(sample, request, described)


def _refuse_if_empty(sample: Sample, described: Description) -> None:
    if sample.rows:
        return
    if not sample.marked:
        raise sample.source.empty("it holds no links")
    if sample.dialect.comments is None and not described.announced:
        check_comment(sample.source, sample.marked[-1], usual_width(sample.marked))
    raise sample.source.empty("it holds only comments or a header, and no links")


def _layout(sample: Sample, request: Request, described: Description) -> Format | None:
    """Choose the layout, or None for an edge list. A file's suffix counts if the content fits."""
    options, rows = request.options, [row.fields for row in sample.rows]
    if request.first_part:
        return request.first_part.options.format
    # A workbook or a shell's table says nothing about the layout of its cells.
    named = options.format if described.has_cells else described.announced
    if named not in (None, "workbook", "table"):
        return named
    if options.columns or options.header or not (request.is_for_graph and all(rows)):
        return None
    if is_matrix(sample):
        return "matrix"
    if any(map(named_ends, rows[:MAX_TITLE_ROWS])):
        return None
    suffixes = _suffixes(sample)
    if ".mtx" in suffixes and _is_matrix_market(rows):
        return "mtx"
    # A few rows may fit by chance. So require more, or the braces that networkx always writes.
    if (len(rows) > 4 or b"}\n" in sample.start.data) and is_multiline(sample.rows):
        return "multiline-adjlist"
    if _is_sif(sample, named=".sif" in suffixes):
        return "sif"
    if _is_adjacency_list(sample, named=bool(suffixes & {".adjlist", ".adj"})):
        return "adjlist"
    return None


def _describe_without_columns(
    sample: Sample, request: Request, described: Description, layout: Format | None
) -> Description:
    options, (top, *body) = request.options, sample.rows
    described = described.with_options(title=options.title or 0)
    if options.columns == (1, 2) and layout != "sif":
        described = described.with_options(columns=options.columns)
    if layout == "konect":
        is_bipartite = bool(re.match(r"\s*% ?bip", sample.source.head))
        return replace(described, first_line=sample.first_line, two_kinds=is_bipartite)
    if layout == "mtx":
        size = _matrix_size(sample)
        described = replace(described, layout=layout, first_line=top.next_line, size=size)
        return replace(described, two_kinds=size.rows != size.columns)

    has_header = options.header
    if layout in ("sif", "multiline-adjlist"):
        described = replace(described, layout=layout)
        if layout == "sif" and not (options.format or ".sif" in _suffixes(sample)):
            described = described.with_notes(_note_on_relations(sample))
    else:
        described = replace(described, layout="adjlist").with_options(lists="none")
        if has_header is None:
            names = {*top.fields} - {""}
            has_header = names_only(top.fields) and all(names.isdisjoint(r.fields) for r in body)
        if has_header and len(top.fields) > 1:
            described = replace(described, names_two_kinds=name_two_kinds(*top.fields[:2]))
    first_line = top.next_line if has_header else top.line
    return replace(described, first_line=first_line).with_options(header=bool(has_header))


def _note_on_relations(sample: Sample) -> Note:
    """Note the guess of SIF. Warn if the rows could also be a user, an item and a rating."""
    is_doubt = all(
        row.fields[1] not in _USUAL_RELATIONS and not is_word(row.fields[2])
        for row in sample.rows
        if row.fields[2:]
    )
    text = "was read as having relations in its second column; set `format` to sif if so, and else "
    return Note(None, f"{text}choose the two ends with `columns`, such as 1,2", is_doubt)


def _suffixes(sample: Sample) -> set[str]:
    return {suffix.lower() for suffix in Path(sample.source.name).suffixes}


def _is_matrix_market(rows: list[list[str]]) -> bool:
    """Recognise Matrix Market without its banner: a row of sizes, then indices within them."""
    if not (shape := _shape(rows[0])):
        return False
    indices = [field for row in rows[1:] for field in row[:2]]
    return all(_COUNT.fullmatch(index) and int(index) <= max(shape[:2]) for index in indices)


def _matrix_size(sample: Sample) -> MatrixSize:
    line, fields, _ = sample.rows[0]
    if not (shape := _shape(fields)):
        fault = "expected rows, columns and entries; only Matrix Market's coordinate form is read"
        raise sample.source.error(fault, line)
    # Files that only borrow the name often count from 0.
    lowest = int("matrixmarket" in sample.source.head.lower())
    return MatrixSize(line, range(lowest, shape[0] + 1), range(lowest, shape[1] + 1), shape[2])


def _shape(fields: list[str]) -> list[int] | None:
    return [*map(int, fields)] if len(fields) == 3 and all(map(_COUNT.fullmatch, fields)) else None


def _is_sif(sample: Sample, *, named: bool) -> bool:
    """Recognise SIF, whose second column holds a relation.

    Unless the file's suffix or usual relations show it, there must be few distinct relations, and
    the columns on either side must share ids.
    """
    rows = [[*filter(None, row.fields)] for row in sample.rows]
    links = [row for row in rows if len(row) > 1]
    if not links or any(len(row) == 2 for row in links):
        return False
    relations = {row[1] for row in links}
    firsts, seconds = {row[0] for row in rows}, {node for row in links for node in row[2:]}
    if not all(map(is_word, relations)):
        return False
    if named or relations <= _USUAL_RELATIONS:
        return True
    return (
        len(links) > 2
        and 2 * len(relations) <= len(links) + 1
        # Users, the names of films, and ratings look much the same.
        and len(relations) < len(seconds)
        and not any(relation.istitle() or relation[0].isdigit() for relation in relations)
        and not firsts.isdisjoint(seconds)
        and relations.isdisjoint(firsts | seconds)
        and all(
            any(map(node.__eq__, firsts)) or is_word(node) for r in links[:50] for node in r[3:]
        )
        and not looks_like_header(sample.rows[0].fields, sample.rows[1:])
    )


def _is_adjacency_list(sample: Sample, *, named: bool) -> bool:
    if only_weights_follow(sample.rows):
        return False
    if named or all(row.fields[0].endswith(":") for row in sample.rows):
        return True
    rows = [row.fields for row in sample.rows]
    rows = rows[1:] if names_only(rows[0]) else rows
    heads = {row[0] for row in rows}
    fields = {field for row in rows for field in row if field}
    one_row_each = len(heads) == len(rows) and len({len(row) for row in rows}) > 2
    return one_row_each and (fields == heads or all(map(str.isdecimal, fields)))


def _has_lists(sample: Sample, request: Request) -> bool:
    """Tell whether an adjacency list has all of a node's neighbours in one field."""
    options = request.options
    if request.columns not in ((), (1, 2)) or options.lists not in (None, "none"):
        return True
    if options.lists or not options.format:
        return False
    nodes, cells, more = columns_of([row.fields for row in sample.rows], 3)
    mark = MARKS[likeliest_separator(cells)]

    def has_mark(column: Column) -> bool:
        return any(mark in value for value in column.values)

    return not more.values and has_mark(cells) and not has_mark(Column(nodes.values[1:]))
