"""What only the end of a text can show: a footer, a count of its rows, and any comments."""

from collections.abc import Iterator

from pplpd.readers.detect.footer import describe_footer
from pplpd.readers.detect.remarks import MAX_REMARKS, count_remarks
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.sample import start_of
from pplpd.readers.parse.description import Description, Note, doubt
from pplpd.readers.parse.dialect import Row
from pplpd.readers.parse.rows import last_rows, unmarked_rows
from pplpd.readers.source.text import Text


def describe_ending(text: Text, request: Request, described: Description) -> Description:
    options, dialect = request.options, described.dialect
    last = last_rows(text.last, dialect, 2 * MAX_REMARKS)
    first = unmarked_rows(start_of(text.first), dialect)
    rows = [row for row in first if not last or row.line < last[0].line] + last
    if described.options.separator and options.comments is None:
        described = described.with_options(comments=text.has_comments)
    if options.header is None and described.numeric and not described.names:
        described = described.with_notes(*_doubt_sizes(rows, described))
    # A protected id that is taken for a footer would stay in the graph.
    may_have_footer = request.purpose != "protected" or described.announced == "table"
    if options.footer is None and may_have_footer and (remarks := count_remarks(rows, dialect)):
        rows = unmarked_rows(text.first, dialect) if text.is_short else rows
        rows = [row for row in rows if row.line >= described.first_line]
        return describe_footer(rows, remarks, described, is_whole=text.is_short)
    return described


def _doubt_sizes(rows: list[Row], described: Description) -> Iterator[Note]:
    """Many graphs begin with their numbers of nodes and of links."""
    top, *body = [row for row in rows if row.line >= described.first_line] or rows
    sizes = [int(field) for field in top.fields if field.isdecimal() and len(field) < 20]
    nodes = {cell for row in body for cell in row.fields[:2]}
    counts = {len(body), body[-1].line - top.line} if len(body) > 2 else set()
    for links in counts.intersection(sizes):
        others = [*sizes]
        others.remove(links)
        if others and max(others) >= len(nodes):
            option = "`header` to true" if len(top.fields) == described.width else "`title` to 1"
            text = f"counts the rows below it; set {option}, or `header` to false if it is a link"
            yield doubt(top.line, text)
