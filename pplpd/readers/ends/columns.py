"""Which two columns of a table hold the ends of its links."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from pplpd.readers.bytes.source import Source, UnclearError
from pplpd.readers.ends import column_names
from pplpd.readers.ends.column_names import Ends

MAX_COLUMNS_LISTED = 30

# The first that fits nine values in ten describes a column.
_KINDS = {
    "times": re.compile(
        r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\w{1,3}[-/.](19|20)\d\d|\d\d?/\d\d?/\d\d)([T ].*)?"
        r"|(\w+,? ){0,2}(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.? "
        r"(\d\d?,? )?(19|20)\d\d\b.*"
        r"|\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?"
    ),
    # Seconds from 1995 to 2033, or their thousandths and finer; or 20240131 and 20240131235959.
    "Unix times": re.compile(r"([89]\d{8}|1\d{9})(\d{3}){0,3}(\.\d+)?"),
    "compact dates": re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{6})?"),
    "whole numbers": re.compile(r"[+-]?\d+"),
    "decimals": re.compile(r"[+-]?(\d+([.,]\d*)?|\.\d+)([eE][+-]?\d+)?"),
    "phone numbers": re.compile(r"\+?[\d ()./-]{7,}"),
    "addresses": re.compile(r"\S+@\S+"),
}
_TIMES = ("times", "Unix times", "compact dates")
_MEASURES = (*_TIMES, "decimals")


@dataclass
class Column:
    """The filled cells of a column in the sample."""

    values: list[str]

    @cached_property
    def kind(self) -> str:
        if not self.values:
            return "empty"
        allowed_misfits = len(self.values) // 10
        for kind, pattern in _KINDS.items():
            misfits = (value for value in self.values if not pattern.fullmatch(value))
            if not any(count >= allowed_misfits for count, _ in enumerate(misfits)):
                return kind
        return "text"

    def overlap(self, other: "Column") -> float:
        ours, theirs = set(self.values), set(other.values)
        return len(ours & theirs) / max(len(ours | theirs), 1)

    def rises(self) -> bool:
        """Whether it could be a clock or a row number."""
        if self.kind != "whole numbers" or len(self.values) < 2:
            return False
        numbers = [int(value) for value in self.values if value.isdecimal() and len(value) < 20]
        steps = [later - earlier for earlier, later in pairwise(numbers)]
        return min(steps, default=-1) >= 0 and 2 * steps.count(0) < len(steps)


def columns_of(rows: Sequence[Sequence[str]], width: int) -> list[Column]:
    return [
        Column([row[column] for row in rows if column < len(row) and row[column]])
        for column in range(width)
    ]


def is_word(value: str) -> bool:
    return Column([value]).kind == "text"


@dataclass
class Table:
    """`names` is None unless the table surely has a header: errors list names, never ids."""

    source: Source
    names: list[str] | None
    columns: list[Column]

    def ends(self, wanted: tuple[str | int, str | int] | None) -> Ends:
        if wanted:
            first, second = map(self._find, wanted)
            if first == second:
                raise self._unclear("`columns` names one column twice")
            return first, second
        ends = self._by_names(self.names) if self.names else self._by_values()
        if not ends:
            raise self._unclear("it is not clear which two columns are the ends of a link")
        return ends

    def titles(self, ends: Ends) -> tuple[str | int, str | int]:
        """What to call the two columns in a report."""
        names = self.names or []
        first, second = (names[end] if end < len(names) and names[end] else end + 1 for end in ends)
        return first, second

    def _find(self, wanted: str | int) -> int:
        if isinstance(wanted, int):
            if wanted > len(self.columns):
                raise self._unclear(f"there is no column {wanted}")
            return wanted - 1
        found = positions(wanted, self.names or [])
        if len(found) != 1:
            raise self._unclear(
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
        return (left[0], left[1]) if len(left) == 2 else None

    def _holds_times(self, column: int, name: str) -> bool:
        """A caller's number may look like a Unix time; `from` and `to` may really be one."""
        period = name.lower() in ("from", "to", "start", "end")
        return self.columns[column].kind in (_TIMES if period else ("times",))

    def _could_be_end(self, column: int, names: list[str]) -> bool:
        name, kind = column_names.words(names[column]), self.columns[column].kind
        if not name or column_names.is_attribute(names[column]) or kind == "times":
            return False
        if len(names) == 2:
            return True
        names_an_id = name[-1] == "name" and [*name[:-1], "id"] in map(column_names.words, names)
        is_measure = kind in _MEASURES and not column_names.is_column_name(names[column])
        # A bare `id` is the link's own, as Gephi and Neptune have it.
        return not (name == ["id"] or names_an_id or is_measure)

    def _by_values(self) -> Ends | None:
        """The first two columns, unless the values give a reason to doubt that."""
        first, second, *rest = self.columns
        rest = [column for column in rest if column.values]
        kinds = {first.kind, second.kind}
        shared = first.overlap(second)
        if "times" in kinds or (len(kinds) == 2 and kinds & set(_TIMES) and not shared):
            return None
        if rest and not shared and kinds & {"empty", *_MEASURES}:
            return None
        for other in rest:
            if other.kind in _MEASURES and other.kind not in kinds:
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

    def _unclear(self, doubt: str) -> UnclearError:
        names = self.names or []
        listed = [
            f"{number} {names[number - 1]} ({column.kind})"
            if number <= len(names)
            else f"{number} ({column.kind})"
            for number, column in enumerate(self.columns[:MAX_COLUMNS_LISTED], 1)
        ]
        error = self.source.unclear(
            f"{doubt}. The columns are {', '.join(listed)}", "choose two with `columns` (--columns)"
        )
        if not self.names:
            error.first_row = ["".join(c.values[:1]) for c in self.columns[:MAX_COLUMNS_LISTED]]
        return error


def positions(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns with that name, or failing that, with that name but for case and marks."""
    exact = [column for column, name in enumerate(names) if name == wanted]
    loose = column_names.words(wanted)
    return exact or [
        c for c, name in enumerate(names) if loose and column_names.words(name) == loose
    ]


def _is_constant(column: Column) -> bool:
    return len(column.values) > 1 and len(set(column.values)) == 1
