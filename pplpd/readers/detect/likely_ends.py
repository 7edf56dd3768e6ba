"""Guessing which two columns of a table hold the ends of its links.

Values count as well as names. The two ends have many distinct values, and often share them, while
attributes have few. `likely_ends` makes the guess, and `notes_on_ends` says what speaks against it.
"""

from collections.abc import Iterator
from itertools import combinations

from pplpd.readers.detect import cell_lists, column_names
from pplpd.readers.detect.column_names import is_quantity, names_a_node, words
from pplpd.readers.detect.columns import (
    CHOOSE,
    MEASURES,
    NUMBERS,
    SHARED,
    TIMES,
    Column,
    Table,
    is_word,
)
from pplpd.readers.limits import MAX_NAMES_LISTED
from pplpd.readers.parse.description import Ends, Note, doubt

TRANSPOSED = (
    "it seems to have the ends of its links in two rows, as an edge_index does; "
    "transpose it, so that each row is one link"
)

# Columns with at most this many distinct values hardly hold a graph's nodes, whatever their names.
_HANDFUL = 16


def likely_ends(table: Table) -> Ends:
    names, columns = table.names, table.columns
    ends = _by_names(table) if names else None
    # A line of sizes, or of the columns' numbers, names nothing.
    if not ends and all(name.isdecimal() for name in names[:2]):
        ends = _by_values(table)
    is_flat = len(columns) > 5 and all(len(column.values) <= 3 for column in columns)
    is_named = ends and any(is_word(names[end]) for end in ends if end < len(names))
    if is_flat and not is_named and len({column.kind for column in columns[1:]}) == 1:
        raise table.source.error(TRANSPOSED)
    if not ends:
        raise table.unclear(
            "it is not clear which two columns are the ends of a link", _remedy(table)
        )
    return ends


def _by_names(table: Table) -> Ends | None:
    names = table.names
    pairs = [
        ends
        for ends in column_names.named_ends(names) + column_names.numbered_ends(names)
        if all(table.columns[end].kind != "times" for end in ends)
        and not table.is_period(ends, TIMES)
    ]
    if len(pairs) > 1:
        pairs = [ends for ends in pairs if names[ends[0]].lower() != "start"]
    if pairs:
        return pairs[0] if len(pairs) == 1 else None
    left = [column for column in range(len(names)) if _could_be_end(table, column)]
    if len(left) > 2:
        left = [column for column in left if not column_names.is_remark(names[column])]
    if ends := _node_and_list(table) or _id_and_reference(table, left):
        return ends
    if len(left) == 2:
        return left[0], left[1]
    pairs = [ends for ends in column_names.twin_ends(names) if set(ends) <= set(left)]
    if not pairs and len(left) <= MAX_NAMES_LISTED:
        pairs = [ends for ends in combinations(left, 2) if _stand_apart(table, ends, left)]
    return pairs[0] if len(pairs) == 1 else None


def _id_and_reference(table: Table, left: list[int]) -> Ends | None:
    """Find ends as in `id,friend_id,context`, where `id` identifies a node and not the link."""
    names = table.names
    own = [c for c, name in enumerate(names) if words(name) == ["id"] and c not in left]
    if len(own) != 1 or not left:
        return None
    ids = table.columns[own[0]]
    repeats = len(ids.distinct) < len(ids.values)

    def evidence(column: int) -> tuple[int, float]:
        shared = ids.overlap(table.columns[column])
        # Whole numbers often coincide by chance, so sharing other ids counts double.
        sharing = (shared >= SHARED) * (1 if ids.kind == "whole numbers" else 2)
        return sharing + repeats + column_names.names_a_relation(names[column]), shared

    best = max(left, key=evidence)
    (signs, shared), cells = evidence(best), table.columns[best]
    for column in {*left} - {best}:
        other, is_node = table.columns[column], names_a_node(names[column])
        is_category = other.is_category_beside(cells)
        if other.overlap(cells) > shared or (is_node and not is_category):
            return None
        if other.kind == cells.kind and (is_node or not repeats):
            signs -= other.kind != "text" or not is_category
    return (own[0], best) if signs > 1 else None


def _node_and_list(table: Table) -> Ends | None:
    """Find ends as in `id,name,friends`. The node's column shares most values with the lists."""
    names = table.names
    lists = [
        column
        for column, name in enumerate(names)
        if column_names.names_a_list(name) and cell_lists.items_of(table.columns[column])
    ]
    if len(lists) != 1:
        return None
    items = cell_lists.items_of(table.columns[lists[0]])
    nodes = [c for c, name in enumerate(names) if c != lists[0] and column_names.names_an_end(name)]
    shared = {column: table.columns[column].overlap(Column(items)) for column in nodes}
    if len(nodes) > 1 and not any(shared.values()):
        nodes = [c for c in nodes if words(names[c])[-1] == "id"]
        return (nodes[0], lists[0]) if len(nodes) == 1 else None
    return (max(nodes, key=shared.__getitem__), lists[0]) if nodes else None


def _stand_apart(table: Table, ends: Ends, candidates: list[int]) -> bool:
    """Tell whether two columns belong together, by names or values, and no third is like them."""
    names = table.names
    first, second = (table.columns[end] for end in ends)
    others = [column for column in candidates if column not in ends]
    if any(names_a_node(names[column]) for column in others):
        return False
    if all(names_a_node(names[end]) for end in ends):
        if first.overlap(second):
            return True
        alike = not any(table.columns[end].counts_rows() for end in ends)
    else:
        kinds = {table.columns[column].kind for column in others}
        alike = (
            ends[1] == ends[0] + 1
            and len({*first.values, *second.values}) > 2
            and first.overlap(second) > 0
            and (first.kind == "text" or first.kind not in kinds)
        )
    rest = (table.columns[column] for column in others)
    return alike and not any(other.overlap(first) or other.overlap(second) for other in rest)


def _could_be_end(table: Table, column: int) -> bool:
    names = table.names
    name, kind = words(names[column]), table.columns[column].kind
    if not name or column_names.is_attribute(names[column]) or kind == "times":
        return False
    if len(names) == 2:
        return True
    names_an_id = name[-1] == "name" and [*name[:-1], "id"] in map(words, names)
    is_one_node = not column_names.names_a_list(names[column])
    is_one_node &= column_names.is_column_name(names[column])
    is_measure = kind in MEASURES and not is_one_node
    if kind == "Unix times":
        is_measure &= not any(
            map(table.columns[column].shares_ids, table.columns[:MAX_NAMES_LISTED])
        )
    # A column named just `id` identifies the link, as in the exports of Gephi and Neptune.
    return not (name == ["id"] or names_an_id or is_measure)


def _by_values(table: Table) -> Ends | None:
    """Choose the first two columns, unless the values give a reason to doubt that."""
    first, second, *rest = table.columns
    rest = [column for column in rest if column.values]
    kinds = {first.kind, second.kind}
    shared = first.overlap(second)
    if "times" in kinds or (len(kinds) == 2 and kinds & set(TIMES) and not shared):
        return None
    if rest and not shared and kinds & {"empty", *MEASURES}:
        return None
    for other in rest:
        if other.kind in MEASURES and other.kind not in kinds:
            continue
        numeric = other.kind == "whole numbers"
        if numeric and ("whole numbers" not in kinds or _is_constant(other)):
            continue
        rival = max(other.overlap(first), other.overlap(second))
        if rival and rival >= shared:
            return None
        if not shared and not numeric:
            return None
        if shared < 0.05 and (first.rises() or (second.rises() and not _is_constant(first))):
            return None
    return 0, 1


def _remedy(table: Table) -> str:
    """Word the advice for a table whose ends are unclear.

    Mention adjacency lists and matrices if they fit, since choosing two columns would lose links.
    """
    if not table.has_layouts:
        return CHOOSE
    remedies = []
    if any(column.values for column in table.columns) and _could_be_adjacency_list(table):
        remedies.append(
            "if each row is a node and its neighbours, set `format` to adjlist"
            if len(table.columns[0].values) != 2
            else "if each column is one link, transpose the table"
        )
    if len(table.columns) > 2 and all(c.kind in (*NUMBERS, "empty") for c in table.columns[1:]):
        remedies.append("if it is an adjacency matrix, set `format` to matrix")
    condition = "if each row is one link, " if remedies else ""
    return "; ".join([*remedies, condition + CHOOSE])


def _could_be_adjacency_list(table: Table) -> bool:
    """Tell whether each row could be a node of its own, and then its neighbours."""
    heads, *rest = (column for column in table.columns if column.values)
    return (
        len(rest) > 1
        and len(set(heads.values)) == len(heads.values)
        and all(column.kind == heads.kind for column in rest)
    )


def _is_constant(column: Column) -> bool:
    return len(column.values) > 1 and len(set(column.values)) == 1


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
        yield Note(None, f"{taken}; `columns` overrides that")


def _is_rival(table: Table, pair: Ends, ends: Ends) -> bool:
    """Tell whether `pair` looks clearly more like the ends than the chosen `ends` do."""
    names, further = [table.names[column] for column in pair], {*pair} - {*ends}
    first, second = (table.columns[column] for column in pair)
    if not further or any(is_quantity(table.names[column]) for column in further):
        return False
    if first.kind != second.kind or first.kind in ("times", "decimals", "empty"):
        return False
    if _differ_alike(table, pair, ends):
        return False
    # A column that numbers the rows shares values with other numbers by chance.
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
    """Tell whether the first column numbers or sorts the rows, and the next two may be the ends."""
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
    """Tell whether the ids in `ends` are unique only together with the columns in `pair`.

    An example is `src_bank` and `dst_bank`, if one number means another account in each bank.
    """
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
    """Tell whether both pairs of names differ in the same words, such as `src` and `dst`."""
    ours, theirs = ({*words(table.names[a])} ^ {*words(table.names[b])} for a, b in (ends, pair))
    return ours == theirs
