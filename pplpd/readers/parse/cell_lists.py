"""Cells that hold a list of neighbours, such as `2,3,4`, `['ann', 'bo']` or `{7,8}`."""

import re
from collections.abc import Iterable, Iterator

from pplpd.model.graph_settings import ListSeparator
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.links import Batch, spread

# Hive separates the items of a list with Ctrl-B. Space comes last, since ids often hold one.
MARKS: dict[ListSeparator | None, str] = {
    "ctrl-b": "\x02",
    "pipe": "|",
    "semicolon": ";",
    "comma": ",",
    "space": " ",
}
BRACKETED = re.compile(r"(?s)\[(.*)\]|\{(.*)\}|\((.*,.*)\)")
NO_LIST = ("None", "NULL", "null", "\\N", "NA", "NaN", "nan", "set()", "()")

_QUOTED_ITEM = r"""\s*+(?:"((?:[^"\\]|\\.)*+)"|'((?:[^'\\]|\\.)*+)')\s*?(?={0}|$)|([^{0}]+)"""


def items(cell: str, separator: ListSeparator | None) -> list[str]:
    if (cell := cell.strip()) in NO_LIST:
        return []
    if bracketed := BRACKETED.fullmatch(cell):
        cell = bracketed[bracketed.lastindex or 0]
    if "'" not in cell and '"' not in cell:
        parts = cell.split(None if separator == "space" else MARKS[separator])
    else:
        found = re.findall(_QUOTED_ITEM.format(re.escape(MARKS[separator])), cell)
        parts = [bare or re.sub(r"""\\(["'\\])""", r"\1", a or b) for a, b, bare in found]
    return [item for part in parts if (item := part.strip())]


def split_lists(batches: Iterable[Batch], description: Description) -> Iterator[Batch]:
    """Expand each row into one link for each item, if the second column holds lists."""
    if not description.has_lists:
        return iter(batches)
    rows = (row for batch in batches for row in batch.rows())
    return spread((line, node, items(cell, description.options.lists)) for line, node, cell in rows)
