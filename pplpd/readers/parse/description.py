"""The immutable description of a file, which detection makes and parsing follows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import msgspec

from pplpd.model.graph_settings import MAX_COLUMNS, Format, ReadingOptions
from pplpd.readers.parse.dialect import Dialect

# A layout says what a row of fields means. In `edges`, a row holds one link, or a node and a list.
Layout = Literal["edges", "adjlist", "multiline-adjlist", "matrix", "mtx", "sif"]
# The ends of a link are its two nodes. This gives their columns, counted from 0.
Ends = tuple[int, int]


class Note(NamedTuple):
    """Something that the holder should check, about a line or about the whole file."""

    line: int | None
    text: str
    is_warning: bool = False


def doubt(line: int | None, text: str) -> Note:
    """Make a warning about a doubtful guess. The text must name the option that settles it."""
    return Note(line, text, is_warning=True)


class MatrixSize(NamedTuple):
    """What the first row of a Matrix Market file announces."""

    line: int
    rows: range
    columns: range
    entries: int


class Selection(NamedTuple):
    """Only the rows that have this value in this column, counted from 0, are read."""

    column: int
    value: str


@dataclass(frozen=True)
class Description:
    """How a file is written.

    `options` would read the file the same way, with nothing guessed. The fields after `notes`
    follow from those options and the file.
    """

    # The format that the file or its holder announces. None for plain delimited text.
    announced: Format | None
    options: ReadingOptions = field(default_factory=ReadingOptions)
    notes: tuple[Note, ...] = ()

    layout: Layout = "edges"
    dialect: Dialect = field(default_factory=Dialect)
    # The first line that may hold a link.
    first_line: int = 1
    # The names of the columns, if there is a header.
    names: tuple[str, ...] = ()
    # The keys of a JSON record's fields. If records are arrays, the keys are positions from 1.
    keys: tuple[str, ...] = ()
    # The most fields that a row may have. More would mean an id cut at an unquoted separator.
    width: int = MAX_COLUMNS
    ends: Ends = (0, 1)
    selection: Selection | None = None
    # Extra columns that the file's path gives as `key=value`. All rows have the same value.
    constants: Mapping[str, str] = field(default_factory=dict)
    # If true, a row that equals the header is skipped, as in files joined with `cat`.
    header_repeats: bool = False
    # If true, a row with neither end describes a node, as in Neo4j's exports.
    has_node_rows: bool = False
    # True if both ends are whole numbers.
    numeric: bool = False
    size: MatrixSize | None = None
    # The file declares that the two ends are different kinds of node.
    two_kinds: bool = False
    # The file's names leave open that the two ends are different kinds of node.
    perhaps_two_kinds: bool = False
    # The header clearly names two kinds, such as `user` and `item`.
    names_two_kinds: bool = False

    def with_options(self, **options: Any) -> Self:
        return replace(self, options=msgspec.structs.replace(self.options, **options))

    def with_notes(self, *notes: Note) -> Self:
        return replace(self, notes=self.notes + notes)

    @property
    def has_cells(self) -> bool:
        """Tell whether the rows are already split into cells, unlike delimited text."""
        return self.announced in ("workbook", "table")

    @property
    def has_lists(self) -> bool:
        return self.options.lists not in (None, "none")

    @property
    def columns_read(self) -> tuple[int, ...]:
        return (*self.ends, self.selection.column) if self.selection else self.ends

    def admits(self, width: int) -> bool:
        """Tell whether a row with `width` fields is sure to have its ends in the right columns."""
        # Between spaces, an empty field leaves no trace, and shifts the later ones.
        shifts = self.dialect.separator == "space" and max(self.columns_read) > 1
        return width == self.width or (max(self.ends) < width < self.width and not shifts)
