"""Which two columns of a table hold the ends of its links."""

from dataclasses import dataclass, replace
from itertools import combinations

from pplpd.config.graph import ListSeparator
from pplpd.readers.detect import cell_lists, column_names
from pplpd.readers.detect.columns import MEASURES, NUMBERS, TIMES, Column
from pplpd.readers.detect.request import Request, positions
from pplpd.readers.limits import MAX_NAMES_LISTED
from pplpd.readers.parse.description import Description, Ends, Note, doubt
from pplpd.readers.source.place import Place, UnclearError
from pplpd.readers.source.source import Source

_CHOOSE = "choose two with `columns` (--columns)"
_UNLIKE = "its columns are not those of the parts before it; keep one table in a folder or archive"


def describe_ends(table: "Table", request: Request, described: Description) -> Description:
    """Add the two ends, and whether the second is a list."""
    table.source.check_width(len(table.columns))
    names = table.names or []
    described = replace(described, names=(*names,), width=len(table.columns))
    if first := request.first_part:
        if first.names and not names:
            lack = "lacks the header of the first part; check that it holds links too"
            described = described.with_notes(doubt(None, lack))
        described = described.with_options(columns=first.options.columns, lists=first.options.lists)
        return replace(described, ends=_ends_as_before(table, first))

    ends = _column_of_ids(table, request) if request.is_for_ids else _two_ends(table, request)
    titles, lists = table.titles(ends), _list_separator(table, ends, request)
    described = replace(described, ends=ends).with_options(lists=lists)
    described = described.with_options(columns=(*dict.fromkeys(titles),))
    if table.guessed:
        taken = "has no usual names for the two ends, so the columns {} and {} were taken"
        described = described.with_notes(Note(None, f"{taken.format(*titles)}; `columns` chooses"))
    if lists != "none" and not (request.options.lists or request.options.format == "adjlist"):
        remedy = "if each cell is one id, set `lists` to none"
        note = Note(None, f"was read as having lists of ids in column {titles[1]}; {remedy}")
        described = described.with_notes(note)
    if not (isinstance(titles[0], str) and isinstance(titles[1], str)):
        return described
    return replace(
        described,
        two_kinds=column_names.are_two_kinds(titles[0], titles[1]),
        perhaps_two_kinds=lists == "none" and not column_names.are_one_kind(titles[0], titles[1]),
    )


def partition_ends(names: list[str], source: Source, request: Request) -> dict[str, str]:
    """The columns in the part's path that are ends of its links, and no dates or the like."""
    partition = source.partition or {}
    keys = [key for key in partition if key not in names]
    if request.columns:
        keys = [key for key in keys if key in request.columns]
    elif request.names_ends(names):
        keys = []
    elif len(names) > 1:
        keys = [key for key in keys if column_names.names_an_end(key)]
        keys = keys if sum(map(column_names.names_an_end, names)) < 2 else []
    return {key: partition[key] for key in keys}


def _ends_as_before(table: "Table", first: Description) -> Ends:
    if (*(table.names or ()),) == first.names != () or (
        not table.names and len(table.columns) == first.width
    ):
        return first.ends
    wanted = [first.names[end] for end in first.ends if end < len(first.names)]
    if table.names and len(wanted) == 2 and all(table.names.count(name) == 1 for name in wanted):
        return table.names.index(wanted[0]), table.names.index(wanted[1])
    raise table.source.error(_UNLIKE)


def _list_separator(table: "Table", ends: Ends, request: Request) -> ListSeparator:
    chosen = request.options.format
    if request.options.lists:
        return request.options.lists
    may_be = chosen not in ("csv", "tsv", "edgelist") and ends[0] != ends[1]
    if chosen == "adjlist" or (may_be and table.holds_lists(ends)):
        return cell_lists.likeliest_separator(table.columns[ends[1]])
    return "none"


def _two_ends(table: "Table", request: Request) -> Ends:
    if len(table.columns) < 2:
        raise table.source.error("it has one column, and a link has two ends")
    if request.columns:
        first, second = map(table.find, request.columns)
        if first == second:
            raise table.unclear("`columns` names one column twice")
        return first, second
    if not request.is_for_graph:
        if not table.names and len(table.columns) == 2:
            return 0, 1
        if ends := column_names.x_and_y(table.names or []):
            return ends
    return table.ends()


def _column_of_ids(table: "Table", request: Request) -> Ends:
    names = table.names or []
    if request.columns:
        found = [table.find(request.columns[0])]
    elif len(table.columns) == 1 or request.purpose == "protected":
        found = [*range(len(table.columns))]
    elif len(names) == 2 and not names[0]:
        found = [1]
    elif "status" in names and (pair := column_names.x_and_y(names)):
        # These are our own results.
        found = [pair[1]]
    else:
        nodes = [column for column, name in enumerate(names) if column_names.names_a_node(name)]
        found = [column for column in nodes if column_names.names_ids(names[column])] or nodes
    if len(found) != 1:
        raise table.unclear("a list of ids has one column", "choose it with `columns`")
    return found[0], found[0]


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

    def ends(self) -> Ends:
        ends = self._by_names(self.names) if self.names else self._by_values()
        if not ends:
            doubt = "it is not clear which two columns are the ends of a link"
            raise self.unclear(doubt, self._remedy())
        return ends

    def holds_lists(self, ends: Ends) -> bool:
        nodes, cells = (self.columns[end] for end in ends)
        return cell_lists.are_lists(nodes, cells, str(self.titles(ends)[1]))

    def titles(self, ends: Ends) -> tuple[str | int, str | int]:
        """How `columns` would name the two."""
        names = self.names or []
        usable = {c: name for c, name in enumerate(names) if name.strip() and c in ends}
        first, second = (
            usable[c] if names.count(usable.get(c, "\0")) == 1 else c + 1 for c in ends
        )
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
        if not pairs and len(left) <= MAX_NAMES_LISTED:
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
            for number, column in enumerate(self.columns[:MAX_NAMES_LISTED], 1)
        ]
        return self.source.unclear(f"{doubt}. The columns are {', '.join(listed)}", remedy)


def _is_constant(column: Column) -> bool:
    return len(column.values) > 1 and len(set(column.values)) == 1
