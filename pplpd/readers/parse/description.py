"""All that parsing must know of a file. Detection makes it, and nothing changes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import msgspec

from pplpd.model.graph_settings import MAX_COLUMNS, Format, ReadingOptions
from pplpd.readers.parse.dialect import Dialect

# What a row of fields means. In `edges`, it holds one link, or a node and a list.
Layout = Literal["edges", "adjlist", "multiline-adjlist", "matrix", "mtx", "sif"]
# The columns of a link's two ends, from 0.
Ends = tuple[int, int]


class Note(NamedTuple):
    """Something that the holder should check, about a line or about the whole file."""

    line: int | None
    text: str
    is_warning: bool = False


def doubt(line: int | None, text: str) -> Note:
    """A guess with evidence against it. The text names the option that settles it."""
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
    """`options` reads the file this way with nothing guessed. The rest follows from the two."""

    # The format that the file or its holder announces. None for plain delimited text.
    announced: Format | None
    options: ReadingOptions = field(default_factory=ReadingOptions)
    notes: tuple[Note, ...] = ()

    layout: Layout = "edges"
    dialect: Dialect = field(default_factory=Dialect)
    # The first line that may hold a link.
    first_line: int = 1
    # Of the columns, if there is a header.
    names: tuple[str, ...] = ()
    # Of the fields of a JSON record. In an array, they are positions from 1.
    keys: tuple[str, ...] = ()
    # The most fields that a row may have. More would mean an id cut at an unquoted separator.
    width: int = MAX_COLUMNS
    ends: Ends = (0, 1)
    selection: Selection | None = None
    # Further columns, whose one value stands in the name of a folder.
    constants: Mapping[str, str] = field(default_factory=dict)
    # Whether a row with the header's names is a header again, as in files joined with `cat`.
    header_repeats: bool = False
    # Whether a row with neither end describes a node, as in Neo4j's exports.
    has_node_rows: bool = False
    # Whether both ends are whole numbers.
    numeric: bool = False
    size: MatrixSize | None = None
    # Whether the two ends are different kinds of node: the file says so, or its header hints it.
    two_kinds: bool = False
    perhaps_two_kinds: bool = False
    # Whether the header names two kinds outright, as `user` and `item`.
    names_two_kinds: bool = False

    def with_options(self, **options: Any) -> Self:
        return replace(self, options=msgspec.structs.replace(self.options, **options))

    def with_notes(self, *notes: Note) -> Self:
        return replace(self, notes=self.notes + notes)

    @property
    def has_cells(self) -> bool:
        """Whether the rows come ready split, and not as delimited text."""
        return self.announced in ("workbook", "table")

    @property
    def has_lists(self) -> bool:
        return self.options.lists not in (None, "none")

    @property
    def columns_read(self) -> tuple[int, ...]:
        return (*self.ends, self.selection.column) if self.selection else self.ends

    def admits(self, width: int) -> bool:
        """Whether the ends of a row with so many fields are surely in their columns."""
        # Between spaces, an empty field leaves no trace, and shifts the later ones.
        shifts = self.dialect.separator == "space" and max(self.columns_read) > 1
        return width == self.width or (max(self.ends) < width < self.width and not shifts)
