"""What parsing finds wrong on its way: bad rows, and signs that links are missing."""

from dataclasses import dataclass, field

from pplpd.errors import InputError
from pplpd.readers.parse.description import Note
from pplpd.readers.source.place import Place


@dataclass
class Faults:
    """Stops at a bad row, or counts it if the holder asked for that."""

    # The file that is being read.
    place: Place
    # None where there is no such option to point to.
    skip: bool | None = None
    # The names or positions of the two ends, in formats that have columns.
    columns: tuple[str | int, ...] | None = None
    count: int = 0
    first: tuple[Place, int] | None = None
    warnings: dict[str, Note] = field(default_factory=dict)

    def add(
        self,
        line: int,
        fault: str,
        *,
        end: int | None = None,
        count: int = 1,
        place: Place | None = None,
    ) -> None:
        place = place or self.place
        if not self.skip:
            remedy = "" if self.skip is None else "; mend it, or set `skip_bad_rows`"
            column = f", column {self.columns[end]}" if self.columns and end is not None else ""
            raise InputError(f"{place.at(line)}{column}: {fault}{remedy}")
        self.count += count
        if not self.first or (self.first[0] is place and line < self.first[1]):
            self.first = place, line

    def warn(self, line: int | None, text: str) -> None:
        self.warnings.setdefault(text, Note(line, text, is_warning=True))
