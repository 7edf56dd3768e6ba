"""What parsing finds wrong on its way: bad rows, and signs that links are missing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pplpd.model.errors import InputError
from pplpd.readers.parse.description import Note
from pplpd.readers.source.source import Place

MISSING_ID = "the id is missing"

# Skipping the bad rows is advised only up to this share of the links.
_MAX_BAD_SHARE = 0.1
# Reading stops early once the bad rows exceed both this number and that share.
_MAX_BAD_ROWS = 10_000


class BadRow(NamedTuple):
    """A bad row's position and fault. `end` is 0 or 1 if only that end of the link is at fault."""

    place: Place
    line: int
    fault: str
    end: int | None


@dataclass
class Faults:
    """The bad rows and warnings so far. Refusal waits, since the advice depends on their share."""

    # The file that is being read.
    place: Place
    # The option `skip_bad_rows`. It is None for pairs and ids, which have no such option.
    skip: bool | None = None
    # The names or positions of the two ends, in formats that have columns.
    columns: tuple[str | int, ...] | None = None
    count: int = 0
    node_rows: int = 0
    first: BadRow | None = None
    warnings: dict[str, Note] = field(default_factory=dict)
    # This can exceed `count`, since a row with too many fields may hold many links.
    _lost_links: int = 0
    _last_line: int = 0

    def add(
        self,
        line: int,
        fault: str,
        *,
        end: int | None = None,
        count: int = 1,
        links: int = 1,
        place: Place | None = None,
    ) -> None:
        place = place or self.place
        self.count += count
        self._lost_links += count * links
        self._last_line = max(self._last_line, line + count - 1)
        if not self.first or (self.first.place is place and line < self.first.line):
            self.first = BadRow(place, line, fault, end)
        if not self.skip and self.count > max(_MAX_BAD_ROWS, _MAX_BAD_SHARE * line):
            raise self._error(
                self.first, f"over {_MAX_BAD_ROWS:,} rows are bad, too many to leave out"
            )

    def add_node_row(self, line: int) -> None:
        self.node_rows += 1
        if not self.skip:
            passed = "has no link, so it and all like it were passed over as rows of nodes"
            self.warn(line, f"{passed}; if that is right, set `skip_bad_rows`")

    def warn(self, line: int | None, text: str) -> None:
        self.warnings.setdefault(text, Note(line, text, is_warning=True))

    def are_few(self, good_rows: int) -> bool:
        lost, handful = self._lost_links, 1 if self._lacks_first_ids() else min(good_rows, 3)
        return lost <= max(handful, _MAX_BAD_SHARE * (good_rows + lost))

    def check(self, good_rows: int, lines: range, options: Mapping[str, Any]) -> None:
        """Refuse bad rows. `lines` runs from the first parsed row to the last."""
        if not self.first or self.skip:
            return
        share = f"{self.count:,} of its {good_rows + self.count:,} rows"
        remedy = f"{share} are bad, too many to leave out"
        if self.are_few(good_rows):
            remedy = "correct it"
            remedy += "" if self.skip is None else f", or set `skip_bad_rows` to leave out {share}"
        if good_rows and "footer" in options and self.count <= min(good_rows, 20):
            if self.first.line >= lines.stop:
                footer = options["footer"] + self.count
                remedy += f"; the file may be cut short, but for a footer, set `footer` to {footer}"
            elif self._last_line <= lines.start and not options.get("header"):
                remedy += f"; if it is a title, set `title` to {options['title'] + self.count}"
        raise self._error(self.first, remedy)

    def _lacks_first_ids(self) -> bool:
        """Tell whether rows lack their first id, as in a pivot table that names a node once."""
        return self.count > 1 and bool(self.first and self.first[2:] == (MISSING_ID, 0))

    def _error(self, row: BadRow, remedy: str) -> InputError:
        column = f", column {self.columns[row.end]}" if self.columns and row.end is not None else ""
        if self._lacks_first_ids():
            remedy += "; if an empty cell stands for the id above it, write that id in"
        causes = "".join(f". The file {note.text}" for note in self.warnings.values())
        return InputError(f"{row.place.at(row.line)}{column}: {row.fault}; {remedy}{causes}")
