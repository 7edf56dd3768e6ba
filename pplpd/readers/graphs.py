"""From a file, as its holder keeps it, to a `Graph`."""

from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa

from pplpd.config.graph import GraphSettings
from pplpd.errors import InputError
from pplpd.graph.ids import IdScheme
from pplpd.graph.store import Graph, ProtectedIds
from pplpd.readers.batches import BadRows
from pplpd.readers.building.folding import fold
from pplpd.readers.building.numbering import Numbered, Numbering
from pplpd.readers.building.oddities import warnings_about
from pplpd.readers.building.protection import Protection
from pplpd.readers.bytes.place import Place
from pplpd.readers.formats import delimited
from pplpd.readers.formats.registry import read_batches
from pplpd.readers.limits import MAX_ROWS
from pplpd.readers.reading import Reading
from pplpd.readers.report import GraphReport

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
    bad = BadRows(Place(str(settings.path)), settings.skip_bad_rows)
    rows = _read_rows(Reading(settings, report, bad, settings.columns or ()), scheme, progress)
    protected = ProtectedIds()
    if protection:
        rows, protected = protection.remove_from(rows, report)
    graph = replace(fold(rows, report), protected=protected)
    del rows
    pa.default_memory_pool().release_unused()
    return graph, report


def _read_rows(reading: Reading, scheme: IdScheme, progress: Progress | None) -> Numbered:
    whole = Place(str(reading.settings.path))
    numbering = Numbering(scheme, reading.bad)
    count = 0
    for batch in read_batches(reading, reading.settings.path, delimited.read):
        numbering.add(batch)
        count += len(batch.lines) if batch.links else 0
        if count > MAX_ROWS:
            raise whole.error(f"it has more than {MAX_ROWS:,} rows, which is the limit")
        if progress:
            progress(count)
    rows = numbering.finish()
    _account_for(rows, reading, whole)
    _check_kinds(rows, reading, whole)
    for warning in warnings_about(rows, numbering, scheme):
        reading.report.warn(warning)
    return rows


def _account_for(rows: Numbered, reading: Reading, whole: Place) -> None:
    report, bad = reading.report, reading.bad
    report.skipped_rows = bad.count
    report.rows = len(rows.first) + bad.count
    if not len(rows.first):
        raise whole.error(
            f"all its {bad.count:,} rows are bad; unset `skip_bad_rows` to see why"
            if bad.count
            else "it holds no links"
        )
    if bad.count and bad.first:
        place, line = bad.first
        report.notes.append(f"{bad.count:,} bad row(s) were skipped, the first in {place.at(line)}")


def _check_kinds(rows: Numbered, reading: Reading, whole: Place) -> None:
    if reading.settings.prefixes or not (reading.two_kinds or reading.perhaps_two_kinds):
        return
    at_first, at_second = rows.ends_in_use()
    shared = int((at_first & at_second).sum())
    if shared and reading.two_kinds:
        raise CollidingIdsError(
            f"{whole.name}: it has two kinds of node, and {shared:,} id(s) are used for both; "
            "set `prefixes` (--prefixes), such as user: and item:, the same as your peer does"
        )
    if shared:
        reading.report.notes.append(
            f"{shared:,} id(s) stand in both columns; if those hold two kinds of node, "
            "set `prefixes`"
        )
