"""Running one peer's part of a job: sweeps over its unanswered pairs, until none is left."""

import math
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

import structlog
import trio
from msgspec.structs import replace

from pplpd.core.asking.asker import Asker
from pplpd.core.asking.attempt import RefusedError
from pplpd.core.asking.blind_pair import BlindPair
from pplpd.core.asking.options import checked_pair
from pplpd.core.protocol.registry import BLANKET_REASONS
from pplpd.core.protocol.sets import longest_list
from pplpd.jobs.erased_pairs import ERASED, ErasedIds
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import UNKNOWN_X, Origin, StoredJob, StoredPair
from pplpd.jobs.joint_degrees import JointDegrees
from pplpd.jobs.pacing import JobBackoff, RetryCause, Slots
from pplpd.jobs.progress import JobProgress
from pplpd.model.errors import InputError, PeerError, StorageError, UnreachableError, ungrouped
from pplpd.model.results import Result
from pplpd.model.text import timestamp

log = structlog.get_logger()

_LAST_SAVE_SECONDS = 3
_PING_SECONDS = 3
# How soon we look again when other replicas hold all the pairs that are left.
_LOOK_AGAIN = 1.0
_QUICKER_THAN_A_HOP = 2048  # neighbours, to count those in common
_BUG = "it met an internal error; the daemon's log has more"
_BUGS_TO_GIVE_UP = 3  # since each try may be charged
_MAX_BLIND_PAIRS_KEPT = 64  # more than can be in flight; others may have gone to another replica


class RunState(NamedTuple):
    """What users see of an open job: `queued` at first, then `running` and `waiting` by turns."""

    state: Literal["queued", "running", "waiting"]
    reason: str | None = None
    until: str | None = None
    limit: str | None = None


class JobRun:
    """Asks about a job's pairs. A sweep skips those that must wait, and the next takes them up."""

    def __init__(
        self, job: StoredJob, store: JobStore, asker: Asker, slots: Slots, erased: ErasedIds
    ) -> None:
        self.shown = RunState("queued")
        self.progress = JobProgress(job, store)
        self.scope = trio.CancelScope()
        self.ended = trio.Event()
        self.is_retried = False
        self._erased = erased
        self._options = job.options
        self._store, self._asker, self._slots = store, asker, slots
        self._degrees = JointDegrees(job, store, erased)
        self._backoff = JobBackoff()
        self._blind_pairs: dict[int, BlindPair] = {}  # that await a retry, by position
        self._woken = trio.Event()
        self._terms_changed = False
        self._stopping = False

    def wake(self) -> None:
        self._woken.set()

    def note_new_terms(self) -> None:
        """They may show a larger budget. They end no other wait, or we could redial for ever."""
        self._terms_changed = True
        if self.shown.limit:
            self.wake()

    def forget_refusals(self) -> None:
        """So that the pairs which `retry` reopens are shown to the peer again."""
        self.is_retried = True
        self.progress.forget_refusals()
        self._degrees.refusals.clear()

    def stop(self) -> None:
        """Finish the pairs in flight, and start no more."""
        self._stopping = True
        self.wake()

    async def run(self) -> None:
        try:
            with self.scope:
                await self._sweep_until_it_ends()
        finally:
            # Pairs whose results are lost here are asked again, as after a crash.
            with trio.move_on_after(_LAST_SAVE_SECONDS, shield=True), suppress(Exception):
                await self.progress.save_and_release()
            self.ended.set()

    async def _sweep_until_it_ends(self) -> None:
        obstacle, bugs = None, 0
        while self._goes_on:
            try:
                if obstacle:
                    await self._wait(RetryCause(obstacle))
                if bugs >= _BUGS_TO_GIVE_UP:
                    await self.progress.give_up(_BUG)
                elif not (obstacle := self._asker.snapshot().out_of_service):
                    await self.progress.save()
                    await self._sweep_and_save()
            except StorageError as error:
                obstacle = str(error)
            except Exception:
                log.exception("internal_error", job=self.progress.job.number)
                obstacle, bugs = _BUG, bugs + 1

    @property
    def _goes_on(self) -> bool:
        return self.progress.job.state == "open" and not self._stopping

    async def _sweep_and_save(self) -> None:
        with ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.progress.save_often)
                await self._sweep()
                nursery.cancel_scope.cancel()

    async def _sweep(self) -> None:
        cursor, backoff = PairCursor(self._take_page), self._backoff
        backoff.start_sweep()
        while cursor.has_more and self._goes_on:
            async with trio.open_nursery() as asking:
                await self._dispatch(cursor, asking)
            if halt := backoff.halt:
                # So that nodes are finished in order. In `blind`, no pair can be to blame.
                in_order = self.progress.job.nodes and not backoff.blames_the_pair
                if in_order or self._options.hides_pairs:
                    cursor.start_over()
                    backoff.start_sweep()
                else:
                    cursor.put_page_back()
                await self.progress.save_and_release()
                await self._wait(halt)
                backoff.halt = None
        await self.progress.save_and_release()
        if self._goes_on and backoff.soonest:
            await self._wait(backoff.soonest)
        elif self._goes_on and not cursor.took_any:
            await self._watch_other_replicas()

    async def _dispatch(self, cursor: "PairCursor", asking: trio.Nursery) -> None:
        """Keep the peer's slots full, for one batch of pairs."""
        room = await self._batch_size()
        while self._goes_on and not self._backoff.halt and (pair := await cursor.next_pair()):
            if not self._backoff.skips(pair.x, pair.y):
                # Each job waits for one slot at a time, and they are given in turn.
                replicas = self._asker.connections.usable_replicas(self._options.peer)
                slot = await self._slots.take(replicas)
                self.progress.in_flight.add(pair.position)
                asking.start_soon(self._settle, pair, slot)
                if (room := room - 1) < 1:
                    return

    async def _batch_size(self) -> float:
        """One pair, while the peer is not known to answer.

        Pairs in flight overtake each other. So with many nodes, a batch is what the budget surely
        pays for, or a later node could take the last of it from an earlier one.
        """
        if not self._backoff.peer_answers:
            return 1
        left = None
        if self.progress.job.nodes:
            with suppress(PeerError, InputError):  # the pairs will meet the same, and report it
                left = (await self._asker.terms_within(self._options.peer, _PING_SECONDS)).left
        if left is None:
            return math.inf
        return left.usable_pairs / (3 if self._options.degree_scores else 1)  # with both degrees

    async def _take_page(self, start: int) -> list[StoredPair]:
        """The next pairs to ask about. Their masks are put first in line."""
        page = await self._store.take(self.progress.job.id, start, self.progress.unfinished)
        snapshot, protocol = self._asker.snapshot(), self._asker.likely_protocol(self._options)
        if protocol and (kind := protocol.profile.asker_masks) and kind.masker:
            names = Counter(name for pair in page for name in (pair.x, pair.y))
            nodes = await trio.to_thread.run_sync(lambda: list(map(snapshot.graph.find, names)))
            uses = zip(nodes, names.values(), strict=True)
            snapshot.masks.expect(kind, [(node, n) for node, n in uses if node is not None])
        return page

    async def _settle(self, pair: StoredPair, slot: object) -> None:
        if self.shown.state == "queued":
            self.shown = RunState("running")
        try:
            result = await self._ask(pair)
        except (RefusedError, PeerError) as error:
            self._backoff.note_failure(error)
            return
        finally:
            self._slots.give_back(slot)
            self.progress.in_flight.discard(pair.position)
        self.progress.add(pair.position, result)
        self._blind_pairs.pop(pair.position, None)
        # Under cover, a link of ours counts as any answer does, or our pace would give it away.
        was_asked = self._options.asks_about_links or result.status != "linked_locally"
        # In `blind`, so would a link that let us send more pairs before the peer's first reply.
        goes_well = was_asked or (self.shown.state == "running" and not self._options.hides_pairs)
        if goes_well and not self._backoff.halt:
            self.shown = RunState("running")
            self._backoff.note_answer()

    async def _ask(self, pair: StoredPair) -> Result:
        """The pair's final result. Raises RefusedError or PeerError if it should wait."""
        snapshot, options = self._asker.snapshot(), self._options
        try:
            if refusal := self.progress.blanket_refusal:
                return self._asker.unanswered(options, pair.x, pair.y, refusal)
            check = partial(self._check_still_ours, pair)
            if options.hides_pairs:
                return await self._asker.ask_blind(self._blind_pair(pair, check), bulk=True)
            check()
            x, y = checked_pair(snapshot.ids, pair.x, pair.y)  # a reload may change the scheme
            local = await self._local_count(x, y)
            result = await self._asker.ask(
                options, x, y, bulk=True, degrees=self._degrees, check=check
            )
            return replace(result, local=local) if result.local is None else result
        except RefusedError as error:
            if error.refusal.retry_after is not None:
                raise
            if error.refusal.reason in BLANKET_REASONS:
                self.progress.blanket_refusal = error
            return self._asker.unanswered(options, pair.x, pair.y, error)
        except InputError as error:
            if options.peer not in self._asker.snapshot().trust_store.peers:
                why = f"{options.peer} is no longer a peer; add it or cancel"
                raise UnreachableError(why) from None
            return self._asker.unanswered(options, pair.x, pair.y, error)

    def _blind_pair(self, pair: StoredPair, check: Callable[[], None]) -> BlindPair:
        kept, ranks_links = self._blind_pairs, self.progress.job.kind != "pairs"
        new = BlindPair(self._options, pair.x, pair.y, check, ranks_links=ranks_links)
        blind = kept.pop(pair.position, new)
        if len(kept) >= _MAX_BLIND_PAIRS_KEPT:
            del kept[next(iter(kept))]
        kept[pair.position] = blind
        return blind

    async def _local_count(self, x: str, y: str) -> int | None:
        """By which a disclosed link is ranked. Every pair takes the time, so that ours hide."""
        if self.progress.job.kind == "pairs":
            return None
        graph = self._asker.snapshot().graph
        nodes = graph.find(x), graph.find(y)
        if longest_list(graph, nodes) <= _QUICKER_THAN_A_HOP:
            return graph.common_neighbours(*nodes)
        return await trio.to_thread.run_sync(graph.common_neighbours, *nodes)

    def _check_still_ours(self, pair: StoredPair) -> None:
        """An id for which our graph chose pairs must not be sent once it has left."""
        if pair.x in self._erased or pair.y in self._erased:
            raise InputError(ERASED)
        snapshot = self._asker.snapshot()
        snapshot.check_may_send(*checked_pair(snapshot.ids, pair.x, pair.y))
        for end, name, was_in_graph in (
            ("y", pair.y, pair.origin & ~UNKNOWN_X != Origin.GIVEN),
            ("x", pair.x, self.progress.job.kind != "pairs" and not pair.origin & UNKNOWN_X),
        ):
            if was_in_graph and snapshot.graph.find(name) is None:
                raise InputError(f"{end} was not asked about: it has opted out, or left our graph")

    async def _wait(self, cause: RetryCause) -> None:
        seconds = self._backoff.begin_wait(cause)
        until = timestamp(cause.until(seconds))
        if self.shown.state != "waiting":
            job = self.progress.job
            log.warning("job.waiting", job=job.number, reason=cause.reason, until=until)
        self.shown = RunState("waiting", cause.reason, until, cause.limit)
        if cause.limit and self._terms_changed:  # perhaps after the refusal was sent
            self.wake()
        await self._sleep(seconds)
        self._terms_changed = False
        with suppress(StorageError):  # another replica may have ended the job meanwhile
            await self.progress.refresh()

    async def _watch_other_replicas(self) -> None:
        done = self.progress.job.done
        await self.progress.refresh()
        if self.shown.state == "queued" or self.progress.job.done > done:
            self.shown = RunState("running")
        await self._sleep(_LOOK_AGAIN)

    async def _sleep(self, seconds: float) -> None:
        """A wake-up that came just before counts too: the cause of the wait may be older."""
        if self._goes_on:
            with trio.move_on_after(seconds):
                await self._woken.wait()
            self._woken = trio.Event()


class PairCursor:
    """How far one sweep has come through a job's pairs, which it takes a page at a time."""

    def __init__(self, take_page: Callable[[int], Awaitable[list[StoredPair]]]) -> None:
        self.took_any = False
        self._take_page = take_page
        self._page: deque[StoredPair] = deque()
        self._next_start: int | None = 0
        self._first_taken: int | None = None  # since the last halt

    @property
    def has_more(self) -> bool:
        return bool(self._page) or self._next_start is not None

    async def next_pair(self) -> StoredPair | None:
        if not self._page and self._next_start is not None:
            page = await self._take_page(self._next_start)
            self._next_start = page[-1].position + 1 if page else None
            self.took_any |= bool(page)
            self._page.extend(page)
        if not self._page:
            return None
        if self._first_taken is None:
            self._first_taken = self._page[0].position
        return self._page.popleft()

    def put_page_back(self) -> None:
        """Go on after the last pair that was taken."""
        self._resume_at(self._page[0].position if self._page else self._next_start)

    def start_over(self) -> None:
        self._resume_at(self._first_taken)

    def _resume_at(self, position: int | None) -> None:
        self._next_start, self._first_taken = position, None
        self._page.clear()
