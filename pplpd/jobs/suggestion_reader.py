"""Reading a job in mode `suggest`, which is when its rows are first matched to our ids.

The table is ranked as it is read, with our graph as it is then. So it leaves out the links that we
have gained since, and the nodes that have opted out.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import trio

from pplpd.analysis.suggested_links import Ranker
from pplpd.api.replies import RankingsPage, ResultsPage
from pplpd.core.policy import IDS_PER_REQUEST
from pplpd.core.protocol.suggest import Recognised, Recogniser
from pplpd.core.snapshot import Snapshot
from pplpd.jobs.job_reader import JobReader, pending_result
from pplpd.jobs.job_store import PAGE, JobStore
from pplpd.jobs.job_tables import UNKNOWN_X, StoredId, StoredJob, StoredPair, decode_result
from pplpd.jobs.proposal import NodeNumbers
from pplpd.model.graph import EMPTY, Graph
from pplpd.model.results import Job, Result

_RESULTS_AT_A_TIME = 10 * PAGE
_SLOTS_AT_A_TIME = 16 * IDS_PER_REQUEST
_MAX_READINGS = 4
_DECIMALS = 9


class Reading(NamedTuple):
    """What all the pages of one reading of a table share."""

    erased_ids: list[int]  # of each part, when the reading began
    numbering: NodeNumbers
    ranker: Ranker
    recognisers: list[Recogniser | None]  # for each part; None until all its ids are named


class Readings:
    """Keeps the latest unfinished readings between their pages. Losing one only costs time."""

    def __init__(self) -> None:
        self._by_job: dict[int, tuple[float, Reading]] = {}  # each with its last use, oldest first

    def take(self, parts: Sequence[StoredJob], graph: Graph) -> Reading | None:
        """Remove a job's reading, and return it unless a reload or an erasure has outdated it."""
        _, reading = self._by_job.pop(parts[0].id, (0, None))
        is_current = reading and reading.erased_ids == [part.erased_ids for part in parts]
        return reading if reading and is_current and reading.numbering.graph is graph else None

    def keep(self, job: int, reading: Reading) -> None:
        self._by_job[job] = trio.current_time(), reading
        if len(self._by_job) > _MAX_READINGS:
            del self._by_job[next(iter(self._by_job))]

    def drop(self, idle_for: float) -> None:
        cutoff = trio.current_time() - idle_for
        self._by_job = {job: each for job, each in self._by_job.items() if each[0] > cutoff}


class SuggestionReader(JobReader):
    """Ranks a table from the rows of all a job's parts."""

    def __init__(
        self,
        store: JobStore,
        parts: Sequence[StoredJob],
        states: Sequence[Job],
        threads: trio.CapacityLimiter,
        snapshot: Snapshot,
        readings: Readings,
    ) -> None:
        super().__init__(store, parts, states, threads, snapshot)
        self._readings = readings

    async def results(self, start: int) -> ResultsPage:
        """Return a page of the table, and a result without a y for each row that was not given."""
        page, rows = await self._table(start)
        unanswered = [
            decode_result(row.result) if row.result else pending_result(row.x, "", state)
            for part, state in zip(rows, self._states, strict=True)
            for row in part
            if not row.entries and (row.result or state.state == "cancelled")
        ]
        return ResultsPage([*page.results, *unanswered], page.next)

    async def _ranking(self) -> list[Result]:
        return (await self._table(0))[0].results

    async def _rankings(self, start: int) -> RankingsPage:
        return (await self._table(start))[0]

    async def _table(self, start: int) -> tuple[RankingsPage, list[list[StoredPair]]]:
        """Return a page of the table, and each part's stored rows for it."""
        job, top = self._job, self._job.top or 1
        count = min(PAGE, max(1, _RESULTS_AT_A_TIME // top))
        rows = [
            await self._store.page(part.id, job.first_row + start, count) for part in self._parts
        ]
        after = start + count if start + count < (job.nodes or 1) else None
        (snapshot := self._snapshot).require_in_service()
        kept = self._readings.take(self._parts, snapshot.graph)
        reading = kept if kept and start else await self._begin(snapshot)
        results, missing = await self._in_thread(self._rank, reading, rows, top)
        if after:
            self._readings.keep(job.id, reading)
        return RankingsPage(results, missing, after), rows

    async def _begin(self, snapshot: Snapshot) -> Reading:
        numbering, recognisers = NodeNumbers(snapshot), list[Recogniser | None]()

        def number(ids: list[StoredId]) -> list[int]:
            protected = snapshot.graph.protected
            return [
                EMPTY if each.node in protected else numbering.number(each.node) for each in ids
            ]

        for part in self._parts:
            named, pseudonyms = list[int](), list[bytes | None]()
            for first in range(0, part.first_row * IDS_PER_REQUEST, _SLOTS_AT_A_TIME):
                ids = await self._store.named_ids(part.id, first, first + _SLOTS_AT_A_TIME)
                named += await self._in_thread(number, ids)
                pseudonyms += [each.pseudonym for each in ids]
            recognisers.append(await self._in_thread(_recogniser, named, pseudonyms))

        def ranker() -> Ranker:
            allowed = np.zeros(snapshot.graph.nodes + len(numbering.unknown), np.bool_)
            allowed[[node for node in named if node != EMPTY]] = True
            return Ranker(snapshot.graph, allowed, self._job.nodes or 1)

        erased_ids = [part.erased_ids for part in self._parts]
        return Reading(erased_ids, numbering, await self._in_thread(ranker), recognisers)

    def _rank(
        self, reading: Reading, rows: list[list[StoredPair]], top: int
    ) -> tuple[list[Result], list[str]]:
        """Return the best results of each node that has a row, and the nodes that lack one."""
        numbering, protected = reading.numbering, reading.numbering.graph.protected
        xs, missing, is_partial, entries = [], [], [], []
        for stored in zip(*rows, strict=False):  # A job that is being deleted may lack some.
            x, was_in_graph = stored[0].x, not stored[0].origin & UNKNOWN_X
            if not x or (was_in_graph and x in protected):  # It was erased, or has opted out.
                continue
            parts = zip(stored, reading.recognisers, strict=True)
            of_parts = [(recogniser and row.entries) or b"" for row, recogniser in parts]
            if not all(of_parts):
                missing.append(x)
            if any(of_parts):
                xs.append(x)
                is_partial.append(not all(of_parts))
                entries.append(of_parts)
        if not xs:
            return [], missing

        found = [
            recogniser.recognise(of_part)
            for recogniser, of_part in zip(
                reading.recognisers, zip(*entries, strict=True), strict=True
            )
            if recogniser
        ]
        suggested = Recognised(*map(np.concatenate, zip(*found, strict=True)))
        table = reading.ranker.rank(numbering.find_all(xs), top, suggested)
        is_used = table.candidates != EMPTY
        columns = *is_used.nonzero(), table.local[is_used], table.is_suggested[is_used]
        return [
            Result(
                *(xs[row], y, "ok", self._job.mode),
                local=local,
                rank=place + 1,
                partial=is_partial[row],
                score=score,
                suggested=is_suggested,
            )
            for y, score, row, place, local, is_suggested in zip(
                numbering.names(table.candidates[is_used]),
                table.scores[is_used].round(_DECIMALS).tolist(),
                *(column.tolist() for column in columns),
                strict=True,
            )
        ], missing


def _recogniser(nodes: list[int], pseudonyms: list[bytes | None]) -> Recogniser | None:
    if None in pseudonyms:
        return None
    numbers = np.array(nodes, np.int32)
    kept = compress(pseudonyms, numbers != EMPTY)
    return Recogniser(numbers[numbers != EMPTY], b"".join(filter(None, kept)))
