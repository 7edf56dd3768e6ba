"""Which sheet of a workbook holds the links."""

from pplpd.readers.detect.column_names import numbered_ends
from pplpd.readers.detect.request import Request
from pplpd.readers.parse.description import Description, Note
from pplpd.readers.source.source import Place
from pplpd.readers.source.workbook import Workbook


def describe_sheet(
    book: Workbook, source: Place, request: Request, described: Description
) -> Description:
    tops, wanted = book.tops, request.options.sheet
    if not tops:
        raise source.empty("the workbook is empty")
    listed = f"The sheets with cells are {', '.join(tops)}"
    if wanted is not None:
        if wanted not in tops:
            raise source.unclear(f"no sheet is named {wanted}. {listed}", "correct `sheet`")
        return described.with_options(sheet=wanted)
    tables = [name for name, top in tops.items() if any(sum(map(bool, r)) > 1 for r in top)]
    wide_enough = [*tops] if request.is_for_ids else tables
    # A hidden sheet counts only if no other could be meant.
    shown = {name: top for name, top in tops.items() if name not in book.hidden}
    shown = shown if any(name in shown for name in wide_enough) else tops
    named = [name for name, top in shown.items() if any(map(request.names_ends, top))]
    named = named or [name for name, top in shown.items() if any(map(numbered_ends, top))]
    sheet, *others = named or [name for name in tables if name in shown] or shown
    if others:
        raise source.unclear(f"it is not clear which sheet to read. {listed}", "set `sheet`")
    if len(tops) > 1:
        text = f"has {len(tops)} sheets with cells, and only {sheet} was read"
        note = Note(None, f"{text}; `sheet` overrides that", is_warning=sheet in book.hidden)
        described = described.with_notes(note)
    return described.with_options(sheet=sheet)
