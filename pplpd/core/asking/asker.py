"""Getting a query to a peer and its answer back, over connections that come and go.

Besides our queries, a peer sees when we connect and ping it, and our greeting, which has our
protocol version, id scheme and id prefixes. Each query says whether it belongs to a job. A
recommendation for many nodes also pings for its budget before each batch, which sets it apart from
other jobs even in mode `blind`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio
from msgspec.structs import replace

from pplpd.core.answering.refusals import forbidden
from pplpd.core.asking.guard import OwnGuard
from pplpd.core.asking.index_copies import IndexCopies
from pplpd.core.asking.index_reader import IndexReader
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.requests import RefusedError, request
from pplpd.core.asking.window import Speedometer
from pplpd.core.ledger.ledger import Ledger
from pplpd.core.network.outbound import ConnectionPool, OutboundConnection
from pplpd.core.precomputed.workers import LONGEST_USUAL, Workers
from pplpd.core.protocol.id_check import ID_CHECK, ID_CHECK_REQUIREMENTS, KnownShare
from pplpd.core.protocol.interface import PeerProtocol, Query, Question, Requirements, RoundTrip
from pplpd.core.protocol.messages import Ping, Reply, Terms
from pplpd.core.protocol.sets import padded_size
from pplpd.core.snapshot import CurrentSnapshot, Observer, QueryEvent
from pplpd.model.errors import InputError, PeerError, ungrouped
from pplpd.model.rate import Backoff, TokenBucket
from pplpd.model.results import Result

T = TypeVar("T")
R = TypeVar("R", bound=Reply)

# How long a query waits for the peer's rate limit. A job then shows that it is waiting.
_FIRST_RATE_WAIT, _LONGEST_RATE_WAIT = 0.001, 60
# The peer may raise its rate at any time, so we forget it after this long without a refusal.
_RATE_MEMORY_SECONDS = 10
# A refusal for one of these may have crossed the peer's new terms on the wire.
_CHOSEN_BY_TERMS = ("suites", "index")


class Attempt:
    """One try at a query, on one connection. Each try uses fresh masks."""

    def __init__(
        self,
        asker: "Asker",
        connection: OutboundConnection,
        options: QueryOptions,
        kind: str,
        *,
        bulk: bool,
    ) -> None:
        # The snapshot is new, so a node that has just opted out is already gone.
        self.snapshot, self.connection, self.bulk = asker.snapshot(), connection, bulk
        self.is_recorded = False
        self.number: int | None = None  # of the last request, for the log
        self.outcomes: list[str] | None = None  # set if the reply answers several queries
        self.protocol: PeerProtocol | None = None  # `run` sets these two, for the speedometer.
        self.neighbours = 0
        self.party = self.snapshot.party(asker.workers)
        self._peer, self._options, self._kind = options.peer, options, kind
        self._guard, self._workers = asker.guard, asker.workers

    async def check_terms(self, requirements: Requirements) -> Terms:
        """Return the peer's terms, or raise RefusedError if they rule the query out."""
        if not (terms := self.connection.terms):
            self.number = self.connection.next_number()
            terms = await request(self.connection, self.number, Ping(), Terms)
        if refusal := forbidden(requirements, terms):
            raise RefusedError(self._peer, refusal)
        return terms

    async def run(
        self,
        round_trip: RoundTrip[T],
        question: Question,
        requirements: Requirements,
        last_check: Callable[[], object] = lambda: None,
    ) -> T:
        """Make the query, send it, and read the answer. `last_check` may raise to stop it."""
        protocol, longest = requirements.protocol, requirements.longest
        sizes = (padded_size(len(self.party.graph.neighbours(node))) for node in question.nodes)
        self.protocol, self.neighbours = protocol, sum(sizes) or longest
        must_queue = self.bulk and longest > LONGEST_USUAL
        async with self.connection.long_queries if must_queue else nullcontext():
            last_check()  # An id that has just been erased must not enter the audit.
            role = round_trip.asker(self.party, question)
            with ungrouped():  # The arithmetic hides the wait for the disk.
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self.record, [question.names])
                    query = await self.compute(protocol, role.query, longest)
            last_check()
            answer = await self.send(query, round_trip.answer)
        longest = max(longest, answer.longest)
        return await self.compute(protocol, partial(role.receive, answer), longest)

    async def record(self, queries: Sequence[Sequence[str]]) -> int:
        """Charge and audit the message's queries, by their ids. Return how many may be sent."""
        if self.is_recorded:
            return len(queries)
        allowed = await self._guard.record(self._options, self._kind, queries)
        self.is_recorded = True
        return allowed

    async def compute(
        self, protocol: PeerProtocol | None, work: Callable[[], T], longest_list: int = 0
    ) -> T:
        return await self._workers.run((self._peer, "ask", protocol, self.bulk), work, longest_list)

    async def send(self, query: Query, expected: type[R]) -> R:
        assert self.is_recorded
        self._guard.check_mode(self._options)  # A reload may have come meanwhile.
        self._workers.expect_answer()
        self.number = self.connection.next_number()
        return await request(self.connection, self.number, replace(query, bulk=self.bulk), expected)


class Pacer:
    """Keeps jobs to the rate that a peer's last refusal gave. Single queries go ahead of them."""

    def __init__(self) -> None:
        self._bucket: TokenBucket | None = None
        self._forget_at = -math.inf
        self._turns = trio.StrictFIFOLock()
        self._single_queries = 0

    @property
    def is_pacing(self) -> bool:
        return trio.current_time() <= self._forget_at

    def learn(self, per_second: float) -> None:
        if not self._bucket or self._bucket.per_second != per_second:
            self._bucket = TokenBucket(per_second, burst=max(1, per_second / 50))
        self._forget_at = trio.current_time() + _RATE_MEMORY_SECONDS + 3 / per_second

    @contextmanager
    def ahead_of_jobs(self) -> Iterator[None]:
        self._single_queries += 1
        try:
            yield
        finally:
            self._single_queries -= 1

    async def wait_for_turn(self, current_terms: Callable[[], Terms | None], queries: int) -> None:
        if queries > 1 and (terms := current_terms()):
            # The peer would cut such a message short, and so send no refusal to learn from.
            self.learn(terms.pairs_per_second)
        if not self._bucket or not self.is_pacing:
            return
        async with self._turns:
            while True:
                # New terms may raise the rate while we wait.
                if (terms := current_terms()) and terms.pairs_per_second > self._bucket.per_second:
                    self.learn(terms.pairs_per_second)
                taken, wait = 0, 1 / self._bucket.per_second
                if not self._single_queries:
                    taken, wait = self._bucket.take_up_to(queries)
                if not (queries := queries - taken):
                    return
                await trio.sleep(min(wait, 1))


class Asker:
    """Connects to peers, keeps to their rates, and logs each query."""

    def __init__(
        self,
        snapshot: CurrentSnapshot,
        ledger: Ledger,
        workers: Workers,
        nursery: trio.Nursery,
        observe: Observer,
        index_folder: Path,
    ) -> None:
        self.snapshot, self.observe, self.background = snapshot, observe, nursery
        self.connections = ConnectionPool(nursery)
        self.indexes = IndexCopies(index_folder, snapshot, self.connections, nursery)
        self.index_reader = IndexReader(workers)
        self.guard, self.workers = OwnGuard(snapshot, ledger), workers
        self.speedometer = Speedometer()
        self._pacers = defaultdict[str, Pacer](Pacer)

    async def ask(
        self,
        options: QueryOptions,
        kind: str,
        query: Callable[[Attempt], Awaitable[T]],
        *,
        bulk: bool,
        queries: int = 1,
        is_recorded: bool = False,
    ) -> T:
        """Make attempts for as long as only the peer's rate stands in the way, and log once.

        A query that was lost is never repeated here, since the peer may have charged for it.
        `queries` is the number that share the message. `is_recorded` says that the guard has
        already charged for it.
        """
        self.workers.expect_work()
        peer, started = options.peer, trio.current_time()
        pacer = self._pacers[peer]
        attempt, outcome, retries = None, "failed", _Retries(pacer)
        try:
            await self.guard.check(options, 0 if is_recorded else 1)
            with nullcontext() if bulk else pacer.ahead_of_jobs():
                while True:
                    if bulk:
                        await pacer.wait_for_turn(partial(self.connections.terms, peer), queries)
                    async with self._connection(peer, bulk) as connection:
                        attempt = Attempt(self, connection, options, kind, bulk=bulk)
                        attempt.is_recorded, terms = is_recorded, connection.terms
                        try:
                            value = await query(attempt)
                        except RefusedError as error:
                            # A query that only came too early is the same query when it is resent.
                            is_recorded = attempt.is_recorded and bool(error.refusal.per_second)
                            await retries.wait_or_raise(error, new_terms=connection.terms != terms)
                        else:
                            outcome = value.status if isinstance(value, Result) else "ok"
                            break
        except RefusedError:
            outcome = "refused"
            raise
        else:
            # A forecast applies the peer's rate by itself, and that rate may have risen by then.
            if bulk and attempt.protocol and not pacer.is_pacing:
                self.speedometer.note_answer(
                    peer, attempt.protocol.name, started, attempt.neighbours
                )
            return value
        finally:
            number, seconds = attempt.number if attempt else None, trio.current_time() - started
            for each, count in Counter((attempt and attempt.outcomes) or [outcome]).items():
                self.observe(QueryEvent("asked", peer, number, kind, each, seconds, count))

    async def check_ids(self, peer: str, user: str) -> KnownShare:
        async def query(attempt: Attempt) -> KnownShare:
            await attempt.check_terms(ID_CHECK_REQUIREMENTS)
            return await attempt.run(ID_CHECK, Question((), ()), ID_CHECK_REQUIREMENTS)

        self.snapshot().require_in_service()
        options = QueryOptions(peer, "overlap", user=user)
        return await self.ask(options, options.mode, query, bulk=False)

    async def connect(self, peer: str) -> None:
        async with self._connection(peer):
            pass

    async def terms(self, peer: str) -> Terms:
        """Ping the peer for its terms and our remaining budget. Version 0.1 omits the budget."""
        async with self._connection(peer) as connection:
            return await request(connection, connection.next_number(), Ping(budget=True), Terms)

    async def terms_within(self, peer: str, seconds: float) -> Terms:
        with trio.move_on_after(seconds):
            return await self.terms(peer)
        raise PeerError(f"{peer} did not answer in {seconds:g} s")

    def likely_protocol(self, options: QueryOptions) -> PeerProtocol | None:
        """Choose by the terms that we last heard. Return None if a reload has ruled out all."""
        with suppress(InputError):
            return options.protocol(self.snapshot(), self.connections.terms(options.peer))
        return None

    async def prepare_masks(self, options: QueryOptions, names: Iterable[str]) -> None:
        """Put the masks of these ids first in line, one for each time that an id occurs."""
        snapshot, protocol = self.snapshot(), self.likely_protocol(options)
        if protocol and (kind := protocol.profile.asker_masks):
            uses = Counter(names)
            nodes = await trio.to_thread.run_sync(lambda: list(map(snapshot.graph.find, uses)))
            found = zip(nodes, uses.values(), strict=True)
            snapshot.masks.expect(kind, [(node, n) for node, n in found if node is not None])

    def follow_reload(self) -> None:
        self.connections.drop_outdated(self.snapshot().trust_store)
        self.indexes.follow_reload()

    def _connection(
        self, peer: str, bulk: bool = False
    ) -> AbstractAsyncContextManager[OutboundConnection]:
        snapshot = self.snapshot()
        return self.connections.borrow(snapshot.trust_store, snapshot.hello, peer, bulk=bulk)


class _Retries:
    """Decides whether to retry one refused query. Each retry costs masks, so they grow rarer."""

    def __init__(self, pacer: Pacer) -> None:
        self._pacer = pacer
        self._backoff = Backoff(_FIRST_RATE_WAIT)
        self._waited = 0.0
        self._followed_new_terms = False

    async def wait_or_raise(self, error: RefusedError, *, new_terms: bool) -> None:
        refusal = error.refusal
        if new_terms and refusal.reason in _CHOSEN_BY_TERMS and not self._followed_new_terms:
            self._followed_new_terms = True
            return
        if refusal.per_second is None or refusal.retry_after is None:
            raise error
        self._pacer.learn(refusal.per_second)
        wait = max(refusal.retry_after, self._backoff.next_wait())
        self._waited += wait
        if self._waited > _LONGEST_RATE_WAIT:
            raise error
        await trio.sleep(wait)
