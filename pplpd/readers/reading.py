"""What the reader of any format is handed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

from pplpd.config.graph import Format, GraphSettings, Separator
from pplpd.readers.batches import BadRows, Batch, spread
from pplpd.readers.bytes.place import Place
from pplpd.readers.bytes.source import Source
from pplpd.readers.ends import column_names
from pplpd.readers.ends.cell_lists import ListStyle, likeliest_style
from pplpd.readers.ends.column_names import Ends
from pplpd.readers.ends.table import Table, positions
from pplpd.readers.report import GraphReport
from pplpd.readers.rows.dialect import Row
from pplpd.readers.rows.header_row import Heading, find_heading, looks_like_header
from pplpd.readers.rows.layout import BROKEN_QUOTES, check_comment
from pplpd.readers.rows.sample import Sample, take_sample, usual_width

_SEPARATOR_OF: dict[Format | None, Separator] = {
    "tsv": "tab",
    "edgelist": "space",
    "konect": "space",
    "mtx": "space",
}
_UNLIKE = "its columns are not those of the parts before it; keep one table in a folder or archive"


@dataclass
class Reading:
    """A graph on its way in. The format's reader adds what it finds out.

    The first part of a folder decides how all its parts are read. Files of pairs and of ids have
    subclasses, with rules of their own for the header and the ends.
    """

    is_graph: ClassVar[bool] = True
    holds_single_ids: ClassVar[bool] = False
    if_header: ClassVar[str] = "was read as a link; if it is a header, set `header` to true"
    if_no_header: ClassVar[str] = "was read as a header; if it is a link, set `header` to false"

    settings: GraphSettings
    report: GraphReport
    bad: BadRows
    # The columns that the holder chose.
    columns: tuple[str | int, ...]
    source: Source = field(init=False)
    # Whether the two ends are different kinds of node: the file says so, or its header hints it.
    two_kinds: bool = False
    perhaps_two_kinds: bool = False
    # What the first part settled.
    announced: Format | None = None
    layout: Format | None = None
    first_table: Table | None = None
    first_ends: Ends = (0, 1)
    list_style: ListStyle | None = None

    _sample: Sample | None = None
    _noted: set[str] = field(default_factory=set)

    @property
    def has_cells(self) -> bool:
        """Whether the rows come ready split, and not as delimited text."""
        return self.announced in ("workbook", "table")

    def begin(self, source: Source) -> None:
        self.source, self._sample = source, None
        # Not the source itself, which would keep its buffers alive with every batch.
        self.bad.place = Place(source.name)

    def count_in(self, unit: str) -> None:
        """For formats that have rows or records, and no lines."""
        self.source.unit = self.bad.place.unit = unit

    @property
    def sample(self) -> Sample:
        """The file as rows of fields. A format that is not delimited text may supply its own."""
        if self._sample is None:
            settings, report = self.settings, self.report
            named = settings.separator or _SEPARATOR_OF.get(settings.format or self.announced)
            self._sample = take_sample(self.source, named or report.separator, settings.comments)
            if self._sample.rows:
                report.separator = self._sample.dialect.separator
        return self._sample

    @sample.setter
    def sample(self, sample: Sample) -> None:
        self._sample = sample

    def filled_sample(self) -> Sample:
        sample = self.sample
        if sample.rows:
            return sample
        if sample.marked and self.settings.comments is None and not self.announced:
            check_comment(self.source, sample.marked[-1], usual_width(sample.marked))
        if sample.marked:
            raise self.source.empty("it holds only comments or a header, and no links")
        raise self.source.empty("the file is empty")

    def uneven_rows(self) -> Iterator[Row]:
        """All the rows, for layouts in which each has a length of its own."""
        start = self.sample.rows[0].line
        for row in self.sample.all_rows():
            if row.marked:
                if row.line > start and self.settings.comments is None:
                    check_comment(self.source, row, len(row.fields))
            elif row.fields:
                yield row
            else:
                self.bad.add(row.line, BROKEN_QUOTES)

    def finish_part(self) -> None:
        if self._sample and (lines := self._sample.footer.lines):
            what = "it and the lines below were" if lines[1:] else "it was"
            self.note(lines[0], f"does not fit the table, so {what} passed over as a footer")

    def note(self, line: int | None, text: str, *, warning: bool = False) -> None:
        """Say something about a line or the file, but only once for all the parts of a folder."""
        if text not in self._noted:
            self._noted.add(text)
            source = self.source
            alone = f"{source.unit} {line}" if line else "the file"
            where = alone if source.partition is None else source.at(line)
            (self.report.warn if warning else self.report.notes.append)(f"{where} {text}")

    def names_ends(self, names: list[str]) -> bool:
        """Whether the row is surely the header of the table that is looked for."""
        wanted = [column for column in self.columns if isinstance(column, str)]
        if wanted:
            return all(positions(name, names) for name in wanted)
        return bool(column_names.named_ends(names))

    def could_be_header(self, names: list[str], body: list[Row]) -> bool:
        return bool(column_names.numbered_ends(names))

    def find_heading(self, sample: Sample) -> Heading:
        return find_heading(sample, looks_like_header, required=bool(self.settings.header))

    def partition_ends(self, names: list[str]) -> dict[str, str]:
        """The columns in the part's path that are ends of its links, and no dates or the like."""
        partition = self.source.partition or {}
        keys = [key for key in partition if key not in names]
        if self.columns:
            keys = [key for key in keys if key in self.columns]
        elif self.names_ends(names):
            keys = []
        elif len(names) > 1:
            keys = [key for key in keys if column_names.names_an_end(key)]
            keys = keys if sum(map(column_names.names_an_end, names)) < 2 else []
        return {key: partition[key] for key in keys}

    def choose_ends(self, table: Table) -> Ends:
        if self.first_table:
            return self._ends_as_before(table, self.first_table)
        ends = self.find_ends(table)
        self.first_table, self.first_ends = table, ends
        first, second = self.report.columns = self.bad.columns = table.titles(ends)
        if isinstance(first, str) and isinstance(second, str):
            self.two_kinds = column_names.are_two_kinds(first, second)
            self.perhaps_two_kinds = not column_names.are_one_kind(first, second)
        if table.guessed:
            self.report.notes.append(
                f"the columns {first} and {second} were taken for the two ends; `columns` chooses"
            )
        if self.settings.format == "adjlist":
            self.list_style = likeliest_style(table.columns[ends[1]])
        elif self.settings.format not in ("csv", "tsv", "edgelist") and ends[0] != ends[1]:
            self.list_style = table.holds_lists(ends)
            if self.list_style:
                remedy = "; if each cell is one id, set `format` to csv" * table.has_layouts
                self.note(
                    None,
                    f"was read as having lists of ids in column {second}{remedy * self.is_graph}",
                )
        self.perhaps_two_kinds &= not self.list_style
        return ends

    def find_ends(self, table: Table) -> Ends:
        return table.ends(self.columns)

    def links_of(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same rows, with a link for each item if the second end is a list."""
        for batch in batches:
            if style := self.list_style:
                yield from spread(
                    (line, node, style.items(cell)) for line, node, cell in batch.rows()
                )
            else:
                yield batch

    def _ends_as_before(self, table: Table, first: Table) -> Ends:
        if table.names and first.names:
            wanted = [first.names[end] for end in self.first_ends if end < len(first.names)]
            if table.names == first.names:
                return self.first_ends
            if len(wanted) == 2 and all(table.names.count(name) == 1 for name in wanted):
                return table.names.index(wanted[0]), table.names.index(wanted[1])
        elif not table.names and len(table.columns) == len(first.columns):
            if first.names:
                doubt = "lacks the header of the first part; check that it holds links too"
                self.note(None, doubt, warning=True)
            return self.first_ends
        raise self.source.error(_UNLIKE)

    def refuse_options(self, *names: str) -> None:
        """An option that had no effect would mislead."""
        for name in names:
            if getattr(self.settings, name) is not None:
                raise self.source.error(
                    f"`{name}` has no meaning in {self.report.format or 'delimited'} files"
                )

    def refuse_other_columns(self) -> None:
        """For formats that put the two ends first."""
        if self.settings.columns != (1, 2):
            self.refuse_options("columns")
