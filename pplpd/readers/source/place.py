"""Saying where in a file something is, without saying what stands there."""

from dataclasses import dataclass

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import MAX_COLUMNS


class UnclearError(InputError):
    """The file can be read in more than one way, and an option would say which."""

    def __init__(self, doubt: str, remedy: str) -> None:
        super().__init__(doubt, remedy)
        self.doubt = doubt
        # Perhaps a header and perhaps ids, so it is fit for the holder's screen but not for a log.
        self.first_row = ""

    def __str__(self) -> str:
        return "; ".join(self.args)


class EmptyError(InputError):
    """The file has no rows, which is no fault in one part among many."""


@dataclass
class Place:
    """A file's name, and what is counted in it: lines, rows or records."""

    name: str
    unit: str = "line"

    def at(self, line: int | None = None) -> str:
        return f"{self.name}, {self.unit} {line}" if line else self.name

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.at(line)}: {message}")

    def check_width(self, width: int) -> None:
        if width > MAX_COLUMNS:
            raise self.error(f"it has more than {MAX_COLUMNS} columns, which is the limit")

    def empty(self, message: str) -> EmptyError:
        return EmptyError(f"{self.name}: {message}")

    def unclear(self, doubt: str, remedy: str, line: int | None = None) -> UnclearError:
        return UnclearError(f"{self.at(line)}: {doubt}", remedy)
