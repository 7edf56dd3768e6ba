"""The columns of a sample, and their names."""

from dataclasses import dataclass

from pplpd.readers.detect.columns import Column
from pplpd.readers.detect.request import positions
from pplpd.readers.limits import MAX_NAMES_LISTED
from pplpd.readers.parse.description import Ends
from pplpd.readers.source.place import Place, UnclearError

CHOOSE = "choose two with `columns` (--columns)"


@dataclass(frozen=True)
class Table:
    """`names` is empty if there is no header."""

    source: Place
    names: list[str]
    columns: list[Column]
    # Whether `format` could have the same cells read as a matrix or an adjacency list.
    has_layouts: bool = False
    # Then no message repeats them.
    names_may_be_ids: bool = False

    def both(self, pair: Ends) -> Column:
        return Column(self.columns[pair[0]].values + self.columns[pair[1]].values)

    def overlap(self, pair: Ends) -> float:
        return self.columns[pair[0]].overlap(self.columns[pair[1]])

    def is_period(self, pair: Ends, kinds: tuple[str, ...]) -> bool:
        """A caller's number may look like a Unix time; `from` and `to` may really be one."""
        first, second = (self.columns[column] for column in pair)
        if self.names[pair[0]].lower() not in ("from", "start") or not first.precedes(second):
            return False
        is_ids = first.kind == "Unix times" and first.shares_ids(second)
        return (first.kind in kinds or second.kind in kinds) and not is_ids

    def titles(self, pair: Ends) -> tuple[str | int, str | int]:
        """How `columns` would name the two."""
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
