"""The socket's methods, for one caller on one connection."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import trio

from pplpd.daemon import id_checks, reports
from pplpd.daemon import parameters as p
from pplpd.daemon.jsonrpc import Method
from pplpd.daemon.service import Service
from pplpd.errors import InputError, NotAllowedError, PplpdError
from pplpd.jobs import recommend
from pplpd.jobs.cost import Page
from pplpd.jobs.forecast import forecast, sample
from pplpd.jobs.queue import Upload
from pplpd.jobs.store import PAGE, Caller
from pplpd.peer.question import Manner, checked_pair
from pplpd.results import Forecast
from pplpd.text import timestamp

_LEFT_SECONDS = 1


class Methods:
    def __init__(self, service: Service, caller: Caller) -> None:
        self._service = service
        self._queue = service.queue
        self._caller = caller
        self._upload: Upload | None = None
        self._upload_manner: Manner
        self._table: dict[str, tuple[type[p.Nothing], Callable[[Any], Awaitable[object]]]] = {
            "query": (p.Query, self._query),
            "submit": (p.Submit, self._submit),
            "submit_more": (p.SubmitMore, self._submit_more),
            "forecast": (p.OneJob, self._forecast),
            "jobs": (p.AnyJob, self._jobs),
            "results": (p.Results, self._results),
            "cancel": (p.OneJob, self._cancel),
            "forget": (p.OneJob, self._forget),
            "recommend": (p.Recommend, self._recommend),
            "ranking": (p.OneJob, self._ranking),
            "ping": (p.OnePeer, self._ping),
            "overlap": (p.OnePeer, self._overlap),
            "left": (p.Nothing, self._left),
            "status": (p.Nothing, self._status),
            "budget": (p.AnyPeer, self._budget),
            "audit": (p.Audit, self._audit),
            "reload": (p.Reload, self._reload),
        }

    def find(self, name: str) -> Method | None:
        if name not in self._table:
            return None
        kind, method = self._table[name]
        return lambda raw: method(p.parse(raw, kind))

    def drop_upload(self) -> None:
        if self._upload:
            self._queue.discard(self._upload)
            self._upload = None

    def _manner(self, params: p.Asking, *, cover: bool = False, linked: bool = False) -> Manner:
        view = self._service.view()
        return Manner.checked(
            view, params.peer, params.mode, params.scores, cover=cover, linked=linked
        )

    def _require_operator(self, action: str) -> None:
        if not self._caller.is_operator:
            raise NotAllowedError(f"only the daemon's user or root may {action}; try sudo")

    async def _query(self, params: p.Query) -> object:
        x, y = checked_pair(self._service.view().ids, params.x, params.y)
        result = await self._service.asker.query(self._manner(params, linked=params.linked), x, y)
        if result.common_neighbours is None:
            return result
        doubts = id_checks.known_warnings(self._service, params.peer)
        return msgspec.structs.replace(
            result, note=". ".join(filter(None, (result.note, *doubts))) or None
        )

    async def _submit(self, params: p.Submit) -> object:
        self.drop_upload()
        self._upload_manner = self._manner(params, cover=params.cover, linked=params.linked)
        self._upload = await self._queue.begin(self._upload_manner, self._caller)
        return await self._submit_more(p.SubmitMore(self._upload.job, params.pairs, params.more))

    def _upload_of(self, job: int) -> Upload:
        if self._upload is None or self._upload.job != job:
            raise InputError(f"job {job} is not being submitted on this connection")
        return self._upload

    async def _forecast(self, params: p.OneJob) -> object:
        upload = self._upload_of(params.job)
        pages = await sample(self._queue.store, upload)
        return await self._foresee(self._upload_manner, pages, upload.pairs)

    async def _foresee(self, manner: Manner, pages: Sequence[Page], pairs: int) -> Forecast:
        foreseen = await forecast(self._service.asker, self._queue, manner, pages, pairs)
        check = (await id_checks.last_checks(self._service)).get(manner.peer)
        of_ids = id_checks.id_warnings(self._service, manner.peer, check)
        return msgspec.structs.replace(foreseen, warnings=of_ids + foreseen.warnings)

    async def _submit_more(self, params: p.SubmitMore) -> object:
        upload = self._upload_of(params.job)
        try:
            await self._queue.extend(upload, params.pairs)
            if not params.more:
                # From here on the job may be on disk, and must never be discarded.
                self._upload = None
                await self._queue.publish(upload)
        except Exception:
            self.drop_upload()
            raise
        return {"job": upload.job, "pairs": upload.pairs}

    async def _jobs(self, params: p.AnyJob) -> object:
        if params.job is None:
            return await self._queue.listing(self._caller)
        return self._queue.describe(await self._queue.find(params.job, self._caller))

    async def _results(self, params: p.Results) -> object:
        job = await self._queue.find(params.job, self._caller)
        results, following = await self._queue.results(job, params.start)
        return {"results": results, "next": following}

    async def _cancel(self, params: p.OneJob) -> object:
        await self._queue.cancel(await self._queue.find(params.job, self._caller))
        return await self._jobs(p.AnyJob(params.job))

    async def _forget(self, params: p.OneJob) -> object:
        await self._queue.forget(await self._queue.find(params.job, self._caller))
        return {"job": params.job}

    async def _recommend(self, params: p.Recommend) -> object:
        if params.candidates is not None and params.shortlist is not None:
            raise InputError("give candidates or the size of a shortlist, not both")
        manner = self._manner(params, cover=True)
        proposal = await trio.to_thread.run_sync(
            recommend.propose,
            self._service.view(),
            manner,
            params.x,
            params.candidates,
            params.shortlist or recommend.SHORTLIST,
            params.decoys,
        )
        pairs = proposal.pairs
        foreseen = await self._foresee(manner, [pairs], len(pairs))
        if params.dry_run:
            return proposal.plan(None, foreseen)
        upload = await self._queue.begin(manner, self._caller, params.top)
        await self._queue.extend(upload, pairs, proposal.origins)
        await self._queue.publish(upload)
        return proposal.plan(upload.job, foreseen)

    async def _ranking(self, params: p.OneJob) -> object:
        job = await self._queue.find(params.job, self._caller)
        return await recommend.ranking(self._queue.store, job)

    async def _ping(self, params: p.OnePeer) -> object:
        started = trio.current_time()
        terms = await self._service.asker.terms(params.peer)
        milliseconds = round(1000 * (trio.current_time() - started), 2)
        check = (await id_checks.last_checks(self._service)).get(params.peer)
        return {
            "peer": params.peer,
            "ms": milliseconds,
            "terms": msgspec.structs.asdict(terms),
            "ids": id_checks.describe(check),
            "warnings": id_checks.id_warnings(self._service, params.peer, check),
        }

    async def _overlap(self, params: p.OnePeer) -> object:
        return await id_checks.check_ids(self._service, params.peer)

    async def _left(self, _: p.Nothing) -> object:
        """Only of peers that we have dialled before: we may have no route to one that only asks."""
        asker = self._service.asker
        left: dict[str, object] = dict.fromkeys(self._service.view().directory.peers)

        async def ask(peer: str) -> None:
            with suppress(PplpdError):
                left[peer] = (await asker.terms_within(peer, _LEFT_SECONDS)).left

        async with trio.open_nursery() as nursery:
            for peer in left:
                if asker.links.terms(peer) or asker.links.failure(peer):
                    nursery.start_soon(ask, peer)
        return left

    async def _status(self, _: p.Nothing) -> object:
        return await reports.status(self._service)

    async def _budget(self, params: p.AnyPeer) -> object:
        directory = self._service.view().directory
        peers = directory.peers.values() if params.peer is None else [directory.peer(params.peer)]
        return [await reports.budget(self._service, peer) for peer in peers]

    async def _audit(self, params: p.Audit) -> object:
        self._require_operator("read the audit")
        entries = await self._service.guard.ledger.audit(params.peer, params.after, PAGE)
        if params.peer is not None and not entries and not params.after:
            self._service.view().directory.peer(params.peer)  # an error, if it is a typo
        return {
            "entries": [entry._asdict() | {"time": timestamp(entry.time)} for entry in entries],
            "next": entries[-1].id if len(entries) == PAGE else None,
        }

    async def _reload(self, params: p.Reload) -> object:
        self._require_operator("reload")
        return await self._service.reload(accept_shrink=params.accept_shrink)
