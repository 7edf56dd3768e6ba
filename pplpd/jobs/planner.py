"""Taking a job through its forecast to the queue.

Each peer is only pinged for its terms, and sees no pair.
"""

import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

import numpy as np
import trio
from msgspec.structs import replace

from pplpd.core.asking.asker import Asker
from pplpd.core.asking.options import QueryOptions
from pplpd.core.policy import IDS_PER_REQUEST
from pplpd.core.protocol.messages import Terms
from pplpd.jobs.forecast import Estimate, estimate_from, forecast_at, last_to_end, within_quota
from pplpd.jobs.job_names import JobName
from pplpd.jobs.job_store import PAGE
from pplpd.jobs.job_tables import UNKNOWN_X, Caller, StoredPair
from pplpd.jobs.proposal import Proposal, Slice
from pplpd.jobs.queue import JobQueue, Upload
from pplpd.model.errors import PeerError, PolicyError, PplpdError, ungrouped
from pplpd.model.results import Forecast, Plan
from pplpd.model.text import counted

_PING_SECONDS = 3
_MAX_PAIRS_SEEN = 50_000
_LARGE_PLANS_AT_ONCE = 2  # each takes hundreds of megabytes
# Planning holds the interpreter's lock, so each further thread slows our answers to peers. There
# is one more than the large plans can take, which leaves a thread for the others to share.
_THREADS = _LARGE_PLANS_AT_ONCE + 1


class Planner:
    """Takes jobs through their forecast to the queue. The plans of all callers take turns.

    `warnings_about` gives what else an analyst should know of a peer.
    """

    def __init__(
        self, asker: Asker, queue: JobQueue, warnings_about: Callable[[str], Awaitable[list[str]]]
    ) -> None:
        self.large_plans = trio.Semaphore(_LARGE_PLANS_AT_ONCE)
        self._asker, self._queue, self._warnings_about = asker, queue, warnings_about
        self._threads = trio.CapacityLimiter(_THREADS)

    async def forecast_upload(self, upload: Upload) -> Forecast:
        page = partial(self._queue.store.page, upload.job)
        return await self._forecast(
            upload.peers, await self._sample(upload.peers, upload.pairs, page)
        )

    async def plan(
        self,
        propose: Callable[[], Proposal],
        peers: Sequence[QueryOptions],
        caller: Caller,
        name: JobName | None,
        *,
        dry_run: bool,
    ) -> Plan:
        """Call `propose` on a thread, forecast its job, and queue that unless this is a dry run."""
        if name and (earlier := await self._queue.store.named(caller, name)):
            name.check_fits(earlier)
            return _plan_of_existing(earlier.id, earlier.nodes)
        erased = self._queue.watch_erasures()
        proposal = await trio.to_thread.run_sync(propose, limiter=self._threads)
        slices = proposal.slices()

        async def page(start: int) -> list[StoredPair]:
            return await trio.to_thread.run_sync(proposal.page, start, limiter=self._threads)

        async def next_slice() -> Slice | None:
            return await trio.to_thread.run_sync(lambda: next(slices, None), limiter=self._threads)

        if suggest := proposal.suggest:
            unknown = int(np.count_nonzero(proposal.origins & UNKNOWN_X))
            estimate = Estimate(len(proposal.pairs), False, unknown, lambda *_: suggest.cost, [])
        else:
            estimate = await self._sample(peers, len(proposal.pairs), page)
        if proposal.purpose.nodes:
            estimate = estimate._replace(
                nodes=proposal.node_costs, pairs_if_suggested=proposal.pairs_if_suggested
            )
        forecast, job = await self._forecast(peers, estimate), None
        if not dry_run:
            if suggest:
                _check_a_row_is_paid_for(forecast, peers, suggest.cost.probes // IDS_PER_REQUEST)
            size = await self._queue.submit(
                peers, caller, proposal.purpose, erased, name, next_slice
            )
            if size.existed:  # Another call with the same name has overtaken this one.
                return _plan_of_existing(size.job, proposal.purpose.nodes)
            job = size.job
        return Plan(
            job=job,
            candidates=len(suggest.ids) if suggest else len(proposal.pairs) - proposal.decoys,
            decoys=proposal.decoys,
            pairs=forecast.cost["pairs"],
            probes=forecast.cost["probes"],
            leak=proposal.leak,
            note=proposal.note,
            forecast=forecast,
            nodes=proposal.purpose.nodes,
        )

    async def _sample(
        self,
        peers: Sequence[QueryOptions],
        pairs: int,
        page_at: Callable[[int], Awaitable[list[StoredPair]]],
    ) -> Estimate:
        """Estimate from all of a job's pairs, or from pages spread evenly over a long job."""
        starts = range(0, pairs, PAGE * math.ceil(max(1, pairs) / _MAX_PAIRS_SEEN))
        pages = [[(pair.x, pair.y) for pair in await page_at(start)] for start in starts]
        return await trio.to_thread.run_sync(
            estimate_from, pages, pairs, self._asker.snapshot(), peers[0], limiter=self._threads
        )

    async def _forecast(self, peers: Sequence[QueryOptions], estimate: Estimate) -> Forecast:
        forecasts: dict[str, Forecast] = {}

        async def at(options: QueryOptions) -> None:
            peer, reply = options.peer, await self._ping(options)
            snapshot, other_jobs = self._asker.snapshot(), self._queue.pairs_left_at(peer)
            speeds = dict(self._asker.speedometer.latest.get(peer, {}))
            foresee = partial(forecast_at, estimate, snapshot, options, reply, other_jobs, speeds)
            forecast = await trio.to_thread.run_sync(foresee, limiter=self._threads)
            if quota := await self._asker.guard.quota_left(options):
                forecast = within_quota(forecast, snapshot, options, quota[0])
            naming = filter(None, [options.naming_warning(snapshot)])
            warnings = [*naming, *await self._warnings_about(peer), *forecast.warnings]
            forecasts[peer] = replace(forecast, warnings=warnings)

        with ungrouped():
            async with trio.open_nursery() as nursery:
                for options in peers:
                    nursery.start_soon(at, options)
        return last_to_end({options.peer: forecasts[options.peer] for options in peers})

    async def _ping(self, options: QueryOptions) -> Terms | PplpdError:
        try:
            self._asker.guard.check_mode(options)
            return await self._asker.terms_within(options.peer, _PING_SECONDS)
        except (PeerError, PolicyError) as error:
            return error


def _plan_of_existing(job: int, nodes: int | None) -> Plan:
    leak = "The peer sees nothing new."
    return Plan(
        job, candidates=0, decoys=0, pairs=0, probes=0, leak=leak, nodes=nodes, existed=True
    )


def _check_a_row_is_paid_for(
    forecast: Forecast, peers: Sequence[QueryOptions], requests: int
) -> None:
    """Refuse a job that would spend what is left of `total_pairs` on pseudonyms alone."""
    for peer, each in (forecast.peers or {peers[0].peer: forecast}).items():
        if (left := (each.left or {}).get("total_pairs")) and left <= requests:
            raise PolicyError(
                f"naming our ids takes {counted(requests, 'pair')}, and {peer} will answer only "
                f"{left:,} more, so no row would come; nothing was queued. Give fewer "
                "--candidates, or see --dry-run for the budget to ask for"
            )
