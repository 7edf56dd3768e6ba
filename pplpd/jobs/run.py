"""Running one peer's part of a job: its pairs come from the store, and its results go there."""

from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from weakref import WeakValueDictionary

import trio

from pplpd.core.asking.asker import Asker
from pplpd.core.asking.driver import JobDriver, JobQuery
from pplpd.core.asking.pair import Answer, JobContext, Pair
from pplpd.core.asking.queries import pair_type
from pplpd.core.asking.requests import RefusedError
from pplpd.core.asking.suggest_requests import NamesRequest, RowRequest, SuggestContext
from pplpd.core.asking.window import Window
from pplpd.core.policy import IDS_PER_REQUEST
from pplpd.core.protocol.messages import Refusal
from pplpd.jobs.erased_pairs import ErasedIds
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import UNKNOWN_X, Origin, StoredJob, StoredPair
from pplpd.model.rate import Wakeup

# A crash loses the results of at most this long. Their pairs are then asked again.
_SAVE_SECONDS = 0.1
_LAST_SAVE_SECONDS = 3
_MAX_DEGREE_REFUSALS = 10_000


class JobRun(JobDriver):
    """`job` is the part as it was last stored."""

    def __init__(
        self, job: StoredJob, store: JobStore, asker: Asker, window: Window, erased: ErasedIds
    ) -> None:
        super().__init__(job.number, job.options, asker, window, in_order=bool(job.nodes))
        self.job = job
        self.scope = trio.CancelScope()
        self.ended = trio.Event()
        self.is_retried = False
        self._store = store
        self._degrees = JointDegrees(job, store, erased)
        self._context = JobContext(erased, self._degrees, ranks_links=job.kind != "pairs")
        self._suggest = SuggestContext(asker, job.options, erased, job.key_id)
        self._unsaved: dict[int, Answer] = {}
        self._has_unsaved = Wakeup()

    @property
    def pairs_left(self) -> int:
        return max(0, self.job.pairs - self.job.done - len(self._unsaved))

    def forget_refusals(self) -> None:
        """Let the pairs that `retry` reopens be shown to the peer again."""
        super().forget_refusals()
        self.is_retried = True
        self._degrees.refusals.clear()
        self._unsaved = {at: each for at, each in self._unsaved.items() if each.result.is_settled}

    async def run(self) -> None:
        try:
            with self.scope:
                await self.drive()
        finally:
            # Pairs whose results are lost here are asked again, as after a crash.
            with trio.move_on_after(_LAST_SAVE_SECONDS, shield=True), suppress(Exception):
                await self._save()
                await self._store.release(self.job.id)
            self.ended.set()

    async def _take(self, start: int, in_flight: Collection[int]) -> Mapping[int, JobQuery]:
        page = await self._store.take(self.job.id, start, {*in_flight, *self._unsaved})
        if self._options.suggests:
            return await self._requests_of(page)
        return {stored.position: self._pair_of(stored) for stored in page}

    async def _requests_of(self, page: list[StoredPair]) -> Mapping[int, JobQuery]:
        """Hold back the rows until all our ids are named, since they are of no use without that."""
        job, first_row = self._suggest, self.job.first_row
        named = await self._store.results_before(self.job.id, first_row)
        if None in named:
            positions = (stored.position for stored in page if stored.position < first_row)
            return {at: NamesRequest(job, partial(self._ids_to_name, at)) for at in positions}
        job.unnamed_because = next((each.reason for each in named if each and each.reason), None)
        rows = {
            stored.position: RowRequest(job, stored.x, was_in_graph=not stored.origin & UNKNOWN_X)
            for stored in page
            if stored.position >= first_row
        }
        withheld = await trio.to_thread.run_sync(
            lambda: {at: result for at, row in rows.items() if (result := row.result_if_withheld())}
        )
        for position, result in withheld.items():
            self._record(position, Answer(result))
        return {at: row for at, row in rows.items() if at not in withheld}

    async def _ids_to_name(self, position: int) -> list[str | None]:
        slots = range(position * IDS_PER_REQUEST, (position + 1) * IDS_PER_REQUEST)
        stored = await self._store.named_ids(self.job.id, slots.start, slots.stop)
        return list(map({each.slot: each.node for each in stored}.get, slots))

    def _pair_of(self, stored: StoredPair) -> Pair:
        chosen = []
        if self.job.kind != "pairs" and not stored.origin & UNKNOWN_X:
            chosen.append("x")
        if stored.origin & ~UNKNOWN_X != Origin.GIVEN:
            chosen.append("y")
        return pair_type(self._options)(
            self._asker,
            self._options,
            stored.x,
            stored.y,
            job=self._context,
            chosen_by_graph=chosen,
        )

    def _record(self, position: int, answer: Answer) -> None:
        self._unsaved[position] = answer
        self._has_unsaved.set()

    async def _save_often(self) -> None:
        while True:
            await self._has_unsaved.wait()
            await trio.sleep(_SAVE_SECONDS)
            await self._save()

    async def _save_and_release(self) -> bool:
        await self._save()
        await self._store.release(self.job.id)
        done = self.job.done
        self._update(await self._store.get(self.job.id))
        return self.job.done > done

    async def _give_up(self, reason: str) -> None:
        await self._store.give_up(self.job.id, reason)
        self._update(await self._store.get(self.job.id))

    async def _save(self) -> None:
        if saving := list(self._unsaved.items()):
            reason = str(refusal) if (refusal := self.refusal_of_all) else None
            key_id, graph = self._suggest.key_id, self._asker.snapshot().graph.digest
            self._update(await self._store.save(self.job.id, saving, reason, key_id, graph))
            for position, _ in saving:
                self._unsaved.pop(position, None)

    def _update(self, stored: StoredJob | None) -> None:
        self.job = stored or self.job._replace(state="cancelled")
        self._suggest.key_id = self.job.key_id or self._suggest.key_id  # a replica may be first
        if self.job.state != "open":
            self.stop()


class JointDegrees:
    """Asks for each node's degree in both graphs together only once in a job, and stores it."""

    def __init__(self, job: StoredJob, store: JobStore, erased: ErasedIds) -> None:
        self._job, self._peer, self._store, self._erased = job.id, job.peer, store, erased
        self._locks = WeakValueDictionary[str, trio.Lock]()
        # A node that is too large is charged each time it is refused, so it is not asked again.
        self.refusals: dict[str, Refusal] = {}

    async def __call__(self, node: str, ask: Callable[[], Awaitable[int]]) -> int:
        lock = self._locks.setdefault(node, trio.Lock())
        async with lock:
            if node in self.refusals:
                raise RefusedError(self._peer, self.refusals[node])
            if (degree := await self._store.degree(self._job, node)) is not None:
                return degree
            try:
                degree = await ask()
            except RefusedError as error:
                if error.refusal.retry_after is None and len(self.refusals) < _MAX_DEGREE_REFUSALS:
                    self.refusals[node] = error.refusal
                raise
            if node not in self._erased:
                await self._store.save_degree(self._job, node, degree)
            return degree
