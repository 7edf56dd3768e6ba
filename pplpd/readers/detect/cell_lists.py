"""Whether the cells of a column are lists of neighbours, and what separates their items."""

import re

from pplpd.model.graph_settings import ListSeparator
from pplpd.readers.detect.column_names import names_a_list
from pplpd.readers.detect.columns import Column
from pplpd.readers.parse.cell_lists import BRACKETED, MARKS, NO_LIST, items

_ONE_NUMBER = re.compile(r"-?[1-9][0-9]{,2}([, ][0-9]{3})+")


def likeliest_separator(cells: Column) -> ListSeparator:
    """How the cells are parted, if they are lists."""
    counts = {name: sum(mark in cell for cell in cells.values) for name, mark in MARKS.items()}
    # `Lee, Ann; Chen, Bo` is parted at the semicolon, but one stray semicolon decides nothing.
    most = max(count for name, count in counts.items() if name != "space") or counts["space"]
    return next((name for name, count in counts.items() if name and 0 < most <= 4 * count), "comma")


def items_of(cells: Column) -> list[str]:
    """All the items, if the cells are lists. Empty if none of them looks like one."""
    separator = likeliest_separator(cells)
    if not any(MARKS[separator] in cell or BRACKETED.fullmatch(cell) for cell in cells.values):
        return []
    return [item for cell in cells.values for item in items(cell, separator)]


def are_lists(nodes: Column, cells: Column, name: str) -> bool:
    """Only if they clearly are, and are no ids such as `Lee, Ann` or `1,000`."""
    separator, known, every_item = likeliest_separator(cells), nodes.distinct, items_of(cells)
    if not every_item or any(map(BRACKETED.fullmatch, known)):
        return False
    one_row_each, is_named = len(known) == len(nodes.values), names_a_list(name)
    # `Lee, Ann` and `(55, 7)` have as many parts in every cell.
    varied = len({len(items(cell, separator)) for cell in cells.values}) > 1
    if not (varied or one_row_each):
        return False
    if are_bracketed(cells):
        return varied or is_named or not known.isdisjoint(every_item)
    longer = [cell for cell in cells.values if MARKS[separator] in cell]
    parts = [item for cell in longer for item in items(cell, separator)]
    if not parts or 4 * sum(MARKS[separator] in node for node in known) > len(known):
        return False
    # A URL may hold any separator.
    if known.intersection(longer) or len({"://" in item for item in parts}) > 1:
        return False
    # A list of one item looks like the items of the others. A title among titles does not.
    shapes, singles = {*map(_shape, parts)}, cells.distinct.difference(longer, NO_LIST)
    alike = sum(cell in known or _shape(cell) in shapes for cell in singles)
    if not is_named and len(singles) > len(longer) and 10 * alike < 9 * len(singles):
        return False
    if 2 * sum(item in known for item in parts) >= len(parts) and len(known & {*parts}) > 1:
        # Words of a phrase may be ids too, but then a node has a row for each of its links.
        return separator != "space" or one_row_each
    if all(map(_ONE_NUMBER.fullmatch, longer)):
        return False
    if separator == "space":
        return is_named and all(map(str.isdecimal, parts))
    # Items such as `i7` or `ann@example.org`, which are all built alike.
    coded = len(shapes) == 1 and re.search("[9@]", min(shapes)) is not None
    if is_named:
        return coded or (one_row_each and varied)
    pairs_only = all(len(items(cell, separator)) == 2 for cell in longer)
    return coded and (not pairs_only or (varied and separator != "comma"))


def may_be_ids(nodes: Column, cells: Column, separator: ListSeparator) -> bool:
    """Whether few cells hold several items, and none of those is a known node."""
    longer = [cell for cell in cells.values if MARKS[separator] in cell]
    are_unknown = all(nodes.distinct.isdisjoint(items(cell, separator)) for cell in longer)
    return 2 * len(longer) < len(cells.values) and are_unknown and not are_bracketed(cells)


def are_bracketed(cells: Column) -> bool:
    listed = [cell for cell in cells.values if cell not in NO_LIST]
    return bool(listed) and all(map(BRACKETED.fullmatch, listed))


def _shape(item: str) -> str:
    if "@" in item:
        return "@"
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", item))
