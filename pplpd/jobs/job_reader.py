"""Reading a job: its results in order, a recommendation's rankings, or an evaluation."""

import heapq
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar, TypeVarTuple

import msgspec
import numpy as np
import trio
from msgspec.structs import replace

from pplpd.analysis.evaluation.live import measure
from pplpd.api.replies import LiveEvaluation, RankingsPage, ResultsPage
from pplpd.core.asking.queries import combined
from pplpd.core.snapshot import Snapshot
from pplpd.jobs.job_store import PAGE, JobStore
from pplpd.jobs.job_tables import POSITION, Origin, StoredJob, StoredNode, StoredPair, decode_result
from pplpd.model.errors import InputError
from pplpd.model.results import SINCE_LINKED, Job, Result

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_NODES_AT_A_TIME = 200
_PAIRS_AT_A_TIME = 5 * PAGE
_POSITIONS_SEARCHED = 50 * PAGE  # for the results of one page

_Row = tuple[StoredPair, list[bytes | None]]  # a pair, with what each part has stored for it
_StoredResults = list[dict[int, bytes]]  # for each part, its results by position


class JobReader:
    """Combines the results of a job's parts, of which it has one for each peer.

    `states` gives each part's progress, which says why that part lacks a result.
    """

    def __init__(
        self,
        store: JobStore,
        parts: Sequence[StoredJob],
        states: Sequence[Job],
        threads: trio.CapacityLimiter,
        snapshot: Snapshot,
    ) -> None:
        self._threads, self._snapshot = threads, snapshot
        self._store, self._parts, self._states = store, parts, states
        self._job = parts[0]
        self._first_score = next(iter(self._job.options.scores), "")

    async def results(self, start: int) -> ResultsPage:
        """Return a page of the results so far. A cancelled job's unasked pairs show as failed."""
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

        return ResultsPage(await self._in_thread(join), next=after)

    async def ranking(self) -> list[Result]:
        """Return the best candidates so far, in a recommendation for one node."""
        if self._job.top is None:
            raise InputError(f"job {self._job.id} is no recommendation, so it has no ranking")
        if self._job.nodes:
            raise InputError(f"job {self._job.id} has many nodes; read it with `rankings`")
        return await self._ranking()

    async def _ranking(self) -> list[Result]:
        positions, best = await self._candidates_of_only_node(), list[Result]()
        for start in range(0, len(positions), _PAIRS_AT_A_TIME):
            some = positions[start : start + _PAIRS_AT_A_TIME]
            answers, _ = await self._in_thread(self._answers_at, some, await self._stored_at(some))
            best = await self._in_thread(self._best, best + answers)
        return await self._in_thread(self._noting_new_links, best)

    async def rankings(self, start: int) -> RankingsPage:
        """Return a page of a recommendation for many nodes, from the node numbered `start`."""
        if not self._job.nodes:
            raise InputError(f"job {self._job.id} is no recommendation for many nodes")
        return await self._rankings(start)

    async def _rankings(self, start: int) -> RankingsPage:
        nodes: list[StoredNode] = []
        wanted: set[int] = set()
        for node in await self._store.nodes(self._job.id, start, _NODES_AT_A_TIME):
            if len(wanted) < _PAIRS_AT_A_TIME:
                nodes.append(node)
                wanted.update(_candidates_of(node))
        stored = await self._stored_at(wanted)
        results, missing = await self._in_thread(self._rank_each, nodes, stored)
        after = start + len(nodes)
        return RankingsPage(
            results, missing, next=after if after < (self._job.nodes or 0) else None
        )

    async def evaluation(self) -> LiveEvaluation:
        if self._job.kind != "evaluation":
            raise InputError(f"job {self._job.id} is no evaluation")
        samples = defaultdict[Origin, list[Result]](list)

        def add_answers(rows: list[_Row]) -> None:
            for pair, stored in rows:
                if (result := self._result(pair.x, pair.y, stored)).is_answered:
                    samples[Origin(pair.origin)].append(result)

        start: int | None = 0
        while start is not None:
            rows, start = await self._page(start)
            await self._in_thread(add_answers, rows)
        links, far, near = (samples[each] for each in (Origin.LINK, Origin.RANDOM, Origin.TWO_HOPS))
        return await self._in_thread(measure, self._job.id, self._job.pairs, links, far, near)

    async def _in_thread(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return await trio.to_thread.run_sync(work, *arguments, limiter=self._threads)

    async def _candidates_of_only_node(self) -> list[int]:
        """List the positions of the candidates, in their stored order or else in that of ids."""
        if nodes := await self._store.nodes(self._job.id, 0, 1):
            return _candidates_of(nodes[0])
        ids: dict[int, str] = {}
        for start in range(0, self._job.pairs, PAGE):
            page = await self._store.page(self._job.id, start)
            ids |= {pair.position: pair.y for pair in page if pair.origin != Origin.DECOY}
        return sorted(ids, key=ids.__getitem__)

    async def _stored_at(self, positions: Iterable[int]) -> _StoredResults:
        in_order = sorted(positions)
        return [await self._store.results_at(part.id, in_order) for part in self._parts]

    async def _page(
        self, start: int, *, with_unanswered: bool = False
    ) -> tuple[list[_Row], int | None]:
        """Read a page of the pairs that have a result in any part, and the start of the next."""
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
                state.peer: decode_result(result) if result else pending_result(x, y, state)
                for state, result in zip(self._states, stored, strict=True)
            }
        )

    def _answers_at(self, positions: list[int], stored: _StoredResults) -> tuple[list[Result], int]:
        """Return the answers at these positions, and the number of pairs there that were erased."""
        answers, erased = [], 0
        for position in positions:
            if any(results := [part.get(position) for part in stored]):
                pair = decode_result(next(filter(None, results)))
                if not (pair.x and pair.y):
                    erased += 1
                elif (result := self._result(pair.x, pair.y, results)).is_answered:
                    answers.append(result)
        return answers, erased

    def _rank_each(
        self, nodes: list[StoredNode], stored: _StoredResults
    ) -> tuple[list[Result], list[str]]:
        """Return the best results of each node, and the nodes that lack some answer."""
        ranked, missing = [], []
        for node in nodes:
            if not node.node:  # The node's id was erased.
                continue
            positions = _candidates_of(node)
            answers, erased = self._answers_at(positions, stored)
            lacks_pairs = len(answers) + erased < len(positions)
            if lacks_pairs or not answers or any(each.partial for each in answers):
                missing.append(node.node)
            # Skip a node whose turn has not come, though it may share pairs with earlier nodes.
            if lacks_pairs and all(each.x != node.node for each in answers):
                continue
            best = self._best([each if each.x == node.node else _flipped(each) for each in answers])
            ranked += [
                replace(each, rank=rank, partial=lacks_pairs or bool(each.partial))
                for rank, each in enumerate(best, 1)
            ]
        return self._noting_new_links(ranked), missing

    def _noting_new_links(self, ranked: list[Result]) -> list[Result]:
        """Note each pair that our graph has linked since it was asked about."""
        graph = self._snapshot.graph
        if graph.digest == self._job.graph and not any(s.graph_changed for s in self._states):
            return ranked
        return [
            replace(each, note=". ".join(filter(None, [each.note, SINCE_LINKED])))
            if graph.linked(graph.find(each.x), graph.find(each.y))
            else each
            for each in ranked
        ]

    def _best(self, results: list[Result]) -> list[Result]:
        """Pick the job's `top` new links.

        Links that a peer disclosed come first. The rest go by the first score, and then by count.
        Ties keep their order.
        """

        def order(result: Result) -> tuple[bool, float, int]:
            if result.status == "linked_at_peer":
                return False, 0, -(result.local or 0)
            score = max((each.scores or {}).get(self._first_score, 0) for each in result.parts)
            return True, -score, -(result.common_neighbours or result.estimate or 0)

        new_links = (result for result in results if result.status != "linked_locally")
        return heapq.nsmallest(self._job.top or 0, new_links, key=order)


def _candidates_of(node: StoredNode) -> list[int]:
    """List the positions of a node's candidates, in the order that breaks ties."""
    positions: list[int] = np.frombuffer(node.pairs, POSITION).tolist()
    return positions


def pending_result(x: str, y: str, state: Job) -> Result:
    """Make a result that says why a part has none for this pair."""
    if state.state == "cancelled":
        return Result(x, y, "failed", state.mode, reason="cancelled")
    reason = state.reason or f"{state.peer} has not been asked yet"
    if state.limit is None:
        return Result(x, y, "failed", state.mode, reason=reason)
    return Result(
        x, y, "refused", state.mode, reason=reason, limit=state.limit, retry_at=state.until
    )


def _flipped(result: Result) -> Result:
    """Swap x and y in a result."""
    terms, note, peers = result.terms, result.note, result.peers
    if terms:
        terms = terms | {"crossover1": terms["crossover2"], "crossover2": terms["crossover1"]}
    if note:
        note = re.sub(r"\b[xy](?= is)", lambda end: "y" if end[0] == "x" else "x", note)
    if peers:
        peers = {peer: _flipped(each) for peer, each in peers.items()}
    return replace(result, x=result.y, y=result.x, terms=terms, note=note, peers=peers)
