"""Reading a graph, from a file in any supported format or from a database, into a `Graph`."""

from collections.abc import Callable
from dataclasses import replace
from hashlib import sha256

import pyarrow as pa

from pplpd.model.errors import InputError
from pplpd.model.graph import Graph, ProtectedIds
from pplpd.model.graph_settings import STANDARD_INPUT, GraphSettings
from pplpd.model.ids import IdScheme
from pplpd.readers.build.folding import fold
from pplpd.readers.build.numbering import Numbered, Numbering
from pplpd.readers.build.oddities import warnings_about
from pplpd.readers.build.protection import Protection
from pplpd.readers.detect.request import Request
from pplpd.readers.limits import MAX_ROWS, reporting_lack_of_memory
from pplpd.readers.lists import read_protected
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.faults import Faults
from pplpd.readers.reader import Reader
from pplpd.readers.report import GraphReport
from pplpd.readers.source.source import Place

Progress = Callable[[int], object]


class CollidingIdsError(InputError):
    """The file says that it has two kinds of node, and nothing tells their ids apart."""


def read_graph(
    settings: GraphSettings, progress: Progress | None = None
) -> tuple[Graph, GraphReport]:
    """Read the graph, without its protected nodes. Call `progress` with the rows read so far.

    No error names a node, so that every error may be logged.
    """
    with reporting_lack_of_memory(settings.source):
        return _read_graph(settings, progress)


def _read_graph(settings: GraphSettings, progress: Progress | None) -> tuple[Graph, GraphReport]:
    scheme = IdScheme.of(settings)
    listed = settings.protected
    protection = listed and Protection(listed, *read_protected(listed, settings.encoding), scheme)
    report = GraphReport(ids=scheme.name, prefixes=settings.prefixes)
    rows = _read_rows(settings, scheme, report, progress)
    protected = ProtectedIds()
    if protection:
        rows, protected = protection.remove_from(rows, report)
    pa.default_memory_pool().release_unused()
    graph = fold(rows, report)
    del rows
    pa.default_memory_pool().release_unused()
    digest = sha256(f"{scheme.name} {graph.nodes} {graph.edges} ".encode())
    for part in (graph.names, graph.name_offsets.data, graph.offsets.data, graph.targets.data):
        digest.update(part)
    return replace(graph, protected=protected, digest=digest.hexdigest()), report


def _read_rows(
    settings: GraphSettings, scheme: IdScheme, report: GraphReport, progress: Progress | None
) -> Numbered:
    whole = Place(settings.source, "row" if settings.url else "line")
    faults = Faults(whole, settings.skip_bad_rows)
    reader = Reader(Request("graph", settings, settings.skip_bad_rows), faults, report)
    numbering = Numbering(scheme, faults)
    if settings.url and settings.query:
        batches = reader.query(settings.url, settings.query)
    else:
        batches = reader.batches(None if settings.path == STANDARD_INPUT else settings.path)
    count = 0
    for batch in batches:
        numbering.add(batch)
        count += len(batch.lines) if batch.links else 0
        if count > MAX_ROWS:
            raise whole.error(f"it has more than {MAX_ROWS:,} rows, which is the limit")
        if progress:
            progress(count)
    rows = numbering.finish()
    reader.refuse_bad_rows(len(rows.first))
    _account_for(rows, faults, report, whole)
    if not settings.prefixes and reader.request.first_part:
        _check_kinds(rows, reader.request.first_part, report, whole)
    for warning in warnings_about(rows, numbering, scheme):
        report.warn(warning)
    return rows


def _account_for(rows: Numbered, bad: Faults, report: GraphReport, whole: Place) -> None:
    """Put the numbers of rows and of skipped rows in the report. Refuse a file without links."""
    report.skipped_rows = bad.count + bad.node_rows
    report.rows = len(rows.first) + report.skipped_rows
    if not len(rows.first):
        raise whole.error(
            f"all its {bad.count:,} rows are bad; unset `skip_bad_rows` to see why"
            if bad.count
            else "it holds no links"
        )
    if bad.count and bad.first:
        where = bad.first.place.at(bad.first.line)
        skipped = f"{bad.count:,} bad row(s) were skipped, the first in {where}"
        if bad.are_few(len(rows.first)):
            report.notes.append(skipped)
        else:
            report.warn(f"{skipped}; that is over a tenth, so unset `skip_bad_rows` to see why")


def _check_kinds(rows: Numbered, described: Description, report: GraphReport, whole: Place) -> None:
    """Refuse or warn if the two columns seem to hold different kinds of node, but share ids."""
    is_adjacency_list = described.layout == "adjlist" or described.has_lists
    if not (described.two_kinds or described.perhaps_two_kinds or is_adjacency_list):
        return
    at_first, at_second = rows.ends_in_use()
    if not (shared := int((at_first & at_second).sum())):
        return
    if described.two_kinds:
        raise CollidingIdsError(
            f"{whole.name}: it has two kinds of node, and {shared:,} id(s) are used for both; "
            "set `prefixes` (--prefixes), such as user: and item:, the same as your peer does"
        )
    text = (
        f"{shared:,} id(s) stand in both columns; if those hold two kinds of node, set `prefixes`"
    )
    # A node hardly ever lists itself, but user 7 may well list item 7.
    lists_itself = is_adjacency_list and (rows.first == rows.second).any()
    if described.names_two_kinds or (lists_itself and (at_first != at_second).any()):
        report.warn(text)
    elif described.perhaps_two_kinds:
        report.notes.append(text)
