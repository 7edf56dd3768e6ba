"""Guessing whether a column's cells are lists of neighbours, and what separates their items."""

import re

from pplpd.model.graph_settings import ListSeparator
from pplpd.readers.detect.column_names import names_a_list
from pplpd.readers.detect.columns import Column
from pplpd.readers.parse.cell_lists import BRACKETED, MARKS, NO_LIST, items

_ONE_NUMBER = re.compile(r"-?[1-9][0-9]{,2}([, ][0-9]{3})+")


def likeliest_separator(cells: Column) -> ListSeparator:
    """Guess what separates the items, assuming that the cells are lists."""
    counts = {name: sum(mark in cell for cell in cells.values) for name, mark in MARKS.items()}
    # `Lee, Ann; Chen, Bo` is split at the semicolon, but one stray semicolon decides nothing.
    most = max(count for name, count in counts.items() if name != "space") or counts["space"]
    return next((name for name, count in counts.items() if name and 0 < most <= 4 * count), "comma")


def items_of(cells: Column) -> list[str]:
    """Return the items of all cells, or nothing if no cell looks like a list."""
    separator = likeliest_separator(cells)
    if not any(MARKS[separator] in cell or BRACKETED.fullmatch(cell) for cell in cells.values):
        return []
    return [item for cell in cells.values for item in items(cell, separator)]


def are_lists(nodes: Column, cells: Column, name: str) -> bool:
    """Tell whether the cells are clearly lists, and not ids such as `Lee, Ann` or `1,000`."""
    separator, known, every_item = likeliest_separator(cells), nodes.distinct, items_of(cells)
    if not every_item or any(map(BRACKETED.fullmatch, known)):
        return False
    one_row_each, is_named = len(known) == len(nodes.values), names_a_list(name)
    # Lists vary in length. Ids such as `Lee, Ann` and `(55, 7)` all split into as many pieces.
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
    # If these are lists, the cells without a separator resemble the items of the other cells.
    # In a column of film titles, some of which hold a comma, they do not.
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
    # The items are coded if they all have one shape, such as that of `i7` or `ann@example.org`.
    coded = len(shapes) == 1 and re.search("[9@]", min(shapes)) is not None
    if is_named:
        return coded or (one_row_each and varied)
    pairs_only = all(len(items(cell, separator)) == 2 for cell in longer)
    return coded and (not pairs_only or (varied and separator != "comma"))


def may_be_ids(nodes: Column, cells: Column, separator: ListSeparator) -> bool:
    """Tell whether each cell may be one id: few hold the separator, and no item is a node."""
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
