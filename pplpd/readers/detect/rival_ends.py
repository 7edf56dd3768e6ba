"""What speaks against the two columns that were taken for the ends."""

from collections.abc import Iterator
from itertools import combinations

from pplpd.readers.detect import column_names
from pplpd.readers.detect.column_names import is_quantity, names_a_node, words
from pplpd.readers.detect.columns import MEASURES, NUMBERS, SHARED, TIMES
from pplpd.readers.detect.table import Table
from pplpd.readers.limits import MAX_NAMES_LISTED
from pplpd.readers.parse.description import Ends, Note, doubt

# So few distinct values are hardly a graph's nodes, whatever their columns are called.
_HANDFUL = 16


def notes_on_ends(table: Table, ends: Ends) -> Iterator[Note]:
    taken = "was read with the columns {} and {} as the two ends".format(*table.titles(ends))
    width = min(len(table.names), len(table.columns), MAX_NAMES_LISTED)
    pairs = [*combinations(range(width), 2)] if max(ends) < width else []
    rivals = [pair for pair in pairs if _is_rival(table, pair, ends)]
    if not table.names and _first_column_is_no_end(table):
        rivals = [(1, 2)]
    if rivals:
        others = "{} and {}".format(*table.titles(rivals[0]))
        yield doubt(None, f"{taken}, but {others} look more like ids; set `columns`")
    elif keys := [pair for pair in pairs if _completes_ids(table, pair, ends)]:
        others = "{} and {}".format(*table.titles(keys[0]))
        yield doubt(
            None,
            f"{taken}, but one id goes with several values of {others}; if those tell nodes "
            "apart, join the two columns of each end in the file, and else set `columns`",
        )
    elif width > 2 and pairs and not column_names.are_one_kind(*(table.names[e] for e in ends)):
        yield Note(None, f"{taken}; `columns` chooses")


def _is_rival(table: Table, pair: Ends, ends: Ends) -> bool:
    """Whether other columns look clearly more like the ends."""
    names, further = [table.names[column] for column in pair], {*pair} - {*ends}
    first, second = (table.columns[column] for column in pair)
    if not further or any(is_quantity(table.names[column]) for column in further):
        return False
    if first.kind != second.kind or first.kind in ("times", "decimals", "empty"):
        return False
    if _differ_alike(table, pair, ends):
        return False
    # A column that numbers the rows meets other numbers by chance.
    is_numbering = first.counts_rows() or second.counts_rows()
    if is_numbering and not any(map(column_names.names_a_relation, names)):
        return False
    shared, taken = table.overlap(pair), [table.names[end] for end in ends]
    if len(further) == 1:
        are_named = all(names_a_node(name) or len(name) == 1 for name in taken)
        are_named |= column_names.are_one_kind(*taken)
        return not are_named and shared >= max(SHARED, 3 * table.overlap(ends))
    ours, theirs = table.both(ends), table.both(pair)
    are_nodes = all(names_a_node(name) or column_names.names_a_relation(name) for name in names)
    if table.is_period(ends, (*NUMBERS, *TIMES)):
        return shared > 0 or are_nodes
    if not table.overlap(ends):
        return len(ours.distinct) < len(theirs.distinct) and (
            shared >= SHARED or (ours.is_category_beside(theirs) and (shared > 0 or are_nodes))
        )
    is_shared = shared > 0 if len(ours.distinct) <= _HANDFUL else shared >= SHARED
    return is_shared and ours.is_category_beside(theirs)


def _first_column_is_no_end(table: Table) -> bool:
    """It numbers or sorts the rows, and the next two could be the ends."""
    if len(table.columns) < 3:
        return False
    first, second, third, *_ = table.columns
    are_alike = second.overlap(third) >= SHARED and not third.is_category_beside(second)
    if are_alike and (first.counts_rows() or first.kind != second.kind):
        return True
    # A key that rises from row to row would give each first end a single link.
    is_key = first.rises() and len(first.distinct) == len(first.values) > _HANDFUL
    return is_key and third.kind == second.kind and 1 < len(third.distinct) < len(third.values)


def _completes_ids(table: Table, pair: Ends, ends: Ends) -> bool:
    """As `src_bank` and `dst_bank` do, if a number names another account in each bank."""
    if {*pair} & {*ends} or not _differ_alike(table, pair, ends):
        return False
    name, keys = table.names[pair[0]], table.both(pair)
    if keys.kind in MEASURES or (is_quantity(name) and "type" not in words(name)):
        return False
    ids = table.both((min(ends), max(ends)))
    combined = {*zip(ids.values, keys.values, strict=False)}
    is_full = len(ids.values) == len(keys.values)
    return is_full and len(combined) > len(ids.distinct) >= len(keys.distinct)


def _differ_alike(table: Table, pair: Ends, ends: Ends) -> bool:
    """Whether both pairs of names differ in the same words, such as `src` and `dst`."""
    ours, theirs = ({*words(table.names[a])} ^ {*words(table.names[b])} for a, b in (ends, pair))
    return ours == theirs
