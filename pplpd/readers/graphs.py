"""From a file, as its holder keeps it, to a `Graph`."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from pplpd.config.graph import GraphSettings
from pplpd.errors import InputError
from pplpd.graph.ids import IdScheme
from pplpd.graph.store import Graph
from pplpd.readers.batches import BadRows, Batch
from pplpd.readers.building.folding import fold
from pplpd.readers.building.numbering import Numbered, Numbering
from pplpd.readers.building.protection import Protection
from pplpd.readers.bytes.source import open_source
from pplpd.readers.formats.detection import announced_format
from pplpd.readers.formats.gml import read_gml
from pplpd.readers.formats.pajek import read_pajek
from pplpd.readers.formats.tables import read_table
from pplpd.readers.formats.xml import read_markup
from pplpd.readers.limits import MAX_ROWS
from pplpd.readers.reading import Reading
from pplpd.readers.report import GraphReport

_DOCUMENT_READERS = {
    "graphml": read_markup,
    "gexf": read_markup,
    "gml": read_gml,
    "pajek": read_pajek,
}
_PLACEHOLDERS = ("NULL", "null", "\\N", "None", "NaN", "nan", "NA", "N/A", "n/a", "#N/A")

Progress = Callable[[int], object]


class CollidingIdsError(InputError):
    """The file says that it has two kinds of node, and nothing tells their ids apart."""


def read_graph(
    settings: GraphSettings, progress: Progress | None = None
) -> tuple[Graph, GraphReport]:
    """Read the graph, less its protected nodes. `progress` is told the rows read so far.

    No error names a node, so that every error may be logged.
    """
    scheme = IdScheme.of(settings)
    protection = settings.protected and Protection(settings.protected, settings.encoding, scheme)
    report = GraphReport(ids=scheme.name, prefixes=settings.prefixes)
    with open_source(settings.path, settings.encoding) as source:
        reading = Reading(source, settings, report, BadRows(source, settings.skip_bad_rows))
        rows = _read_rows(reading, scheme, progress)
    _check_rows(reading, rows)
    if protection:
        rows = protection.remove_from(rows, report)
    graph = fold(rows, report)
    if any(graph.find(name) is not None for name in _PLACEHOLDERS):
        report.warn("an id reads like a database's word for no value, and counts as a node")
    del rows
    pa.default_memory_pool().release_unused()
    return graph, report


def _read_rows(reading: Reading, scheme: IdScheme, progress: Progress | None) -> Numbered:
    numbering = Numbering(scheme, reading.bad)
    count = 0
    for batch in _batches(reading):
        numbering.add(batch)
        count += len(batch.lines) if batch.links else 0
        if count > MAX_ROWS:
            raise reading.source.error(f"it has more than {MAX_ROWS:,} rows, which is the limit")
        if progress:
            progress(count)
    return numbering.finish()


def _batches(reading: Reading) -> Iterator[Batch]:
    source, report = reading.source, reading.report
    report.format = reading.settings.format or announced_format(source)
    report.compression = source.compression
    if report.format == "parquet":
        from pplpd.readers.formats.parquet import ParquetTable

        reading.refuse_options("separator", "header", "comments", "node_names")
        table = ParquetTable(source)
        return table.batches(*reading.choose_ends(table.sample()))

    report.encoding = source.encoding
    if not source.encoding.startswith("utf") and source.looks_like_utf8():
        report.warn(f"the file was read as {source.encoding}, but looks like UTF-8")
    if read_document := _DOCUMENT_READERS.get(report.format or ""):
        reading.refuse_options("separator", "header", "comments", "columns")
        source.limit_to_document()
        return read_document(reading)
    return read_table(reading)


def _check_rows(reading: Reading, rows: Numbered) -> None:
    source, report, bad = reading.source, reading.report, reading.bad
    report.skipped_rows = bad.count
    report.rows = len(rows.first) + bad.count
    if not len(rows.first):
        raise source.error(
            f"all its {bad.count:,} rows are bad; unset `skip_bad_rows` to see why"
            if bad.count
            else "it holds no links"
        )
    if bad.count:
        report.notes.append(
            f"{bad.count:,} bad row(s) were skipped, the first in {source.place(bad.first_line)}"
        )
    if reading.settings.prefixes or not (reading.two_kinds or reading.perhaps_two_kinds):
        return
    at_first, at_second = np.zeros((2, len(rows.names)), bool)
    at_first[rows.first] = at_second[rows.second] = True
    shared = int((at_first & at_second).sum())
    if shared and reading.two_kinds:
        raise CollidingIdsError(
            f"{source.name}: it has two kinds of node, and {shared:,} id(s) are used for both; "
            "set `prefixes` (--prefixes), such as user: and item:, the same as your peer does"
        )
    if shared:
        report.notes.append(
            f"{shared:,} id(s) stand in both columns; if those hold two kinds of node, "
            "set `prefixes`"
        )
