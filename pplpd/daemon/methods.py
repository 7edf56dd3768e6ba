"""The methods of the Unix socket. Each is marked `@_method`, and docs/socket.md describes it."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeVar, get_type_hints

import msgspec
import trio
from msgspec.structs import replace

from pplpd.api import replies, rpc
from pplpd.core.asking.asker import Asker
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Page, checked_pair
from pplpd.core.asking.queries import checked_peers, combined, query_each
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.core.snapshot import Snapshot
from pplpd.daemon.buffers import BufferLimit, ListParts
from pplpd.daemon.erasure import erase
from pplpd.daemon.id_checks import IdChecks
from pplpd.daemon.reload import Reloader
from pplpd.daemon.status_reports import Reports
from pplpd.jobs import planning
from pplpd.jobs.job_names import JobName
from pplpd.jobs.job_tables import Caller, Purpose
from pplpd.jobs.planner import Planner
from pplpd.jobs.proposal import Proposal
from pplpd.jobs.queue import JobQueue, Parts, Upload
from pplpd.model.errors import InputError, NotAllowedError
from pplpd.model.results import Forecast, Job, Plan, Result, Suggestion

_PlanParams = TypeVar("_PlanParams", bound=rpc.RankingParams | rpc.EvaluateParams)
_Function = Callable[[Any, Any], Awaitable[object]]


class Method(NamedTuple):
    function: _Function
    params: type[rpc.Params]
    only_operator_may: str | None
    ends_with_caller: bool


METHODS: dict[str, Method] = {}


def _method(
    *, only_operator_may: str | None = None, ends_with_caller: bool = False
) -> Callable[[_Function], _Function]:
    """Offer `_name(self, params: Type)` on the socket as `name`, with the parameters of `Type`.

    `only_operator_may` refuses all other users, and words the action for that refusal.
    `ends_with_caller` cancels the call if its caller hangs up. That suits a call which can take
    minutes, since nobody would hear of the job that it queues.
    """

    def register(function: _Function) -> _Function:
        name = function.__name__.removeprefix("_")
        params, _result = get_type_hints(function).values()
        METHODS[name] = Method(function, params, only_operator_may, ends_with_caller)
        return function

    return register


class Methods:
    """The methods as one connection sees them, with its caller and its unfinished uploads."""

    def __init__(
        self,
        reloader: Reloader,
        asker: Asker,
        queue: JobQueue,
        planner: Planner,
        id_checks: IdChecks,
        reports: Reports,
        parts_limit: BufferLimit,
        caller: Caller,
    ) -> None:
        self._reloader, self._snapshot = reloader, reloader.snapshot
        self._asker, self._queue, self._id_checks, self._reports = asker, queue, id_checks, reports
        self._planner, self._caller = planner, caller
        self._upload: Upload | None = None
        self._list_parts = ListParts(caller.uid, parts_limit)

    async def call(self, name: str, raw_params: msgspec.Raw) -> object:
        if (method := METHODS.get(name)) is None:
            raise rpc.NoSuchMethodError(f"there is no method {name[:64]}")
        params = rpc.parse_params(raw_params, method.params)
        if method.only_operator_may and not self._caller.is_operator:
            raise NotAllowedError(
                f"only the daemon's user or root may {method.only_operator_may}; try sudo"
            )
        return await method.function(self, params)

    def close(self) -> None:
        """Discard what the caller has left unfinished."""
        self._drop_upload()
        self._list_parts.clear()

    def _drop_upload(self) -> None:
        if self._upload:
            self._queue.discard(self._upload.job)
            self._upload = None

    @_method()
    async def _query(self, params: rpc.QueryParams) -> Result:
        ids = self._snapshot().ids
        x, y = checked_pair(ids, params.x, params.y)
        peers = self._peers(params, params.scores, linked=params.linked)
        results = await query_each(self._asker, peers, x, y, ids)
        for options in peers:
            result = results[options.peer]
            notes = [options.naming_warning(self._snapshot()), result.note]
            if result.common_neighbours is not None:
                notes += self._id_checks.warnings(options.peer)
            results[options.peer] = replace(result, note=". ".join(filter(None, notes)) or None)
        return combined(results)

    @_method()
    async def _submit(self, params: rpc.SubmitParams) -> replies.JobSize:
        self._drop_upload()
        peers = self._peers(params, params.scores, cover=params.cover, linked=params.linked)
        name = await _name_of(params, pairs=[], more=False)
        self._upload = await self._queue.begin(
            peers, self._caller, Purpose(), self._queue.watch_erasures(), name
        )
        size = await self._extend(self._upload, params.pairs, more=params.more)
        if name and params.more:  # This tells the client that a forecast would be in vain.
            return replace(size, existed=bool(await self._queue.store.named(self._caller, name)))
        return size

    @_method()
    async def _submit_more(self, params: rpc.SubmitMoreParams) -> replies.JobSize:
        return await self._extend(self._upload_of(params.job), params.pairs, more=params.more)

    @_method(ends_with_caller=True)
    async def _forecast(self, params: rpc.JobParams) -> Forecast:
        return await self._planner.forecast_upload(self._upload_of(params.job))

    @_method()
    async def _jobs(self, params: rpc.OptionalJobParams) -> Job | list[Job]:
        if params.job is None:
            return await self._queue.listing(self._caller)
        return self._queue.describe(await self._find(params.job))

    @_method()
    async def _results(self, params: rpc.ResultsParams) -> replies.ResultsPage:
        return await self._queue.reader(await self._find(params.job)).results(params.start)

    @_method()
    async def _wake(self, params: rpc.JobParams) -> Job:
        self._queue.wake(parts := await self._find(params.job))
        return self._queue.describe(parts)

    @_method()
    async def _retry(self, params: rpc.JobParams) -> Job:
        await self._queue.retry(await self._find(params.job))
        return self._queue.describe(await self._find(params.job))

    @_method()
    async def _cancel(self, params: rpc.JobParams) -> Job:
        await self._queue.cancel(await self._find(params.job))
        return self._queue.describe(await self._find(params.job))

    @_method()
    async def _forget(self, params: rpc.JobParams) -> replies.Forgotten:
        await self._queue.forget(await self._find(params.job))
        return replies.Forgotten(params.job)

    @_method()
    async def _send_part(self, params: rpc.PartParams) -> None:
        self._list_parts.add(params)

    @_method(ends_with_caller=True)
    async def _recommend(self, params: rpc.RecommendParams) -> Plan:
        peers = self._peers(params, params.scores, cover=True)
        async with self._planner.large_plans if params.parts else nullcontext():
            self._list_parts.move_into(params)
            return await self._plan(planning.for_one_node, peers, params)

    @_method()
    async def _ranking(self, params: rpc.JobParams) -> list[Result]:
        return await self._queue.reader(await self._find(params.job)).ranking()

    @_method(ends_with_caller=True)
    async def _predict(self, params: rpc.PredictParams) -> Plan:
        peers = self._peers(params, params.scores, cover=True)
        async with self._planner.large_plans:
            self._list_parts.move_into(params)
            return await self._plan(planning.for_many_nodes, peers, params)

    @_method()
    async def _rankings(self, params: rpc.ResultsParams) -> replies.RankingsPage:
        return await self._queue.reader(await self._find(params.job)).rankings(params.start)

    @_method(ends_with_caller=True)
    async def _evaluate(self, params: rpc.EvaluateParams) -> Plan:
        peers = self._peers(params, (), linked=True)
        return await self._plan(planning.for_evaluation, peers, params)

    @_method()
    async def _evaluation(self, params: rpc.JobParams) -> replies.LiveEvaluation:
        return await self._queue.reader(await self._find(params.job)).evaluation()

    @_method()
    async def _ping(self, params: rpc.PeerParams) -> replies.PingReport:
        await self._asker.connect(params.peer)  # The time must not include a handshake.
        started = trio.current_time()
        terms = await self._asker.terms(params.peer)
        milliseconds = round(1000 * (trio.current_time() - started), 2)
        await self._id_checks.refresh()
        return replies.PingReport(
            peer=params.peer,
            ms=milliseconds,
            terms=msgspec.structs.asdict(terms),
            ids=self._id_checks.last(params.peer),
            warnings=self._id_checks.warnings(params.peer),
        )

    @_method()
    async def _overlap(self, params: rpc.PeerParams) -> replies.IdCheckReport:
        return await self._id_checks.run(params.peer, self._caller.user)

    @_method()
    async def _left(self, _: rpc.Params) -> dict[str, BudgetLeft | None]:
        """Ask each peer how much of our budget is left there."""
        left = dict.fromkeys(self._snapshot().trust_store.peers)
        terms = await self._reports.terms_at_peers()
        return left | {peer: each.left for peer, each in terms.items() if each}

    @_method()
    async def _status(self, _: rpc.Params) -> replies.Status:
        return await self._reports.status()

    @_method()
    async def _budget(self, params: rpc.OptionalPeerParams) -> list[replies.BudgetReport]:
        peers = self._snapshot().trust_store.peers if params.peer is None else [params.peer]
        return [await self._reports.budget(peer) for peer in peers]

    @_method(only_operator_may="read the audit")
    async def _audit(self, params: rpc.AuditParams) -> replies.AuditPage:
        return await self._reports.audit(params)

    @_method(only_operator_may="read the audit")
    async def _audit_summary(self, params: rpc.SelectionParams) -> list[replies.AuditSummary]:
        return await self._reports.audit_summary(params)

    @_method(only_operator_may="read the rows that peers would get")
    async def _suggestions(self, params: rpc.SuggestionsParams) -> list[Suggestion]:
        return await self._reports.suggestions(params)

    @_method(only_operator_may="erase ids")
    async def _erase(self, params: rpc.EraseParams) -> replies.EraseReport:
        ledger = self._reports.guard.ledger
        return await erase(params.ids, self._reloader, ledger, self._queue, self._caller)

    @_method(only_operator_may="list the protected ids")
    async def _protected(self, _: rpc.Params) -> frozenset[str]:
        return self._snapshot().graph.protected.listed

    @_method(only_operator_may="reload")
    async def _reload(self, params: rpc.ReloadParams) -> replies.ReloadReport:
        report = await self._reloader.reload(accept_shrink=params.accept_shrink)
        return replace(report, warnings=report.warnings + self._queue.warnings())

    async def _plan(
        self,
        propose: Callable[[Snapshot, Sequence[QueryOptions], _PlanParams], Proposal],
        peers: Sequence[QueryOptions],
        params: _PlanParams,
    ) -> Plan:
        proposing = partial(propose, self._snapshot(), peers, params)
        name = None
        if isinstance(params, rpc.RankingParams) and not params.dry_run:
            name = await _name_of(params, parts=0)
        return await self._planner.plan(
            proposing, peers, self._caller, name, dry_run=params.dry_run
        )

    def _peers(
        self,
        params: rpc.AskParams,
        scores: Sequence[str],
        *,
        cover: bool = False,
        linked: bool = False,
    ) -> list[QueryOptions]:
        self._snapshot().require_in_service()
        recommends = isinstance(params, rpc.RankingParams)
        peers = checked_peers(
            self._snapshot(), params.peer, params.mode, scores, recommends=recommends
        )
        return [each._replace(cover=cover, linked=linked, user=self._caller.user) for each in peers]

    async def _find(self, job: int) -> Parts:
        return await self._queue.find(job, self._caller)

    def _upload_of(self, job: int) -> Upload:
        if self._upload is None or self._upload.job != job:
            raise InputError(f"job {job} is not being submitted on this connection")
        return self._upload

    async def _extend(self, upload: Upload, pairs: Page, *, more: bool) -> replies.JobSize:
        try:
            await self._queue.extend(upload, pairs)
            if not more:
                # From here on the job may be on disk, and must never be discarded.
                self._upload = None
                return await self._queue.publish(upload)
        except Exception:
            self._drop_upload()
            raise
        return replies.JobSize(upload.job, upload.pairs)


async def _name_of(params: rpc.NamedParams, **defaults: object) -> JobName | None:
    """Digest a named job's parameters, with `defaults` for those that only say how it is sent."""
    if params.name is None:
        return None
    return await trio.to_thread.run_sync(JobName, params.name, replace(params, **defaults))
