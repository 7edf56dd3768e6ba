"""Which two columns of a table hold the ends of its links."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from pplpd.readers.bytes.place import Place, UnclearError
from pplpd.readers.ends import cell_lists, column_names
from pplpd.readers.ends.column_names import Ends
from pplpd.readers.ends.columns import MEASURES, NUMBERS, TIMES, Column

MAX_COLUMNS_LISTED = 30

_CHOOSE = "choose two with `columns` (--columns)"


@dataclass
class Table:
    """`names` is None unless the table surely has a header: errors list names, never ids."""

    source: Place
    names: list[str] | None
    columns: list[Column]
    # Whether `format` could have the same cells read as a matrix or an adjacency list.
    has_layouts: bool = False
    # Whether `ends` had nothing better to go by than that the two columns are alike.
    guessed: bool = False

    def ends(self, wanted: Sequence[str | int]) -> Ends:
        if len(self.columns) < 2:
            raise self.source.error("it has one column, and a link has two ends")
        if wanted:
            first, second = map(self.find, wanted)
            if first == second:
                raise self.unclear("`columns` names one column twice")
            return first, second
        ends = self._by_names(self.names) if self.names else self._by_values()
        if not ends:
            doubt = "it is not clear which two columns are the ends of a link"
            raise self.unclear(doubt, self._remedy())
        return ends

    def holds_lists(self, ends: Ends) -> cell_lists.ListStyle | None:
        nodes, cells = (self.columns[end] for end in ends)
        return cell_lists.list_style(nodes, cells, str(self.titles(ends)[1]))

    def titles(self, ends: Ends) -> tuple[str | int, str | int]:
        """What to call the two columns in a report."""
        names = self.names or []
        first, second = (names[end] if end < len(names) and names[end] else end + 1 for end in ends)
        return first, second

    def find(self, wanted: str | int) -> int:
        if isinstance(wanted, int):
            if wanted > len(self.columns):
                raise self.unclear(f"there is no column {wanted}")
            return wanted - 1
        found = positions(wanted, self.names or [])
        if len(found) != 1:
            raise self.unclear(
                f"{'several columns are' if found else 'no column is'} named {wanted}"
            )
        return found[0]

    def _by_names(self, names: list[str]) -> Ends | None:
        pairs = [
            ends
            for ends in column_names.named_ends(names) + column_names.numbered_ends(names)
            if not any(self._holds_times(end, names[end]) for end in ends)
        ]
        if len(pairs) > 1:
            pairs = [ends for ends in pairs if names[ends[0]].lower() != "start"]
        if pairs:
            return pairs[0] if len(pairs) == 1 else None
        left = [column for column in range(len(names)) if self._could_be_end(column, names)]
        if len(left) > 2:
            left = [column for column in left if not column_names.is_remark(names[column])]
        if ends := self._node_and_list(names):
            return ends
        if len(left) == 2:
            return left[0], left[1]
        pairs = [ends for ends in column_names.twin_ends(names) if set(ends) <= set(left)]
        if not pairs and len(left) <= MAX_COLUMNS_LISTED:
            self.guessed = True
            pairs = [ends for ends in combinations(left, 2) if self._stand_apart(ends, left, names)]
        return pairs[0] if len(pairs) == 1 else None

    def _node_and_list(self, names: list[str]) -> Ends | None:
        """As in `id,name,friends`. The node is in the column that shares most with the lists."""
        lists = [
            column
            for column, name in enumerate(names)
            if column_names.names_a_list(name) and cell_lists.items_of(self.columns[column])
        ]
        if len(lists) != 1:
            return None
        items = cell_lists.items_of(self.columns[lists[0]])
        nodes = [
            c for c, name in enumerate(names) if c != lists[0] and column_names.names_an_end(name)
        ]
        shared = {column: self.columns[column].overlap(Column(items)) for column in nodes}
        if len(nodes) > 1 and not any(shared.values()):
            nodes = [c for c in nodes if column_names.words(names[c])[-1] == "id"]
            return (nodes[0], lists[0]) if len(nodes) == 1 else None
        return (max(nodes, key=shared.__getitem__), lists[0]) if nodes else None

    def _stand_apart(self, ends: Ends, candidates: list[int], names: list[str]) -> bool:
        """Whether two columns are of a piece, by their names or values, and no other is."""
        first, second = (self.columns[end] for end in ends)
        others = [column for column in candidates if column not in ends]
        if any(column_names.names_a_node(names[column]) for column in others):
            return False
        if all(column_names.names_a_node(names[end]) for end in ends):
            if first.overlap(second):
                return True
            alike = not any(self.columns[end].counts_rows() for end in ends)
        else:
            kinds = {self.columns[column].kind for column in others}
            alike = (
                ends[1] == ends[0] + 1
                and len({*first.values, *second.values}) > 2
                and first.overlap(second) > 0
                and (first.kind == "text" or first.kind not in kinds)
            )
        rest = (self.columns[column] for column in others)
        return alike and not any(other.overlap(first) or other.overlap(second) for other in rest)

    def could_be_adjacency_list(self) -> bool:
        """Whether each row could be a node of its own, and then its neighbours."""
        heads, *rest = (column for column in self.columns if column.values)
        return (
            len(rest) > 1
            and len(set(heads.values)) == len(heads.values)
            and all(column.kind == heads.kind for column in rest)
        )

    def _remedy(self) -> str:
        """Advice to choose two columns would lose links, if all the columns hold some."""
        if not self.has_layouts:
            return _CHOOSE
        remedies = []
        if any(column.values for column in self.columns) and self.could_be_adjacency_list():
            remedies.append("if each row is a node and its neighbours, set `format` to adjlist")
        if len(self.columns) > 2 and all(c.kind in (*NUMBERS, "empty") for c in self.columns[1:]):
            remedies.append("if it is an adjacency matrix, set `format` to matrix")
        condition = "if each row is one link, " if remedies else ""
        return "; ".join([*remedies, condition + _CHOOSE])

    def _holds_times(self, column: int, name: str) -> bool:
        """A caller's number may look like a Unix time; `from` and `to` may really be one."""
        period = name.lower() in ("from", "to", "start", "end")
        return self.columns[column].kind in (TIMES if period else ("times",))

    def _could_be_end(self, column: int, names: list[str]) -> bool:
        name, kind = column_names.words(names[column]), self.columns[column].kind
        if not name or column_names.is_attribute(names[column]) or kind == "times":
            return False
        if len(names) == 2:
            return True
        names_an_id = name[-1] == "name" and [*name[:-1], "id"] in map(column_names.words, names)
        is_one_node = not column_names.names_a_list(names[column])
        is_one_node &= column_names.is_column_name(names[column])
        is_measure = kind in MEASURES and not is_one_node
        # A bare `id` is the link's own, as Gephi and Neptune have it.
        return not (name == ["id"] or names_an_id or is_measure)

    def _by_values(self) -> Ends | None:
        """The first two columns, unless the values give a reason to doubt that."""
        first, second, *rest = self.columns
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

    def unclear(self, doubt: str, remedy: str = _CHOOSE) -> UnclearError:
        names = self.names or []
        listed = [
            f"{number} {names[number - 1]} ({column.kind})"
            if number <= len(names)
            else f"{number} ({column.kind})"
            for number, column in enumerate(self.columns[:MAX_COLUMNS_LISTED], 1)
        ]
        return self.source.unclear(f"{doubt}. The columns are {', '.join(listed)}", remedy)


def positions(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns with that name, or failing that, with that name but for case and marks."""
    exact = [column for column, name in enumerate(names) if name == wanted]
    loose = column_names.words(wanted)
    return exact or [
        c for c, name in enumerate(names) if loose and column_names.words(name) == loose
    ]


def _is_constant(column: Column) -> bool:
    return len(column.values) > 1 and len(set(column.values)) == 1
