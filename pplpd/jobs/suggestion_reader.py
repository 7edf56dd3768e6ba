"""Reading a job in mode `suggest`, which is when its rows are first matched to our ids.

The table is ranked as it is read, with our graph as it is then. So it leaves out the links that we
have gained since, and the nodes that have opted out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import trio

from pplpd.analysis.suggested_links import Ranker
from pplpd.api.replies import RankingsPage, ResultsPage
from pplpd.core.policy import IDS_PER_REQUEST
from pplpd.core.protocol.suggest import Recognised, Recogniser
from pplpd.core.snapshot import CurrentSnapshot
from pplpd.jobs.job_reader import JobReader
from pplpd.jobs.job_store import PAGE, JobStore
from pplpd.jobs.job_tables import UNKNOWN_X, StoredId, StoredJob, StoredPair, decode_result
from pplpd.jobs.proposal import NodeNumbers
from pplpd.model.graph import EMPTY
from pplpd.model.results import Job, Result

_RESULTS_AT_A_TIME = 10 * PAGE
_SLOTS_AT_A_TIME = 16 * IDS_PER_REQUEST
_MAX_READINGS = 4
_DECIMALS = 9


@dataclass
class Reading:
    """What all the pages of one reading of a table share."""

    numbering: NodeNumbers
    ranker: Ranker
    recognisers: list[Recogniser | None]  # for each part; None until all its ids are named


class SuggestionReader(JobReader):
    """`readings` has the latest unfinished readings, by job. Clearing it only costs time."""

    def __init__(
        self,
        store: JobStore,
        parts: Sequence[StoredJob],
        states: Sequence[Job],
        threads: trio.CapacityLimiter,
        snapshot: CurrentSnapshot,
        readings: dict[int, Reading],
    ) -> None:
        super().__init__(store, parts, states, threads)
        self._snapshot, self._readings = snapshot, readings

    async def results(self, start: int) -> ResultsPage:
        """Return a page of the table, and a result without a y for each refused or failed row."""
        page, rows = await self._table(start)
        unanswered = (
            decode_result(row.result)
            for part in rows
            for row in part
            if row.result and not row.entries
        )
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
        if not start or not (reading := self._readings.get(job.id)):
            reading = self._readings[job.id] = await self._begin()
        if after is None:
            del self._readings[job.id]
        elif len(self._readings) > _MAX_READINGS:
            del self._readings[next(iter(self._readings))]
        results, missing = await self._in_thread(self._rank, reading, rows, top)
        return RankingsPage(results, missing, after), rows

    async def _begin(self) -> Reading:
        (snapshot := self._snapshot()).require_in_service()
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

        return Reading(numbering, await self._in_thread(ranker), recognisers)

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
