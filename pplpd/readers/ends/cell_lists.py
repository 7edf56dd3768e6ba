"""Cells that hold a list of neighbours, such as `2,3,4`, `['ann', 'bo']` or `{7,8}`."""

import re
from dataclasses import dataclass

from pplpd.readers.ends.column_names import names_a_list
from pplpd.readers.ends.columns import Column

# Hive parts the items of a list with Ctrl-B. Space comes last, since ids often hold one.
_SEPARATORS = "\x02|;, "
_BRACKETED = re.compile(r"(?s)\[(.*)\]|\{(.*)\}|\((.*,.*)\)")
_QUOTED_ITEM = r"""\s*+(?:"((?:[^"\\]|\\.)*+)"|'((?:[^'\\]|\\.)*+)')\s*?(?={0}|$)|([^{0}]+)"""
_ONE_NUMBER = re.compile(r"-?[1-9][0-9]{,2}([, ][0-9]{3})+")
_NO_LIST = ("None", "NULL", "null", "\\N", "NA", "NaN", "nan", "set()", "()")


@dataclass(frozen=True)
class ListStyle:
    """How a cell that holds several ids separates them."""

    separator: str

    def items(self, cell: str) -> list[str]:
        if (cell := cell.strip()) in _NO_LIST:
            return []
        if bracketed := _BRACKETED.fullmatch(cell):
            cell = bracketed[bracketed.lastindex or 0]
        if "'" not in cell and '"' not in cell:
            parts = cell.split(None if self.separator == " " else self.separator)
        else:
            found = re.findall(_QUOTED_ITEM.format(re.escape(self.separator)), cell)
            parts = [bare or re.sub(r"""\\(["'\\])""", r"\1", a or b) for a, b, bare in found]
        return [item for part in parts if (item := part.strip())]


def likeliest_style(cells: Column) -> ListStyle:
    """How the cells are parted, if they are lists."""
    counts = {mark: sum(mark in cell for cell in cells.values) for mark in _SEPARATORS}
    # `Lee, Ann; Chen, Bo` is parted at the semicolon, but one stray semicolon decides nothing.
    most = max(counts[mark] for mark in _SEPARATORS[:-1]) or counts[" "]
    return ListStyle(next((mark for mark, count in counts.items() if 0 < most <= 4 * count), ","))


def items_of(cells: Column) -> list[str]:
    """All the items, if the cells are lists. Empty if none of them looks like one."""
    style = likeliest_style(cells)
    if not any(style.separator in cell or _BRACKETED.fullmatch(cell) for cell in cells.values):
        return []
    return [item for cell in cells.values for item in style.items(cell)]


def list_style(nodes: Column, cells: Column, name: str) -> ListStyle | None:
    """None unless the cells are clearly lists, and no ids such as `Lee, Ann` or `1,000`."""
    style, known = likeliest_style(cells), set(nodes.values)
    if not items_of(cells) or any(_BRACKETED.fullmatch(node) for node in known):
        return None
    one_row_each, is_named = len(known) == len(nodes.values), names_a_list(name)
    # `Lee, Ann` and `(55, 7)` have as many parts in every cell.
    varied = len({len(style.items(cell)) for cell in cells.values}) > 1
    if not (varied or one_row_each):
        return None
    if are_bracketed(cells):
        return style if varied or is_named or known & {*items_of(cells)} else None
    longer = [cell for cell in cells.values if style.separator in cell]
    if not longer or 4 * sum(style.separator in node for node in known) > len(known):
        return None
    items = [item for cell in longer for item in style.items(cell)]
    if known.intersection(longer) or not items:
        return None
    # A URL may hold any separator.
    if len({"://" in item for item in items}) > 1:
        return None
    if 2 * sum(item in known for item in items) >= len(items) and len(known & {*items}) > 1:
        # Words of a phrase may be ids too, but then a node has a row for each of its links.
        return style if style.separator != " " or one_row_each else None
    if style.separator == " " or all(map(_ONE_NUMBER.fullmatch, longer)):
        alike = all(map(str.isdecimal, items)) and not all(map(_ONE_NUMBER.fullmatch, longer))
        return style if alike and is_named else None
    # Items such as `i7` or `ann@example.org`, which are all built alike.
    shapes = {_shape(item) for item in items}
    coded = len(shapes) == 1 and re.search("[9@]", min(shapes)) is not None
    pairs_only = all(len(style.items(cell)) == 2 for cell in longer)
    if is_named:
        return style if coded or (one_row_each and varied) else None
    return style if coded and (not pairs_only or (varied and style.separator != ",")) else None


def are_bracketed(cells: Column) -> bool:
    listed = [cell for cell in cells.values if cell not in _NO_LIST]
    return bool(listed) and all(map(_BRACKETED.fullmatch, listed))


def _shape(item: str) -> str:
    if "@" in item:
        return "@"
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", item))
