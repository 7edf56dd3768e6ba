"""What only the end of a text can show."""

from pplpd.readers.detect.footer import footer_lines
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.sample import start_of
from pplpd.readers.parse.description import Description, Note
from pplpd.readers.source.text import Text


def describe_ending(text: Text, request: Request, described: Description) -> Description:
    if request.options.footer is not None or (
        request.purpose == "protected" and described.announced != "table"
    ):
        return described
    dialect = described.dialect
    rows = [row for row in dialect.rows(start_of(text.first), iter(())) if not row.marked]
    if lines := footer_lines(text.last, dialect, rows):
        described = described.with_notes(Note(lines[0], "does not fit the table: footer"))
    return described.with_options(footer=len(lines))
