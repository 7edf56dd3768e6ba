"""What a job sends next, and when: one state machine, with no I/O and no clock.

A job goes through its unanswered pairs in *sweeps*. A sweep skips the pairs that must wait, and
the next sweep takes them up. Within a sweep, pairs are sent in *batches*: every pair of a batch
has come back before the next batch begins. A *halt* is a failure or a refusal that holds up all
pairs alike. It ends the batch, and the job waits. In mode `suggest`, a "pair" is a request for
pseudonyms or for a row, and several rows share a message.

The driver calls `next_action`, does what that says, and reports each event by a method.

    state            when                             action       next state
    ---------------  -------------------------------  -----------  ---------------
    BETWEEN_BATCHES  pairs are in flight              WaitUntil
                     a halt, or the sweep is over     Save         SAVING
                     the nodes must finish in order   ReadBudget   SENDING
                     otherwise                                     SENDING
    SENDING          a halt, a stop, or a full batch               BETWEEN_BATCHES
                     the page is used up              LoadPage
                     no page is left                               BETWEEN_BATCHES
                     otherwise                        Send
    SAVING           a halt, or pairs were put off                 WAITING
                     other replicas hold all pairs                 WAITING
                     otherwise                                     BETWEEN_BATCHES
    WAITING          the time has come, or a wake-up  Save         BETWEEN_BATCHES
                     otherwise                        WaitUntil

After `stop`, the action is Finish as soon as no pair is in flight. After `interrupt`, the state is
SAVING, with a halt.

The scheduler never hears a count, so its decisions cannot depend on one (privacy rule 6). It knows
a pair by its position in the job, and by the ids that its query shows the peer anyway. In mode
`blind` there are none, so nothing that a peer says can single out a pair (privacy rule 9).
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal, NamedTuple

from pplpd.core.protocol.messages import Refusal
from pplpd.model.rate import Backoff
from pplpd.model.text import printable

_SHORTEST_WAIT, _FIRST_WAIT = 0.05, 0.5
_LONGEST_WAIT_WHEN_DOWN = 30
# A budget may be raised at any time, so we try again well before it is due to free.
_LONGEST_WAIT_WHEN_SPENT = 300
_WAIT_FOR_REPLICAS = 1.0
_MAX_SPENT_NODES = 100_000
# A large pair may lack probes where small ones still fit, so one such refusal is no halt.
_MAX_PROBE_REFUSALS = 32
# A final refusal for one of these reasons holds for every pair of the job.
_REFUSES_ALL = (
    *("modes", "suites", "total_pairs", "expires", "pseudonyms"),
    *("degrees", "neighbour_degrees", "paths", "overlap"),
    *("ask.modes", "ask.pairs_per_user"),
)


class LoadPage(NamedTuple):
    """Fetch the next unanswered pairs from this position on, and call `page_loaded`."""

    start: int


class ReadBudget(NamedTuple):
    """Ping the peer, and call `budget_read` if it says what is left."""


class Send(NamedTuple):
    """Ask about some pairs, and later call `answered`, `not_sent`, `refused` or `lost` for each."""

    positions: list[int]


class Save(NamedTuple):
    """Save the results, leave the other pairs to other replicas, and see how far those are."""


class WaitUntil(NamedTuple):
    """Do nothing until this time, or until the next event."""

    deadline: float


class Finish(NamedTuple):
    pass


Action = LoadPage | ReadBudget | Send | Save | WaitUntil | Finish


class Entry(NamedTuple):
    position: int
    names: tuple[str, ...]  # the ids that its query shows the peer


class Status(NamedTuple):
    """What users are told: `queued` at first, and then `running` and `waiting` by turns."""

    state: Literal["queued", "running", "waiting"]
    reason: str | None = None
    until: float | None = None  # when the wait should end, or else when we next try
    limit: str | None = None  # the key of the budget that is spent


class _State(Enum):
    BETWEEN_BATCHES = auto()
    SENDING = auto()
    SAVING = auto()
    WAITING = auto()


class _Obstacle(NamedTuple):
    """Why some pairs must be asked again later."""

    reason: str
    ends: float = math.inf  # if the peer has said when
    limit: str | None = None


@dataclass
class _Sweep:
    next_start: int | None = 0  # of the next page, or None after the last
    page: deque[Entry] = field(default_factory=deque)
    found_pairs: bool = False
    first_since_halt: int | None = None
    spent_nodes: set[str] = field(default_factory=set)  # their pairs are put off
    soonest: _Obstacle | None = None  # the first to end, of those that put a pair off


class Scheduler:
    """Schedules one peer's share of one job.

    `in_order` finishes the nodes of a recommendation one after another, as far as the budget goes.
    `queries_are_alike` says that no pair can be the reason for a failure.
    """

    def __init__(self, *, in_order: bool, queries_are_alike: bool) -> None:
        self.status = Status("queued")
        self.in_flight: set[int] = set()
        self.per_message = 1  # the most pairs of one Send; the driver keeps it current
        # Once this is set, the remaining pairs get it without being shown to the peer.
        self.refusal_of_all: Refusal | None = None
        self._in_order, self._queries_are_alike = in_order, queries_are_alike
        self._state, self._sweep = _State.BETWEEN_BATCHES, _Sweep()
        self._room: float = 0  # the pairs that this batch may still send
        self._halt: _Obstacle | None = None
        self._deadline = 0.0
        self._backoff = Backoff(_FIRST_WAIT, _LONGEST_WAIT_WHEN_SPENT)
        self._peer_answers = False  # it has done so since our last wait
        self._losses = self._probe_refusals = 0  # each since its last answer
        self._is_stopped = self._is_woken = self._has_new_terms = self._awaits_replicas = False

    def next_action(self, now: float) -> Action:
        while (action := self._step(now)) is None:
            pass
        return action

    @property
    def holds_back(self) -> bool:
        """Whether no more may be sent for now, not even the rest of a Send."""
        return bool(self._halt) or self._is_stopped

    def page_loaded(self, entries: Sequence[Entry]) -> None:
        self._sweep.page.extend(entries)
        self._sweep.next_start = entries[-1].position + 1 if entries else None
        self._sweep.found_pairs |= bool(entries)

    def budget_read(self, pairs: int) -> None:
        """Limit the batch to the pairs that the budget surely pays for.

        Pairs in flight overtake each other, so a later node could otherwise take the last of it.
        """
        self._room = max(1, pairs)

    def answered(self, position: int) -> None:
        self.in_flight.remove(position)
        if not self._halt:
            self.status, self._peer_answers = Status("running"), True
            self._losses = self._probe_refusals = 0
            self._backoff.reset()

    def not_sent(self, position: int) -> None:
        """Note a pair that got its result without the peer, such as one that we link."""
        self.in_flight.remove(position)

    def refused(self, position: int, refusal: Refusal, reason: str, now: float) -> None:
        """Note a refusal. Without a time to retry it is final, and counts as an answer."""
        if refusal.retry_after is None:
            if refusal.reason in _REFUSES_ALL:
                self.refusal_of_all = refusal
            self.answered(position)
            return
        self.in_flight.remove(position)
        sweep, self._losses = self._sweep, 0
        obstacle = _Obstacle(reason, now + refusal.retry_after, printable(refusal.reason))
        self._probe_refusals += refusal.reason == "probes"
        if refusal.node is not None and len(sweep.spent_nodes) < _MAX_SPENT_NODES:
            sweep.spent_nodes.add(refusal.node)
        elif refusal.reason != "probes" or self._probe_refusals > _MAX_PROBE_REFUSALS:
            self._halt = obstacle
        if sweep.soonest is None or obstacle.ends < sweep.soonest.ends:
            sweep.soonest = obstacle

    def lost(self, position: int, reason: str, *, reached_peer: bool) -> None:
        self.in_flight.remove(position)
        if not reached_peer:
            self._losses = 0
        elif not self._halt:
            self._losses += 1
        self._halt = _Obstacle(reason)

    def terms_changed(self) -> None:
        """End a wait for a budget. New terms end no other wait, or we could redial for ever."""
        self._has_new_terms = True

    def replicas_progressed(self) -> None:
        if self._awaits_replicas:
            self.status = Status("running")

    def wake(self) -> None:
        """End the present wait. If there is none, end the next: its reason may be older."""
        self._is_woken = True

    def interrupt(self, reason: str) -> None:
        """Forget the pairs in flight, wait, and start a new sweep. The fault is on our side."""
        self.in_flight.clear()
        self._state, self._sweep, self._halt = _State.SAVING, _Sweep(), _Obstacle(reason)

    def stop(self) -> None:
        self._is_stopped = True

    def _step(self, now: float) -> Action | None:
        """Take one row of the table. Return None if the row has no action."""
        sweep = self._sweep
        match self._state:
            case _State.SENDING:
                return self._continue_batch()
            case _State.BETWEEN_BATCHES if self.in_flight:
                return WaitUntil(math.inf)
            case _ if self._is_stopped:
                return Finish()
            case _State.BETWEEN_BATCHES if self._halt or sweep.next_start is None:
                self._state = _State.SAVING
                return Save()
            case _State.BETWEEN_BATCHES:
                return self._begin_batch()
            case _State.SAVING:
                self._begin_wait(now)
                return None
            case _:
                return self._continue_wait(now)

    def _begin_batch(self) -> Action | None:
        # Until the peer is known to answer, we send one pair alone.
        self._state, self._room = _State.SENDING, math.inf if self._peer_answers else 1
        self._awaits_replicas = False
        needs_budget = self._in_order and self._peer_answers and not self.refusal_of_all
        return ReadBudget() if needs_budget else None

    def _continue_batch(self) -> Action | None:
        sweep = self._sweep
        if self.holds_back or not self._room or sweep.next_start is None:
            self._state = _State.BETWEEN_BATCHES
            return None
        if not sweep.page:
            return LoadPage(sweep.next_start)
        if sweep.first_since_halt is None:
            sweep.first_since_halt = sweep.page[0].position
        count = int(min(self.per_message, self._room, len(sweep.page)))
        entries = [sweep.page.popleft() for _ in range(count)]
        if not (positions := [at for at, names in entries if sweep.spent_nodes.isdisjoint(names)]):
            return None
        if self.status.state == "queued":
            self.status = Status("running")
        self._room -= len(positions)
        self.in_flight.update(positions)
        return Send(positions)

    def _begin_wait(self, now: float) -> None:
        sweep, halt = self._sweep, self._halt
        self._sweep, self._halt = self._sweep_after_halt() if halt else _Sweep(), None
        self._state = _State.WAITING
        if obstacle := halt or sweep.soonest:
            longest = max(_SHORTEST_WAIT, obstacle.ends - now)
            longest = longest if obstacle.limit else _LONGEST_WAIT_WHEN_DOWN
            self._deadline = now + min(self._backoff.next_wait(), longest)
            self._peer_answers = False
            until = obstacle.ends if obstacle.limit else self._deadline
            self.status = Status("waiting", obstacle.reason, until, obstacle.limit)
        elif sweep.found_pairs:
            self._state = _State.BETWEEN_BATCHES
        else:
            self._deadline, self._awaits_replicas = now + _WAIT_FOR_REPLICAS, True
            if self.status.state == "queued":
                self.status = Status("running")

    def _sweep_after_halt(self) -> _Sweep:
        """Go back to the first pair that may lack a result, or else go on with the next.

        After a halt we send one pair alone. If that is lost too, it may be what the peer fails on,
        and must not hold up the others.
        """
        sweep = self._sweep
        if self._queries_are_alike or (self._in_order and self._losses < 2):
            return _Sweep(sweep.first_since_halt or 0, found_pairs=True)
        start = sweep.page[0].position if sweep.page else sweep.next_start
        return _Sweep(start, deque(), True, None, sweep.spent_nodes, sweep.soonest)

    def _continue_wait(self, now: float) -> Action:
        is_woken = self._is_woken or (self._has_new_terms and self.status.limit)
        if now < self._deadline and not is_woken:
            return WaitUntil(self._deadline)
        self._state = _State.BETWEEN_BATCHES
        self._is_woken = self._has_new_terms = False
        return Save()
