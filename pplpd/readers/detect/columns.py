"""The columns of a sampled table: their names, and what kind of values each holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from pplpd.readers.detect.request import positions
from pplpd.readers.limits import MAX_NAMES_LISTED
from pplpd.readers.parse.description import Ends
from pplpd.readers.source.source import Place, UnclearError

# A column's kind is the first of these that fits nine in ten of its values.
_KINDS = {
    "times": re.compile(
        r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\w{1,3}[-/.](19|20)\d\d|\d\d?/\d\d?/\d\d)([T ].*)?"
        r"|(\w+,? ){0,2}(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.? "
        r"(\d\d?,? )?(19|20)\d\d\b.*"
        r"|\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?"
    ),
    # Unix times run from 1995 to 2033, in seconds or finer. Compact dates look like 20240131.
    "Unix times": re.compile(r"([89]\d{8}|1\d{9})(\d{3}){0,3}(\.\d+)?"),
    "compact dates": re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{6})?"),
    "whole numbers": re.compile(r"[+-]?\d+"),
    "decimals": re.compile(r"[+-]?(\d+([.,]\d*)?|\.\d+)([eE][+-]?\d+)?"),
    "phone numbers": re.compile(r"\+?[\d ()./-]{7,}"),
    "addresses": re.compile(r"\S+@\S+"),
}
TIMES = ("times", "Unix times", "compact dates")
NUMBERS = ("whole numbers", "decimals")
MEASURES = (*TIMES, "decimals")
# Two columns share their values if at least this fraction of them is in both.
SHARED = 0.1

CHOOSE = "choose two with `columns` (--columns)"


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

    @cached_property
    def distinct(self) -> frozenset[str]:
        return frozenset(self.values)

    def overlap(self, other: "Column") -> float:
        """Return the Jaccard similarity of the two columns' distinct values."""
        ours, theirs = self.distinct, other.distinct
        return len(ours & theirs) / max(len(ours | theirs), 1)

    def is_category_beside(self, other: "Column") -> bool:
        """Tell whether this column has at most half as many distinct values as the other."""
        return 2 * len(self.distinct) <= len(other.distinct)

    def precedes(self, other: "Column") -> bool:
        """Tell whether this column's numbers are hardly ever greater than the other's.

        The answer is also yes if the columns cannot be compared row by row.
        """
        if len(self.values) != len(other.values) or "text" in (self.kind, other.kind):
            return True
        pairs = zip(self.values, other.values, strict=True)
        return 10 * sum((len(a), a) > (len(b), b) for a, b in pairs) <= len(self.values)

    def shares_ids(self, other: "Column") -> bool:
        """Tell whether two columns share values because they hold ids, and not times.

        Two columns of times are in order within each row, and repeat only if they are rounded.
        """
        if other is self or self.overlap(other) < SHARED:
            return False
        is_round = all(value.endswith("00") for value in self.distinct)
        repeats = 3 * len(self.distinct | other.distinct) <= len(self.values + other.values)
        return (repeats and not is_round) or not (self.precedes(other) or other.precedes(self))

    def counts_rows(self) -> bool:
        """Tell whether the values go up by one from row to row."""
        numbers = [int(value) for value in self.values if value.isdecimal() and len(value) < 20]
        steps = {later - earlier for earlier, later in pairwise(numbers)}
        return len(numbers) == len(self.values) > 2 and steps == {1}

    def rises(self) -> bool:
        """Tell whether the values never fall and mostly rise, like a clock or a row number."""
        if self.kind != "whole numbers" or len(self.values) < 2:
            return False
        numbers = [int(value) for value in self.values if value.isdecimal() and len(value) < 20]
        steps = [later - earlier for earlier, later in pairwise(numbers)]
        return min(steps, default=-1) >= 0 and 2 * steps.count(0) < len(steps)


@dataclass(frozen=True)
class Table:
    """The columns of a sample, with their names. `names` is empty if there is no header."""

    source: Place
    names: list[str]
    columns: list[Column]
    # True if `format` could make the same cells be read as a matrix or an adjacency list.
    has_layouts: bool = False
    # True if the header may really be a link. No message may then quote the names.
    names_may_be_ids: bool = False

    def both(self, pair: Ends) -> Column:
        return Column(self.columns[pair[0]].values + self.columns[pair[1]].values)

    def overlap(self, pair: Ends) -> float:
        return self.columns[pair[0]].overlap(self.columns[pair[1]])

    def is_period(self, pair: Ends, kinds: tuple[str, ...]) -> bool:
        """Tell whether columns such as `from` and `to` give a period, and not the ends of a link.

        A phone number can look like a Unix time, so columns that share ids are no period.
        """
        first, second = (self.columns[column] for column in pair)
        if self.names[pair[0]].lower() not in ("from", "start") or not first.precedes(second):
            return False
        is_ids = first.kind == "Unix times" and first.shares_ids(second)
        return (first.kind in kinds or second.kind in kinds) and not is_ids

    def titles(self, pair: Ends) -> tuple[str | int, str | int]:
        """Name two columns as the option `columns` would: by name if unique, or by position."""
        return self.title(pair[0]), self.title(pair[1])

    def title(self, column: int) -> str | int:
        name = self._name(column)
        return name if name.strip() and self.names.count(name) == 1 else column + 1

    def find(self, wanted: str | int, option: str = "columns") -> int:
        remedy = f"check `{option}` (--{option}), and how the file is split"
        if isinstance(wanted, int):
            if wanted > len(self.columns):
                raise self.unclear(f"there is no column {wanted}", remedy)
            return wanted - 1
        found = positions(wanted, self.names)
        if len(found) != 1:
            cause = f"{'several columns are' if found else 'no column is'} named {wanted}"
            raise self.unclear(cause, remedy)
        return found[0]

    def unclear(self, cause: str, remedy: str = CHOOSE) -> UnclearError:
        listed = [
            " ".join(filter(None, [str(index + 1), self._name(index), f"({column.kind})"]))
            for index, column in enumerate(self.columns[:MAX_NAMES_LISTED])
        ]
        return self.source.unclear(f"{cause}. The columns are {', '.join(listed)}", remedy)

    def _name(self, column: int) -> str:
        return "" if self.names_may_be_ids else "".join(self.names[column : column + 1])


def columns_of(rows: Sequence[Sequence[str]], width: int) -> list[Column]:
    return [
        Column([row[column] for row in rows if column < len(row) and row[column]])
        for column in range(width)
    ]


def kind_of(value: str) -> str:
    return Column([value]).kind


def is_word(value: str) -> bool:
    return kind_of(value) == "text"
