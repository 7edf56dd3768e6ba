"""What is known before a file is looked at."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pplpd.model.graph_settings import ReadingOptions, column_title
from pplpd.readers.detect.column_names import named_ends, words, x_and_y
from pplpd.readers.parse.description import Description

Purpose = Literal["graph", "pairs", "ids", "protected"]


@dataclass(frozen=True)
class Request:
    """What the file is meant to hold, and the options that its holder gave."""

    purpose: Purpose
    options: ReadingOptions
    skips_bad_rows: bool = False
    # The first part of a folder decides how all its parts are read.
    first_part: Description | None = None
    # This is the `errors` argument of `bytes.decode`.
    errors: str = "strict"

    @property
    def is_for_graph(self) -> bool:
        return self.purpose == "graph"

    @property
    def is_for_ids(self) -> bool:
        return self.purpose in ("ids", "protected")

    @property
    def columns(self) -> tuple[str | int, ...]:
        return self.options.columns or ()

    @property
    def named_columns(self) -> list[str]:
        return [column for column in self.columns if isinstance(column, str)]

    @property
    def where(self) -> tuple[str | int, str]:
        """Split the option `where` into a column and a value. Both are empty if it is not set."""
        column, _, value = (self.options.where or "").partition("=")
        return column_title(column.strip()), value.strip()

    def names_x_and_y(self, names: Sequence[str]) -> bool:
        return not self.is_for_graph and bool(x_and_y(names))

    def names_ends(self, names: Sequence[str]) -> bool:
        """Tell whether a row names both ends, and so is surely the header."""
        if self.names_x_and_y(names):
            return True
        if self.named_columns:
            return all(positions(name, names) for name in self.named_columns)
        return bool(named_ends(names))


def positions(wanted: str, names: Sequence[str]) -> list[int]:
    """Find the columns named `wanted`. If there are none, ignore case and punctuation."""
    exact = [column for column, name in enumerate(names) if name == wanted]
    loose = words(wanted)
    return exact or [column for column, name in enumerate(names) if loose and words(name) == loose]
