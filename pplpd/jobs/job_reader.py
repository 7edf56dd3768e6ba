"""Reading a job: its results in order, a recommendation's rankings, or an evaluation."""

import heapq
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence

import msgspec
import numpy as np
import trio
from msgspec.structs import replace

from pplpd.analysis.evaluation.live import measure
from pplpd.api.replies import LiveEvaluation, RankingsPage, ResultsPage
from pplpd.core.asking.several import combined
from pplpd.jobs.job_store import PAGE, JobStore
from pplpd.jobs.job_tables import POSITION, Origin, StoredJob, StoredNode, StoredPair, decode_result
from pplpd.model.errors import InputError
from pplpd.model.results import Job, Result

_NODES_AT_A_TIME = 200
_PAIRS_AT_A_TIME = 5 * PAGE
_POSITIONS_SEARCHED = 50 * PAGE  # for the results of one page

_Row = tuple[StoredPair, list[bytes | None]]  # a pair, with what each part has stored for it


class JobReader:
    """Joins the results of a job's parts. `states` say why a part lacks one."""

    def __init__(
        self,
        store: JobStore,
        parts: Sequence[StoredJob],
        states: Sequence[Job],
        threads: trio.CapacityLimiter,
    ) -> None:
        self._threads = threads
        self._store, self._parts, self._states = store, parts, states
        self._job = parts[0]
        self._first_score = next(iter(self._job.options.scores), "")

    async def results(self, start: int) -> ResultsPage:
        """The pairs that have a result so far. Those of a cancelled job all have one."""
        is_cancelled = any(part.state == "cancelled" for part in self._parts)
        rows, after = await self._page(start, with_unanswered=is_cancelled)

        def join() -> list[object]:
            return [
                # One peer's results go out as they are stored, without being decoded.
                msgspec.Raw(stored[0])
                if len(stored) == 1 and stored[0]
                else self._result(pair.x, pair.y, stored)
                for pair, stored in rows
            ]

        return ResultsPage(await trio.to_thread.run_sync(join, limiter=self._threads), next=after)

    async def ranking(self) -> list[Result]:
        """Of a recommendation for one node."""
        if self._job.top is None:
            raise InputError(f"job {self._job.id} is no recommendation, so it has no ranking")
        if self._job.nodes:
            raise InputError(f"job {self._job.id} has many nodes; read it with `rankings`")
        # Ties keep the order of the shortlist if that was stored, and otherwise go by id.
        stored = b"".join(node.pairs for node in await self._store.nodes(self._job.id, 0, 1))
        ranks = {each: rank for rank, each in enumerate(np.frombuffer(stored, POSITION).tolist())}
        best: list[Result] = []
        rank_of: dict[str, int] = {}
        async for page in self._answers():
            rank_of |= {pair.y: ranks[pair.position] for pair, _ in page if pair.position in ranks}
            best += (each for pair, each in page if pair.origin != Origin.DECOY)
            best = self._best(sorted(best, key=lambda each: (rank_of.get(each.y, 0), each.y)))
        return best

    async def rankings(self, start: int) -> RankingsPage:
        """Of a recommendation for many nodes, from the node with the number `start`."""
        if not self._job.nodes:
            raise InputError(f"job {self._job.id} is no recommendation for many nodes")
        nodes: list[tuple[StoredNode, list[int]]] = []
        wanted: set[int] = set()
        for node in await self._store.nodes(self._job.id, start, _NODES_AT_A_TIME):
            if len(wanted) < _PAIRS_AT_A_TIME:
                nodes.append((node, np.frombuffer(node.pairs, POSITION).tolist()))
                wanted.update(nodes[-1][1])
        stored = [await self._store.results_at(part.id, sorted(wanted)) for part in self._parts]
        results, missing = await trio.to_thread.run_sync(
            self._rank_each, nodes, stored, limiter=self._threads
        )
        after = start + len(nodes)
        return RankingsPage(results, missing, next=after if after < self._job.nodes else None)

    async def evaluation(self) -> LiveEvaluation:
        if self._job.kind != "evaluation":
            raise InputError(f"job {self._job.id} is no evaluation")
        samples = defaultdict[Origin, list[Result]](list)
        async for page in self._answers():
            for pair, result in page:
                samples[Origin(pair.origin)].append(result)
        links, far, near = (samples[each] for each in (Origin.LINK, Origin.RANDOM, Origin.TWO_HOPS))
        return await trio.to_thread.run_sync(
            measure, self._job.id, self._job.pairs, links, far, near, limiter=self._threads
        )

    async def _answers(self) -> AsyncIterator[list[tuple[StoredPair, Result]]]:
        """Of all the pairs that were answered, a page at a time."""

        def join() -> list[tuple[StoredPair, Result]]:
            results = ((pair, self._result(pair.x, pair.y, stored)) for pair, stored in rows)
            return [(pair, each) for pair, each in results if each.is_answered]

        start: int | None = 0
        while start is not None:
            rows, start = await self._page(start)
            yield await trio.to_thread.run_sync(join, limiter=self._threads)

    async def _page(
        self, start: int, *, with_unanswered: bool = False
    ) -> tuple[list[_Row], int | None]:
        """The pairs that have a result in any part, and where the next page starts."""
        stop, pages = start + _POSITIONS_SEARCHED, []
        for part in self._parts:
            if with_unanswered:
                page = await self._store.page(part.id, start)
            else:
                page = await self._store.answered(part.id, start, stop)
            if len(page) == PAGE:
                stop = min(stop, page[-1].position + 1)
            pages.append({pair.position: pair for pair in page})
        pairs = {position: pair for page in pages for position, pair in page.items()}
        if len(positions := sorted(each for each in pairs if each < stop)) > PAGE:
            stop = positions[PAGE]
        rows = [
            (pairs[each], [page[each].result if each in page else None for page in pages])
            for each in positions[:PAGE]
        ]
        return rows, stop if stop < self._job.pairs else None

    def _result(self, x: str, y: str, stored: Sequence[bytes | None]) -> Result:
        return combined(
            {
                state.peer: decode_result(result) if result else _pending(x, y, state)
                for state, result in zip(self._states, stored, strict=True)
            }
        )

    def _rank_each(
        self, nodes: list[tuple[StoredNode, list[int]]], stored: list[dict[int, bytes]]
    ) -> tuple[list[Result], list[str]]:
        """The ranked results, and the nodes that lack an answer."""
        ranked, missing = [], []
        for node, positions in nodes:
            if not node.node:  # it was erased
                continue
            answers, erased = [], 0
            for position in positions:
                if any(results := [part.get(position) for part in stored]):
                    pair = decode_result(next(filter(None, results)))
                    if not (pair.x and pair.y):
                        erased += 1
                    elif (result := self._result(pair.x, pair.y, results)).is_answered:
                        answers.append(result)
            lacks_pairs = len(answers) + erased < len(positions)
            if lacks_pairs or not answers or any(each.partial for each in answers):
                missing.append(node.node)
            # Its turn has not come, though it may share a few pairs with earlier nodes.
            if lacks_pairs and all(each.x != node.node for each in answers):
                continue
            best = self._best([each if each.x == node.node else _flipped(each) for each in answers])
            ranked += [
                replace(each, rank=rank, partial=lacks_pairs or bool(each.partial))
                for rank, each in enumerate(best, 1)
            ]
        return ranked, missing

    def _best(self, results: list[Result]) -> list[Result]:
        """Disclosed links first, then by the first score and by count. Ties keep their order."""

        def order(result: Result) -> tuple[bool, float, int]:
            if result.status == "linked_at_peer":
                return False, 0, -(result.local or 0)
            score = max((each.scores or {}).get(self._first_score, 0) for each in result.parts)
            return True, -score, -(result.common_neighbours or result.estimate or 0)

        new_links = (result for result in results if result.status != "linked_locally")
        return heapq.nsmallest(self._job.top or 0, new_links, key=order)


def _pending(x: str, y: str, state: Job) -> Result:
    """Stands in for a result that a part does not have."""
    if state.state == "cancelled":
        return Result(x, y, "failed", state.mode, reason="cancelled")
    reason = state.reason or f"{state.peer} has not been asked yet"
    if state.limit is None:
        return Result(x, y, "failed", state.mode, reason=reason)
    return Result(
        x, y, "refused", state.mode, reason=reason, limit=state.limit, retry_at=state.until
    )


def _flipped(result: Result) -> Result:
    """The same result, had y been asked as x."""
    terms, note, peers = result.terms, result.note, result.peers
    if terms:
        terms = terms | {"crossover1": terms["crossover2"], "crossover2": terms["crossover1"]}
    if note:
        note = re.sub(r"\b[xy](?= is)", lambda end: "y" if end[0] == "x" else "x", note)
    if peers:
        peers = {peer: _flipped(each) for peer, each in peers.items()}
    return replace(result, x=result.y, y=result.x, terms=terms, note=note, peers=peers)
