"""When a job may send its next pair: once a slot is free, and any wait is over."""

import time
from typing import NamedTuple

import trio

from pplpd.core.asking.attempt import RefusedError
from pplpd.model.errors import PplpdError, UnreachableError
from pplpd.model.text import printable

_FIRST_RETRY = 0.5
_LONGEST_RETRY_WHEN_DOWN = 30
# A budget may be raised at any time, so we look again well before it is due to free.
_LONGEST_RETRY_WHEN_SPENT = 300
_MAX_SPENT_NODES = 100_000
_PROBE_REFUSALS_BEFORE_HALT = 32


class Slots:
    """Bounds the pairs that all jobs together have in flight to one peer."""

    def __init__(self, per_replica: int) -> None:
        self._per_replica = per_replica
        self._limiter = trio.CapacityLimiter(per_replica)

    async def take(self, replicas: int) -> object:
        """Whoever has waited longest comes first."""
        self._limiter.total_tokens = self._per_replica * replicas
        await self._limiter.acquire_on_behalf_of(slot := object())
        return slot

    def give_back(self, slot: object) -> None:
        self._limiter.release_on_behalf_of(slot)


class RetryCause(NamedTuple):
    """Why some pairs must be asked again later."""

    reason: str
    ends: float | None = None  # on trio's clock, if the peer said
    limit: str | None = None  # the budget that is spent

    def until(self, retry_in: float) -> float:
        """On the wall clock: when it should end, or else when we next try."""
        return time.time() + (retry_in if self.ends is None else self.ends - trio.current_time())


class JobBackoff:
    """What refusals and failures have taught a job: which pairs to skip, and how long to wait."""

    def __init__(self) -> None:
        self.halt: RetryCause | None = None  # stops the whole job
        self.soonest: RetryCause | None = None  # the first to end, of those that put a pair off
        self.peer_answers = False  # since the last wait
        self._losses = 0  # halts in a row at which the peer was reached, and did not answer
        self._spent_nodes: set[str] = set()
        self._probe_refusals = 0
        self._next_wait = _FIRST_RETRY

    def start_sweep(self) -> None:
        self.soonest = None
        self._spent_nodes.clear()

    @property
    def blames_the_pair(self) -> bool:
        """After a halt we send one pair alone. If that is lost too, it may be the cause."""
        return self._losses > 1

    def skips(self, x: str, y: str) -> bool:
        return x in self._spent_nodes or y in self._spent_nodes

    def note_answer(self) -> None:
        self.peer_answers, self._probe_refusals, self._next_wait = True, 0, _FIRST_RETRY
        self._losses = 0

    def note_failure(self, error: PplpdError) -> None:
        if isinstance(error, RefusedError | UnreachableError):
            self._losses = 0
        elif not self.halt:
            self._losses += 1
        if not isinstance(error, RefusedError):
            self.halt = RetryCause(str(error))
            return
        refusal = error.refusal
        ends = trio.current_time() + (refusal.retry_after or 0)
        cause = RetryCause(str(error), ends, printable(refusal.reason))
        # A large pair may lack probes where small ones still fit, so try a few more.
        self._probe_refusals += refusal.reason == "probes"
        if refusal.node is not None and len(self._spent_nodes) < _MAX_SPENT_NODES:
            self._spent_nodes.add(refusal.node)
        elif refusal.reason != "probes" or self._probe_refusals > _PROBE_REFUSALS_BEFORE_HALT:
            self.halt = cause
        if self.soonest is None or ends < (self.soonest.ends or ends):
            self.soonest = cause

    def begin_wait(self, cause: RetryCause) -> float:
        """The seconds to wait. They double each time, until the peer answers."""
        seconds, self._next_wait = self._next_wait, min(2 * self._next_wait, 3600)
        self.peer_answers = False
        if cause.ends is None:
            return min(seconds, _LONGEST_RETRY_WHEN_DOWN)
        return min(seconds, _LONGEST_RETRY_WHEN_SPENT, max(0.05, cause.ends - trio.current_time()))
