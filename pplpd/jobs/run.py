"""Running one job: sweeps over its unanswered pairs, until none is left."""

from collections import Counter, deque
from contextlib import suppress

import structlog
import trio

from pplpd.errors import InputError, PeerError, StorageError, ungrouped
from pplpd.jobs.degrees import JobDegrees
from pplpd.jobs.obstacles import FIRST_RETRY, Obstacle, Obstacles
from pplpd.jobs.slots import Slots
from pplpd.jobs.store import JobStore, Origin, StoredJob, StoredPair
from pplpd.peer.asker import Asker
from pplpd.peer.exchanges import RefusedError
from pplpd.peer.question import checked_pair
from pplpd.protocol.terms import BLANKET_REASONS
from pplpd.results import Result
from pplpd.text import timestamp

log = structlog.get_logger()

# A crash loses the results of at most this long. Their pairs are simply asked again.
_SAVE_EVERY = 0.1
_LAST_SAVE_SECONDS = 3
# How soon we look again when other replicas hold all the pairs that are left.
_LOOK_AGAIN = 1.0


class JobRun:
    def __init__(self, job: StoredJob, store: JobStore, asker: Asker, slots: Slots) -> None:
        self.job = job
        self.scope = trio.CancelScope()
        self.ended = trio.Event()
        self.state = "queued"
        self.reason: str | None = None
        self.until: str | None = None
        self._manner = job.manner
        self._store = store
        self._asker = asker
        self._slots = slots
        self._degrees = JobDegrees(store, job.id, job.peer)
        self._obstacles = Obstacles()
        self._page: deque[StoredPair] = deque()
        self._next_page: int | None = 0
        self._took_any = False  # in this sweep
        self._in_flight: set[int] = set()
        self._unsaved: dict[int, Result] = {}
        self._has_unsaved = trio.Event()
        self._blanket_refusal: RefusedError | None = None
        self._back_off = FIRST_RETRY
        self._peer_answers = False
        self._woken = trio.Event()
        self._stopping = False

    @property
    def pairs_left(self) -> int:
        return max(0, self.job.pairs - self.job.done - len(self._unsaved))

    @property
    def _goes_on(self) -> bool:
        return self.job.state == "open" and not self._stopping

    def wake(self) -> None:
        self._woken.set()

    def stop(self) -> None:
        """Finish the pairs in flight, and start no more."""
        self._stopping = True
        self.wake()

    async def run(self) -> None:
        try:
            with self.scope:
                while self._goes_on:
                    try:
                        await self._save()
                        await self._sweep_and_save()
                    except StorageError as error:
                        await self._wait(Obstacle(str(error)))
        finally:
            with trio.move_on_after(_LAST_SAVE_SECONDS, shield=True), suppress(StorageError):
                await self._put_down()
            self.ended.set()

    async def _sweep_and_save(self) -> None:
        with ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._save_often)
                await self._sweep()
                nursery.cancel_scope.cancel()

    async def _sweep(self) -> None:
        self._page.clear()
        self._next_page, self._took_any = 0, False
        self._obstacles.start_sweep()
        while (self._page or self._next_page is not None) and self._goes_on:
            async with trio.open_nursery() as asking:
                await self._dispatch(asking)
            if halt := self._obstacles.halt:
                await self._put_down()
                await self._wait(halt)
                self._obstacles.halt = None
        await self._put_down()
        if self._goes_on and self._obstacles.soonest:
            await self._wait(self._obstacles.soonest)
        elif self._goes_on and not self._took_any:
            await self._watch_other_replicas()

    async def _dispatch(self, asking: trio.Nursery) -> None:
        """Keep the peer's slots full, but send only one pair while it is not known to answer."""
        while self._goes_on and not self._obstacles.halt and (pair := await self._next_pair()):
            if not self._obstacles.blocks(pair.x, pair.y):
                # Each job waits for one slot at a time, and they are given in turn.
                slot = await self._slots.take(self._asker.links.width(self.job.peer))
                self._in_flight.add(pair.position)
                asking.start_soon(self._settle, pair, slot)
                if not self._peer_answers:
                    return

    async def _next_pair(self) -> StoredPair | None:
        if not self._page and self._next_page is not None:
            in_hand = {*self._in_flight, *self._unsaved}
            page = await self._store.take(self.job.id, self._next_page, in_hand)
            self._next_page = page[-1].position + 1 if page else None
            self._took_any |= bool(page)
            self._page.extend(page)
            await self._order_masks(page)
        return self._page.popleft() if self._page else None

    async def _put_down(self) -> None:
        """Before any wait, so that a replica that is stuck holds up no other."""
        if self._page:
            self._next_page = self._page[0].position
            self._page.clear()
        await self._save()
        await self._store.release(self.job.id)

    async def _watch_other_replicas(self) -> None:
        done = self.job.done
        self._learn(await self._store.get(self.job.id))
        if self.state == "queued" or self.job.done > done:
            self.state, self.reason, self.until = "running", None, None
        await self._sleep(_LOOK_AGAIN)

    def _learn(self, job: StoredJob | None) -> None:
        self.job = job or self.job._replace(state="cancelled")

    async def _order_masks(self, page: list[StoredPair]) -> None:
        view = self._asker.view()
        if (way := self._asker.likely_way(self._manner)) and way.asks_with.masker:
            names = Counter(name for pair in page for name in (pair.x, pair.y))
            nodes = await trio.to_thread.run_sync(lambda: list(map(view.graph.find, names)))
            uses = zip(nodes, names.values(), strict=True)
            view.masks.expect(way.asks_with.name, [(n, u) for n, u in uses if n is not None])

    async def _settle(self, pair: StoredPair, slot: object) -> None:
        if self.state == "queued":
            self.state = "running"
        try:
            result = await self._ask(pair)
        except (RefusedError, PeerError) as error:
            self._obstacles.note(error)
            return
        finally:
            self._slots.give_back(slot)
            self._in_flight.discard(pair.position)
        self._unsaved[pair.position] = result
        self._has_unsaved.set()
        # Under cover a link of ours counts as any answer does, or our pace would give it away.
        was_asked = self._manner.asks_about_links or result.status != "linked_locally"
        if was_asked or self.state == "running":
            self._note_progress()

    async def _ask(self, pair: StoredPair) -> Result:
        """The pair's final result. Raises RefusedError or PeerError if it should wait."""
        view, manner = self._asker.view(), self._manner
        try:
            if self._blanket_refusal:
                return self._asker.unanswered(manner, pair.x, pair.y, self._blanket_refusal)
            if pair.origin != Origin.GIVEN and view.graph.find(pair.y) is None:
                raise InputError("y was not asked about: it has opted out, or left our graph")
            x, y = checked_pair(view.ids, pair.x, pair.y)  # a reload may have changed the scheme
            return await self._asker.ask(manner, x, y, bulk=True, degrees=self._degrees)
        except RefusedError as error:
            if error.refusal.retry_after is not None:
                raise
            if error.refusal.reason in BLANKET_REASONS:  # the rest are not even shown to the peer
                self._blanket_refusal = error
            return self._asker.unanswered(manner, pair.x, pair.y, error)
        except InputError as error:
            if manner.peer not in self._asker.view().directory.peers:
                raise PeerError(f"{manner.peer} is no longer a peer; add it or cancel") from None
            return self._asker.unanswered(manner, pair.x, pair.y, error)

    def _note_progress(self) -> None:
        if self._obstacles.halt is None:
            self.state, self.reason, self.until = "running", None, None
            self._peer_answers, self._back_off = True, FIRST_RETRY
            self._obstacles.note_answer()

    async def _wait(self, obstacle: Obstacle) -> None:
        seconds = obstacle.retry_in(self._back_off)
        self.reason, self.until = obstacle.reason, timestamp(obstacle.until(seconds))
        if self.state != "waiting":
            log.warning("job.waiting", job=self.job.id, reason=self.reason, until=self.until)
        self.state, self._peer_answers = "waiting", False
        self._back_off = min(2 * self._back_off, 3600)
        await self._sleep(seconds)
        with suppress(StorageError):  # another replica may have ended the job meanwhile
            self._learn(await self._store.get(self.job.id))

    async def _sleep(self, seconds: float) -> None:
        """A wake-up that came just before counts too: the obstacle may be older than it."""
        if self._goes_on:
            with trio.move_on_after(seconds):
                await self._woken.wait()
            self._woken = trio.Event()

    async def _save_often(self) -> None:
        while True:
            await self._has_unsaved.wait()
            await trio.sleep(_SAVE_EVERY)
            self._has_unsaved = trio.Event()  # only here, or we could be left waiting on an old one
            await self._save()

    async def _save(self) -> None:
        if saving := list(self._unsaved.items()):
            reason = str(self._blanket_refusal) if self._blanket_refusal else None
            self._learn(await self._store.save(self.job.id, saving, reason))
            for position, _ in saving:
                self._unsaved.pop(position, None)
