"""Forecasting a job for each of its peers, and queuing the jobs that the daemon plans itself."""

from collections.abc import Callable, Sequence
from typing import TypeVar, TypeVarTuple

import trio
from msgspec.structs import replace

from pplpd.core.asking.asker import Asker
from pplpd.core.asking.options import QueryOptions
from pplpd.core.protocol.messages import Terms
from pplpd.daemon.buffers import MAX_UNUSED_PARTS, BufferLimit
from pplpd.daemon.id_checks import IdChecks
from pplpd.jobs.cost import JobSample, blind_cost_by_size, sampled_pages
from pplpd.jobs.erased_pairs import ErasedIds
from pplpd.jobs.forecast import forecast, last_to_end, protected_warnings
from pplpd.jobs.job_tables import Caller, StoredPair
from pplpd.jobs.proposal import Proposal
from pplpd.jobs.queue import JobQueue, Upload
from pplpd.model.errors import PeerError, ungrouped
from pplpd.model.results import Forecast, Plan

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_PEER_SECONDS = 3
_LARGE_PLANS_AT_ONCE = 2  # since each takes hundreds of megabytes
# Planning holds the interpreter's lock, so each further thread slows our answers to peers. There
# is one more than the large plans can take, which leaves a thread for the others to share.
_THREADS = _LARGE_PLANS_AT_ONCE + 1


class Planner:
    """Serves all callers."""

    def __init__(self, asker: Asker, queue: JobQueue, id_checks: IdChecks) -> None:
        self._asker, self._queue, self._id_checks = asker, queue, id_checks
        self.large_plans = trio.Semaphore(_LARGE_PLANS_AT_ONCE)
        self.parts_limit = BufferLimit(MAX_UNUSED_PARTS)
        self._threads = trio.CapacityLimiter(_THREADS)

    async def forecast_upload(self, upload: Upload) -> Forecast:
        store = self._queue.store
        pages = [await store.page(upload.job, start) for start in sampled_pages(upload.pairs)]
        return await self._forecast(upload.peers, JobSample(list(map(_ends, pages)), upload.pairs))

    async def plan(
        self,
        propose: Callable[[], Proposal],
        peers: Sequence[QueryOptions],
        caller: Caller,
        *,
        dry_run: bool,
    ) -> Plan:
        """`propose` runs on a thread. Unless it is a dry run, the job is queued."""
        erased = self._queue.watch_erasures()
        proposal = await self._in_turn(propose)
        expected = await self._forecast(peers, await self._in_turn(_sample_of, proposal))
        job = None if dry_run else await self._queue_up(proposal, peers, caller, erased)
        return Plan(
            job=job,
            candidates=len(proposal.pairs) - proposal.decoys,
            decoys=proposal.decoys,
            pairs=expected.cost["pairs"],
            probes=expected.cost["probes"],
            leak=proposal.leak,
            note=proposal.note,
            forecast=expected,
            nodes=proposal.purpose.nodes,
        )

    async def _queue_up(
        self, proposal: Proposal, peers: Sequence[QueryOptions], caller: Caller, erased: ErasedIds
    ) -> int:
        """Queue the job. If this is cancelled before the last commit, nothing of it remains."""
        with trio.CancelScope(shield=True):
            upload = await self._queue.begin(peers, caller, proposal.purpose, erased)
        slices = proposal.slices()
        try:
            while rows := await self._in_turn(lambda: next(slices, None)):
                await self._queue.add(upload, *rows)
            await trio.lowlevel.checkpoint()
        except BaseException:
            self._queue.discard(upload.job)
            raise
        with trio.CancelScope(shield=True):
            await self._queue.publish(upload)
        return upload.job

    async def _forecast(self, peers: Sequence[QueryOptions], sample: JobSample) -> Forecast:
        forecasts: dict[str, Forecast] = {}
        snapshot, blind_costs = self._asker.snapshot(), None
        protected = await self._in_turn(protected_warnings, sample, snapshot)
        if peers[0].hides_pairs:
            # Before any ping, or a peer could choose its terms and time our work on the pairs.
            blind_costs = await self._in_turn(blind_cost_by_size, sample, snapshot.graph, peers[0])

        async def at(options: QueryOptions) -> None:
            reply, others = await self._terms(options.peer), self._queue.pairs_left_at(options.peer)
            expected = await self._in_turn(
                forecast, sample, self._asker.snapshot(), options, reply, others, blind_costs
            )
            naming = filter(None, [options.naming_warning(snapshot)])
            warnings = [*naming, *self._id_checks.warnings(options.peer), *protected]
            forecasts[options.peer] = replace(expected, warnings=warnings + expected.warnings)

        await self._id_checks.refresh()
        with ungrouped():
            async with trio.open_nursery() as nursery:
                for options in peers:
                    nursery.start_soon(at, options)
        return last_to_end({options.peer: forecasts[options.peer] for options in peers})

    async def _in_turn(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return await trio.to_thread.run_sync(work, *arguments, limiter=self._threads)

    async def _terms(self, peer: str) -> Terms | PeerError:
        """That is all the peer is asked for. It sees no pair."""
        try:
            return await self._asker.terms_within(peer, _PEER_SECONDS)
        except PeerError as error:
            return error


def _sample_of(proposal: Proposal) -> JobSample:
    pages = [_ends(proposal.page(start)) for start in sampled_pages(len(proposal.pairs))]
    costs = proposal.nodes.costs if proposal.nodes and proposal.purpose.nodes else None
    return JobSample(pages, len(proposal.pairs), costs)


def _ends(page: list[StoredPair]) -> list[tuple[str, str]]:
    return [(pair.x, pair.y) for pair in page]
