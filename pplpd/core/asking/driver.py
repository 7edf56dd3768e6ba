"""Performs a scheduler's actions under trio, and tells it what happens."""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import structlog
import trio
from msgspec.structs import replace

from pplpd.core.asking.asker import Asker
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Answer
from pplpd.core.asking.queries import pair_type
from pplpd.core.asking.requests import RefusedError
from pplpd.core.asking.scheduler import (
    Entry,
    Finish,
    LoadPage,
    ReadBudget,
    Save,
    Scheduler,
    Send,
    WaitUntil,
)
from pplpd.core.asking.window import Window
from pplpd.core.protocol.messages import Refusal
from pplpd.model.errors import (
    InputError,
    PeerError,
    PplpdError,
    StorageError,
    UnreachableError,
    ungrouped,
)
from pplpd.model.rate import Wakeup
from pplpd.model.results import Result
from pplpd.model.text import timestamp

log = structlog.get_logger()

_PING_SECONDS = 3
_BUG = "it met an internal error; the daemon's log has more"
_MAX_BUGS = 3  # each try may be charged
# This is more than `blind` can have in flight. An older pair may have gone to another replica.
_MAX_PAIRS_KEPT = 64


class JobQuery(Protocol):
    """What a job asks at one position: a `Pair`, or one of the requests of mode `suggest`."""

    @property
    def per_message(self) -> int:
        """How many of its kind may share a message now."""

    @property
    def names(self) -> tuple[str, ...]:
        """The ids that it shows the peer. The scheduler is told no others."""

    async def ask_with(self, following: Sequence[Any], /) -> list[Answer]:
        """Return its answer, and those of the first few queries that follow it.

        Raise RefusedError, PeerError or InputError if it has no answer itself.
        """

    def unanswered(self, error: PplpdError) -> Result: ...


class JobDriver(ABC):
    """Asks one peer about a job's pairs. A subclass stores the pairs and their results."""

    def __init__(
        self, number: int, options: QueryOptions, asker: Asker, window: Window, *, in_order: bool
    ) -> None:
        self._number, self._options, self._asker, self._window = number, options, asker, window
        alike = pair_type(options).queries_are_alike
        self._scheduler = Scheduler(in_order=in_order, queries_are_alike=alike)
        self.status = self._scheduler.status
        self.waits_until: str | None = None
        self._event = Wakeup()
        self._page: Mapping[int, JobQuery] = {}
        # A pair that names nobody is kept for its retry, so that it repeats no work. Any other
        # must come from the store again, since another replica may have erased an id meanwhile.
        self._tried: dict[int, JobQuery] = {}
        self._spent: Refusal | None = None  # the last refusal for our budget of pairs
        self._bugs = 0

    @abstractmethod
    async def _take(self, start: int, in_flight: Collection[int]) -> Mapping[int, JobQuery]:
        """Return the next unanswered queries, all of one kind, by their positions."""

    @abstractmethod
    def _record(self, position: int, answer: Answer) -> None: ...

    @abstractmethod
    async def _save_often(self) -> None:
        """Save the recorded results, until cancelled. Call `stop` once the job has ended."""

    @abstractmethod
    async def _save_and_release(self) -> bool:
        """Perform the action Save, and return whether other replicas have added results."""

    @abstractmethod
    async def _give_up(self, reason: str) -> None: ...

    @property
    def refusal_of_all(self) -> RefusedError | None:
        refusal = self._scheduler.refusal_of_all
        return RefusedError(self._options.peer, refusal) if refusal else None

    def wake(self) -> None:
        self._scheduler.wake()
        self._event.set()

    def note_new_terms(self) -> None:
        self._scheduler.terms_changed()
        self._event.set()

    def forget_refusals(self) -> None:
        self._scheduler.refusal_of_all = None

    def stop(self) -> None:
        """Finish the pairs in flight, and start no more."""
        self._scheduler.stop()
        self._event.set()

    async def drive(self) -> None:
        while True:
            try:
                with ungrouped():
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self._save_often)
                        await self._perform_actions(nursery)
                        nursery.cancel_scope.cancel()
                return
            except PplpdError as error:  # the store has failed, or our graph is out of service
                self._scheduler.interrupt(str(error))
            except Exception:
                log.exception("internal_error", job=self._number)
                self._bugs += 1
                self._scheduler.interrupt(_BUG)

    async def _perform_actions(self, nursery: trio.Nursery) -> None:
        while True:
            if first := next(iter(self._page.values()), None):
                self._scheduler.per_message = first.per_message
            action = self._scheduler.next_action(trio.current_time())
            if not isinstance(action, Send):
                self._show_status()
            match action:
                case LoadPage(start):
                    await self._load_page(start)
                case ReadBudget():
                    await self._read_budget()
                case Send(positions):
                    slot = await self._window.take()
                    self._show_status()
                    nursery.start_soon(self._ask, positions, self._page, slot)
                case Save():
                    if self._bugs >= _MAX_BUGS:
                        await self._give_up(_BUG)
                    elif await self._save_and_release():
                        self._scheduler.replicas_progressed()
                case WaitUntil(deadline):
                    with trio.move_on_at(deadline):
                        await self._event.wait()
                case Finish():
                    return

    async def _load_page(self, start: int) -> None:
        self._asker.snapshot().require_in_service()
        self._page = await self._take(start, self._scheduler.in_flight)
        names = [name for pair in self._page.values() for name in pair.names]
        await self._asker.prepare_masks(self._options, names)
        self._scheduler.page_loaded([Entry(at, pair.names) for at, pair in self._page.items()])

    async def _read_budget(self) -> None:
        with suppress(PeerError, InputError):  # the pairs will meet the same error, and report it
            if left := (await self._asker.terms_within(self._options.peer, _PING_SECONDS)).left:
                queries_per_pair = 3 if self._options.degree_scores else 1
                self._scheduler.budget_read(left.usable_pairs // queries_per_pair)

    async def _ask(self, positions: list[int], page: Mapping[int, JobQuery], slot: object) -> None:
        """Ask about the pairs in one message, and about any that it leaves over in further ones."""
        pairs = [self._kept(position, page[position]) for position in positions]
        alone = False
        try:
            while positions:
                answers = await self._answers(positions, pairs[:1] if alone else pairs)
                # Each pair of a refused message counts towards the rate, and the next may well be
                # refused too.
                alone = not answers
                for position, answer in zip(positions, answers, strict=False):
                    self._tried.pop(position, None)
                    self._record(position, answer)
                done = max(1, len(answers))
                positions, pairs = positions[done:], pairs[done:]
                while positions and self._scheduler.holds_back:
                    self._scheduler.not_sent(positions.pop())
        finally:
            self._window.give_back(slot)
        self._event.set()

    def _kept(self, position: int, pair: JobQuery) -> JobQuery:
        if not pair.names:
            pair = self._tried[position] = self._tried.pop(position, pair)
        if len(self._tried) > _MAX_PAIRS_KEPT:
            del self._tried[next(iter(self._tried))]
        return pair

    async def _answers(self, positions: list[int], pairs: list[JobQuery]) -> list[Answer]:
        """Send one message, and tell the scheduler. Return [] if the first pair must wait."""
        scheduler, peer = self._scheduler, self._options.peer
        position, pair = positions[0], pairs[0]
        try:
            if refusal := self.refusal_of_all:
                raise refusal
            await self._check_budget_has_freed()
            answers = await pair.ask_with(pairs[1:])
        except RefusedError as error:
            if error.refusal.reason == "pairs" and error.refusal.retry_after:
                self._spent = error.refusal
            scheduler.refused(position, error.refusal, str(error), trio.current_time())
            return [Answer(pair.unanswered(error))] if error.refusal.retry_after is None else []
        except (PeerError, StorageError) as error:
            reached_peer = not isinstance(error, UnreachableError | StorageError)
            scheduler.lost(position, str(error), reached_peer=reached_peer)
            return []
        except InputError as error:
            if peer not in self._asker.snapshot().trust_store.peers:
                reason = f"{peer} is no longer a peer; add it or cancel"
                scheduler.lost(position, reason, reached_peer=False)
                return []
            scheduler.not_sent(position)
            return [Answer(pair.unanswered(error))]
        for position, (result, _) in zip(positions, answers, strict=False):
            # Under cover, a link of ours was sent too, and must pace the job as any answer does.
            if self._options.asks_about_links or result.status != "linked_locally":
                scheduler.answered(position)
            else:
                scheduler.not_sent(position)
        return answers

    async def _check_budget_has_freed(self) -> None:
        """Ping for a spent budget, where a refused query would cost some of the user's quota."""
        asker, peer = self._asker, self._options.peer
        if (spent := self._spent) and await asker.guard.quota_left(self._options):
            asker.guard.check_mode(self._options)
            if (left := (await asker.terms(peer)).left) and not left.pairs and left.frees_in:
                raise RefusedError(peer, replace(spent, retry_after=left.frees_in))
        self._spent = None

    def _show_status(self) -> None:
        before, self.status = self.status, self._scheduler.status
        if self.status.until is None:
            self.waits_until = None
        elif self.status is not before:
            self.waits_until = timestamp(time.time() + self.status.until - trio.current_time())
            if before.state != "waiting":
                reason, until = self.status.reason, self.waits_until
                log.warning("job.waiting", job=self._number, reason=reason, until=until)
