"""What the reader of any format is handed."""

from dataclasses import dataclass

from pplpd.config.graph import GraphSettings
from pplpd.readers.batches import BadRows
from pplpd.readers.bytes.source import Source
from pplpd.readers.ends import column_names
from pplpd.readers.ends.column_names import Ends
from pplpd.readers.ends.columns import Table
from pplpd.readers.report import GraphReport


@dataclass
class Reading:
    """One file on its way in. The format's reader adds what it finds out."""

    source: Source
    settings: GraphSettings
    report: GraphReport
    bad: BadRows
    # Whether the two ends are different kinds of node: the file says so, or its header hints it.
    two_kinds: bool = False
    perhaps_two_kinds: bool = False

    def choose_ends(self, table: Table) -> Ends:
        ends = table.ends(self.settings.columns)
        first, second = self.report.columns = self.bad.columns = table.titles(ends)
        if isinstance(first, str) and isinstance(second, str):
            self.two_kinds = column_names.are_two_kinds(first, second)
            names = [first, second]
            self.perhaps_two_kinds = not (
                column_names.named_ends(names) or column_names.numbered_ends(names)
            )
        if any(table.columns[end].kind == "decimals" for end in ends):
            self.report.warn("ids look like decimals, and to a peer 7.0 is not 7")
        return ends

    def refuse_options(self, *names: str) -> None:
        """An option that had no effect would mislead."""
        for name in names:
            if getattr(self.settings, name) is not None:
                raise self.source.error(f"`{name}` has no meaning in {self.report.format} files")

    def refuse_other_columns(self) -> None:
        """For formats that put the two ends first."""
        if self.settings.columns != (1, 2):
            self.refuse_options("columns")
