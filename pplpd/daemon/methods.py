"""The methods of the Unix socket."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import msgspec
import trio
from msgspec.structs import replace

from pplpd.api import replies, rpc
from pplpd.core.asking.asker import Asker
from pplpd.core.asking.options import QueryOptions, checked_pair, checked_peers
from pplpd.core.asking.several import combined, query_each
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.daemon.buffers import ListParts
from pplpd.daemon.changed_files import check_blind_is_in_force
from pplpd.daemon.erasure import erase
from pplpd.daemon.id_checks import IdChecks
from pplpd.daemon.planner import Planner
from pplpd.daemon.reload import Reloader
from pplpd.daemon.status_reports import Reports
from pplpd.jobs import planning
from pplpd.jobs.cost import Page
from pplpd.jobs.job_tables import Caller, Purpose
from pplpd.jobs.queue import JobQueue, Parts, Upload
from pplpd.model.errors import InputError, NotAllowedError, PplpdError
from pplpd.model.results import Forecast, Job, Plan, Result

Method = Callable[[msgspec.Raw], Awaitable[object]]

# These can take minutes. Once their caller has gone, nobody would hear of the job that they queue.
ENDING_WITH_THE_CALLER = ("forecast", "recommend", "predict", "evaluate")

_LEFT_SECONDS = 2  # enough for a new connection to a distant peer


class Methods:
    """The methods, for one caller on one connection."""

    def __init__(
        self,
        reloader: Reloader,
        asker: Asker,
        queue: JobQueue,
        planner: Planner,
        id_checks: IdChecks,
        reports: Reports,
        caller: Caller,
    ) -> None:
        self._reloader, self._snapshot = reloader, reloader.snapshot
        self._asker, self._queue, self._id_checks, self._reports = asker, queue, id_checks, reports
        self._planner, self._caller = planner, caller
        self._upload: Upload | None = None
        self._list_parts = ListParts(caller.uid, planner.parts_limit)
        self._table: dict[str, tuple[type[rpc.Params], Callable[[Any], Awaitable[object]]]] = {
            "query": (rpc.QueryParams, self._query),
            "submit": (rpc.SubmitParams, self._submit),
            "submit_more": (rpc.SubmitMoreParams, self._submit_more),
            "forecast": (rpc.JobParams, self._forecast),
            "jobs": (rpc.OptionalJobParams, self._jobs),
            "results": (rpc.ResultsParams, self._results),
            "wake": (rpc.JobParams, self._wake),
            "retry": (rpc.JobParams, self._retry),
            "cancel": (rpc.JobParams, self._cancel),
            "forget": (rpc.JobParams, self._forget),
            "send_part": (rpc.PartParams, self._send_part),
            "recommend": (rpc.RecommendParams, self._recommend),
            "ranking": (rpc.JobParams, self._ranking),
            "predict": (rpc.PredictParams, self._predict),
            "rankings": (rpc.ResultsParams, self._rankings),
            "evaluate": (rpc.EvaluateParams, self._evaluate),
            "evaluation": (rpc.JobParams, self._evaluation),
            "ping": (rpc.PeerParams, self._ping),
            "overlap": (rpc.PeerParams, self._overlap),
            "left": (rpc.Params, self._left),
            "status": (rpc.Params, self._status),
            "budget": (rpc.OptionalPeerParams, self._budget),
            "audit": (rpc.AuditParams, self._audit),
            "audit_summary": (rpc.SelectionParams, self._audit_summary),
            "erase": (rpc.EraseParams, self._erase),
            "protected": (rpc.Params, self._protected),
            "reload": (rpc.ReloadParams, self._reload),
        }

    def find(self, name: str) -> Method | None:
        if name not in self._table:
            return None
        kind, method = self._table[name]
        return lambda raw: method(rpc.parse_params(raw, kind))

    def close(self) -> None:
        """Discard what the caller has left unfinished."""
        self._drop_upload()
        self._list_parts.clear()

    def _drop_upload(self) -> None:
        if self._upload:
            self._queue.discard(self._upload.job)
            self._upload = None

    async def _query(self, params: rpc.QueryParams) -> Result:
        x, y = checked_pair(self._snapshot().ids, params.x, params.y)
        peers = self._peers(params, params.scores, linked=params.linked)
        results = await query_each(self._asker, peers, x, y)
        for options in peers:
            result = results[options.peer]
            notes = [options.naming_warning(self._snapshot()), result.note]
            if result.common_neighbours is not None:
                notes += self._id_checks.warnings(options.peer)
            results[options.peer] = replace(result, note=". ".join(filter(None, notes)) or None)
        return combined(results)

    async def _submit(self, params: rpc.SubmitParams) -> replies.JobSize:
        self._drop_upload()
        peers = self._peers(params, params.scores, cover=params.cover, linked=params.linked)
        self._upload = await self._queue.begin(
            peers, self._caller, Purpose(), self._queue.watch_erasures()
        )
        return await self._extend(self._upload, params.pairs, more=params.more)

    async def _submit_more(self, params: rpc.SubmitMoreParams) -> replies.JobSize:
        return await self._extend(self._upload_of(params.job), params.pairs, more=params.more)

    async def _forecast(self, params: rpc.JobParams) -> Forecast:
        return await self._planner.forecast_upload(self._upload_of(params.job))

    async def _jobs(self, params: rpc.OptionalJobParams) -> Job | list[Job]:
        if params.job is None:
            return await self._queue.listing(self._caller)
        return self._queue.describe(await self._find(params.job))

    async def _results(self, params: rpc.ResultsParams) -> replies.ResultsPage[object]:
        return await self._queue.reader(await self._find(params.job)).results(params.start)

    async def _wake(self, params: rpc.JobParams) -> Job:
        self._queue.wake(parts := await self._find(params.job))
        return self._queue.describe(parts)

    async def _retry(self, params: rpc.JobParams) -> Job:
        await self._queue.retry(await self._find(params.job))
        return self._queue.describe(await self._find(params.job))

    async def _cancel(self, params: rpc.JobParams) -> Job:
        await self._queue.cancel(await self._find(params.job))
        return self._queue.describe(await self._find(params.job))

    async def _forget(self, params: rpc.JobParams) -> replies.Forgotten:
        await self._queue.forget(await self._find(params.job))
        return replies.Forgotten(params.job)

    async def _send_part(self, params: rpc.PartParams) -> None:
        self._list_parts.add(params)

    async def _recommend(self, params: rpc.RecommendParams) -> Plan:
        peers = self._peers(params, params.scores, cover=True)
        async with self._planner.large_plans if params.parts else nullcontext():
            self._list_parts.move_into(params)
            propose = partial(planning.for_one_node, self._snapshot(), peers, params)
            return await self._planner.plan(propose, peers, self._caller, dry_run=params.dry_run)

    async def _ranking(self, params: rpc.JobParams) -> list[Result]:
        return await self._queue.reader(await self._find(params.job)).ranking()

    async def _predict(self, params: rpc.PredictParams) -> Plan:
        peers = self._peers(params, params.scores, cover=True)
        async with self._planner.large_plans:
            self._list_parts.move_into(params)
            propose = partial(planning.for_many_nodes, self._snapshot(), peers, params)
            return await self._planner.plan(propose, peers, self._caller, dry_run=params.dry_run)

    async def _rankings(self, params: rpc.ResultsParams) -> replies.RankingsPage:
        return await self._queue.reader(await self._find(params.job)).rankings(params.start)

    async def _evaluate(self, params: rpc.EvaluateParams) -> Plan:
        peers = self._peers(params, (), linked=True)
        propose = partial(planning.for_evaluation, self._snapshot(), peers, params)
        return await self._planner.plan(propose, peers, self._caller, dry_run=params.dry_run)

    async def _evaluation(self, params: rpc.JobParams) -> replies.LiveEvaluation:
        return await self._queue.reader(await self._find(params.job)).evaluation()

    async def _ping(self, params: rpc.PeerParams) -> replies.PingReport:
        await self._asker.connect(params.peer)  # so that the time is that of one round trip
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

    async def _overlap(self, params: rpc.PeerParams) -> replies.IdCheckReport:
        return await self._id_checks.run(params.peer)

    async def _left(self, _: rpc.Params) -> dict[str, BudgetLeft | None]:
        """Only of peers that we have dialled before: we may have no route to one that only asks."""
        left: dict[str, BudgetLeft | None] = dict.fromkeys(self._snapshot().trust_store.peers)

        async def ask(peer: str) -> None:
            with suppress(PplpdError):
                left[peer] = (await self._asker.terms_within(peer, _LEFT_SECONDS)).left

        async with trio.open_nursery() as nursery:
            for peer in left:
                if self._asker.connections.terms(peer) or self._asker.connections.failure(peer):
                    nursery.start_soon(ask, peer)
        return left

    async def _status(self, _: rpc.Params) -> replies.Status:
        return await self._reports.status()

    async def _budget(self, params: rpc.OptionalPeerParams) -> list[replies.BudgetReport]:
        peers = self._snapshot().trust_store.peers if params.peer is None else [params.peer]
        return [await self._reports.budget(peer) for peer in peers]

    async def _audit(self, params: rpc.AuditParams) -> replies.AuditPage:
        self._require_operator("read the audit")
        return await self._reports.audit(params)

    async def _audit_summary(self, params: rpc.SelectionParams) -> list[replies.AuditSummary]:
        self._require_operator("read the audit")
        return await self._reports.audit_summary(params)

    async def _erase(self, params: rpc.EraseParams) -> replies.EraseReport:
        self._require_operator("erase ids")
        ledger = self._reports.guard.ledger
        return await erase(params.ids, self._reloader, ledger, self._queue, self._caller)

    async def _protected(self, _: rpc.Params) -> frozenset[str]:
        self._require_operator("list the protected ids")
        return self._snapshot().graph.protected.listed

    async def _reload(self, params: rpc.ReloadParams) -> replies.ReloadReport:
        self._require_operator("reload")
        report = await self._reloader.reload(accept_shrink=params.accept_shrink)
        return replace(report, warnings=report.warnings + self._queue.warnings())

    def _peers(
        self,
        params: rpc.AskParams,
        scores: Sequence[str],
        *,
        cover: bool = False,
        linked: bool = False,
    ) -> list[QueryOptions]:
        self._snapshot().require_in_service()
        peers = checked_peers(self._snapshot(), params.peer, params.mode, scores)
        for options in peers:
            if params.mode is None and not options.hides_pairs:
                check_blind_is_in_force(self._reloader.config, options.peer)
        return [options._replace(cover=cover, linked=linked) for options in peers]

    async def _find(self, job: int) -> Parts:
        return await self._queue.find(job, self._caller)

    def _require_operator(self, action: str) -> None:
        if not self._caller.is_operator:
            raise NotAllowedError(f"only the daemon's user or root may {action}; try sudo")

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
                await self._queue.publish(upload)
        except Exception:
            self._drop_upload()
            raise
        return replies.JobSize(upload.job, upload.pairs)
