"""The steps of reading any file: open it, detect how it is written, and parse it that way.

A path may lead to several files that hold one table, as a folder or an archive does. Throughout
this package, each of those files is called a part.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from pplpd.readers.detect import documents
from pplpd.readers.detect.footer import describe_ending
from pplpd.readers.detect.formats import describe_format
from pplpd.readers.detect.json_records import describe_records, is_json_lines, records_in
from pplpd.readers.detect.layouts import describe_text
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.selection import with_kinds
from pplpd.readers.detect.sheets import describe_sheet
from pplpd.readers.detect.shell_table import drawing_of
from pplpd.readers.limits import SAMPLE_ROWS
from pplpd.readers.parse import adjacency, edge_list, json_records, shell_table
from pplpd.readers.parse.description import Description, Layout
from pplpd.readers.parse.dialect import without_footer
from pplpd.readers.parse.documents import DOCUMENTS, Document
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.links import Batch
from pplpd.readers.report import GraphReport
from pplpd.readers.source.parts import open_parts
from pplpd.readers.source.source import Block, EmptyError, Place, Source, Text
from pplpd.readers.source.workbook import open_workbook
from pplpd.storage import require_psycopg

# A generator that yields the batches of one part, and then returns how the part was read.
PartReader = Generator[Batch, None, Description]
_WITHOUT_EFFECT = (("footer", 0), ("where", ""))


class Reader:
    """A reader of a graph, pairs or ids. It records in `report` how the file was read."""

    def __init__(self, request: Request, faults: Faults, report: GraphReport) -> None:
        self.request, self._faults, self._report = request, faults, report
        self._lines = range(0)

    def batches(self, path: Path | None, piped: bytes | None = None) -> Iterator[Batch]:
        """Yield the rows of all parts. Bad rows are only counted: call `refuse_bad_rows` after."""
        for batch in self._parts(path, piped):
            if batch.links and len(batch.lines):
                self._lines = range(self._lines.start or batch.lines[0], batch.lines[-1])
            yield batch

    def query(self, url: str, query: str) -> Iterator[Batch]:
        """Yield the rows of a query in PostgreSQL, in place of those of a file."""
        require_psycopg("graph.url")
        from pplpd.readers.warehouse import Warehouse

        self._report.format, warehouse = "postgresql", Warehouse(url)
        if warehouse.password_in_url:
            self._report.notes.append(
                "the URL holds a password, and every analyst can read pplpd.toml; move it to a "
                "file that `passfile` in the URL names"
            )
        if warehouse.is_unverified:
            self._report.warn(
                f"nothing verifies {warehouse}, so whoever is in between can read and change our "
                "links; add `sslmode=verify-full` and `sslrootcert` to the URL"
            )
        self._faults.columns = names = yield from warehouse.batches(query)
        self.request = replace(self.request, first_part=with_kinds(Description(None), *names))

    def refuse_bad_rows(self, good_rows: int) -> None:
        # With several parts, a bad row's line number does not show that it is a title or a footer.
        options = {} if (self._report.files or 1) > 1 else self._report.options
        self._faults.check(good_rows, self._lines, options)
        if (column := self.request.where[0]) and not (good_rows or self._faults.count):
            raise self._faults.place.error(
                f"no row has the value of `where` in column {column}; check how the file spells it"
            )

    def _parts(self, path: Path | None, piped: bytes | None) -> Iterator[Batch]:
        emptiness: EmptyError | None = None
        column, value = self.request.where
        with open_parts(path, self.request.options.encoding, piped) as sources:
            for source in sources:
                source.errors = self.request.errors
                # Places are kept with the batches, so the source would keep its buffers alive.
                self._faults.place = Place(source.name)
                if (source.partition or {}).get(str(column), value) != value:
                    continue
                try:
                    described = yield from self._part(source)
                except EmptyError as error:
                    emptiness = emptiness or error
                    continue
                self._report.add_part(source, described.with_notes(*self._faults.warnings.values()))
                self.request = replace(
                    self.request, first_part=self.request.first_part or described
                )
        if emptiness and not (self.request.first_part or self._faults.first):
            raise emptiness

    def _part(self, source: Source) -> PartReader:
        described = describe_format(source, self.request)
        if described.announced in DOCUMENTS:
            document = Document(source, self._faults)
            _document_parser(described.announced)(document)
            return self._document(document, described)
        match described.announced:
            case "json":
                return self._json(source, described)
            case "parquet":
                return self._parquet(source, described)
            case "workbook":
                return self._workbook(source, described)
            case "table":
                return self._shell_table(source, described)
        return self._text(Text(source, source.blocks()), described)

    def _text(
        self, text: Text, described: Description, underlined: int | None = None
    ) -> PartReader:
        described = self._check_options(describe_text(text, self.request, described, underlined))

        def blocks() -> Iterator[Block]:
            nonlocal described
            yield from (block.from_line(described.first_line) for block in text.blocks())
            described = describe_ending(text, self.request, described)
            last = without_footer(text.last, described.dialect, described.options.footer)
            yield last.from_line(described.first_line)

        yield from _layout_parser(described.layout)(blocks(), described, self._faults)
        return described

    def _workbook(self, source: Source, described: Description) -> PartReader:
        source.unit = self._faults.place.unit = "row"
        with open_workbook(source) as book:
            described = describe_sheet(book, source, self.request, described)
            text = Text.of_cells(source, book.rows(described.options.sheet or ""))
            described = yield from self._text(text, described)
        for row in filter(None, map(book.uncalculated.get, described.ends)):
            never = "has formulas that were never calculated, and so read as 0 or as empty"
            self._faults.warn(row, f"{never}; open the workbook in a spreadsheet, and save it")
        return described

    def _shell_table(self, source: Source, described: Description) -> PartReader:
        if not (drawing := drawing_of(source.head, self.request.options.quote)):
            raise source.error("it has no rule such as -----, as the table of a shell would")
        text = Text.of_cells(source, shell_table.cells_of(source, drawing, self._faults))
        return self._text(text, described.with_options(quote=drawing.quote), drawing.header)

    def _parquet(self, source: Source, described: Description) -> PartReader:
        from pplpd.readers.detect.parquet import describe_parquet
        from pplpd.readers.parse.parquet import open_parquet

        source.unit = self._faults.place.unit = "row"
        with open_parquet(source) as file:
            described = self._check_options(describe_parquet(file, source, self.request, described))
            yield from file.batches(described)
        return described

    def _json(self, source: Source, described: Description) -> PartReader:
        if is_json_lines(source.head):
            records = json_records.lines_of(source, self._faults)
        else:
            source.unit = self._faults.place.unit = "record"
            first, *others = json_records.values_of(source) or [[]]
            if (
                self.request.is_for_graph
                and not others
                and (lists := json_records.node_link_lists(first))
            ):
                document = Document(source, self._faults)
                keys = documents.link_keys(lists[1], self.request)
                json_records.read_node_link(document, *lists, keys)
                return (yield from self._document(document, described.with_options(columns=keys)))
            values = [first, *others] if others else records_in(first, source, self.request)
            records = enumerate(values, 1)
        start = list(islice(records, SAMPLE_ROWS))
        described = self._check_options(describe_records(start, source, self.request, described))
        yield from json_records.read(chain(start, records), described, self._faults)
        return described

    def _document(self, document: Document, described: Description) -> PartReader:
        if len({*(self._report.prefixes or ())}) > 1:
            document.check_prefixes()
        described = self._check_options(documents.describe_nodes(document, self.request, described))
        yield from document.batches(described)
        return described

    def _check_options(self, described: Description) -> Description:
        """Refuse an option that has no effect, since it would mislead."""
        settled = described.options.given()
        for name, value in self.request.options.given().items():
            # `encoding` is always allowed, because it applies to the protected list too.
            if name in settled or name == "encoding" or (name, value) in _WITHOUT_EFFECT:
                continue
            kind = described.announced or described.options.format or "such"
            if name == "where":
                raise self._faults.place.error(
                    f"`where` needs a table with columns, and this {kind} file was not read as one"
                )
            raise self._faults.place.error(f"`{name}` has no meaning in {kind} files")
        self._faults.columns = described.options.columns
        return described


def _layout_parser(
    layout: Layout,
) -> Callable[[Iterator[Block], Description, Faults], Iterator[Batch]]:
    if layout == "mtx":
        from pplpd.readers.parse import matrix_market  # It needs Arrow, which is slow to import.

        return matrix_market.read
    return {
        "edges": edge_list.read,
        "adjlist": adjacency.read_adjacency_list,
        "multiline-adjlist": adjacency.read_multiline,
        "sif": adjacency.read_sif,
        "matrix": adjacency.read_matrix,
    }[layout]


def _document_parser(name: str) -> Callable[[Document], None]:
    from pplpd.readers.parse import gml_gdf_pajek, xml

    return {
        "graphml": xml.read,
        "gexf": xml.read,
        "gml": gml_gdf_pajek.read_gml,
        "gdf": gml_gdf_pajek.read_gdf,
        "pajek": gml_gdf_pajek.read_pajek,
    }[name]
