"""Asking: from a pair to a result, over connections that come and go."""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio
from msgspec.structs import replace

from pplpd.core.asking.attempt import Attempt, RefusedError, without_answer
from pplpd.core.asking.blind_pair import BlindPair
from pplpd.core.asking.index_copies import IndexCopies
from pplpd.core.asking.index_reader import IndexReader
from pplpd.core.asking.options import QueryOptions, checked_pair
from pplpd.core.network.outbound import ConnectionPool, OutboundConnection
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.id_check import KnownShare
from pplpd.core.protocol.interface import CountingProtocol
from pplpd.core.protocol.messages import Terms
from pplpd.core.protocol.scores import SCORES, katz
from pplpd.core.snapshot import CurrentSnapshot, Observer, QueryEvent
from pplpd.model.errors import InputError, PeerError, PplpdError, ProtectedError
from pplpd.model.rate import Pacer
from pplpd.model.results import Result

T = TypeVar("T")

# How long a query waits for the peer's rate limit. A job then shows that it is waiting.
_LONGEST_RATE_WAIT = 60
# A refusal for one of these may have crossed the peer's new terms on the wire.
_CHOSEN_BY_TERMS = ("suites", "index")

# Given a node and a function that asks for its joint degree, returns that degree.
DegreeCache = Callable[[str, Callable[[], Awaitable[int]]], Awaitable[int]]


async def _uncached(_node: str, ask: Callable[[], Awaitable[int]]) -> int:
    return await ask()


class Asker:
    """Asks peers on behalf of analysts and jobs: it connects, retries and logs."""

    def __init__(
        self,
        snapshot: CurrentSnapshot,
        workers: Workers,
        nursery: trio.Nursery,
        observe: Observer,
        index_folder: Path,
    ) -> None:
        self.snapshot = snapshot
        self.connections = ConnectionPool(nursery)
        self.indexes = IndexCopies(index_folder, snapshot, self.connections, nursery)
        self.index_reader = IndexReader(workers)
        self.background = nursery
        self._workers = workers
        self._observe = observe
        self._pacers = defaultdict[str, Pacer](Pacer)

    async def query(self, options: QueryOptions, x: str, y: str) -> Result:
        """A single query, ahead of all jobs. Refusals and failures come back as results."""

        def check() -> None:
            snapshot = self.snapshot()
            snapshot.check_may_send(*checked_pair(snapshot.ids, x, y))

        try:
            check()
            if options.hides_pairs:
                return await self.ask_blind(BlindPair(options, x, y, check), bulk=False)
            return await self.ask(options, x, y, bulk=False, check=check)
        except (RefusedError, PeerError, ProtectedError) as error:
            return self.unanswered(options, x, y, error)

    async def ask(
        self,
        options: QueryOptions,
        x: str,
        y: str,
        *,
        bulk: bool,
        degrees: DegreeCache = _uncached,
        check: Callable[[], None],
    ) -> Result:
        """Raises RefusedError or PeerError where there is no answer.

        `check` is called after any wait, just before an id is sent. It may raise to prevent that.
        """
        self._workers.expect_work()
        peer, mode = options.peer, options.mode
        if result := self._skip_link(options, x, y):
            return result

        # Degrees come first: what we send must never depend on a count that came back.
        joint_degrees = [
            await degrees(node, partial(self._joint_degree, options, node, bulk, check))
            for node in ((x, y) if options.degree_scores else ())
        ]
        result = await self._try(peer, mode, bulk, lambda a: a.count(options, x, y), check)
        if (common := result.common_neighbours) is None or not options.scores:
            return result
        scores = {name: SCORES[name](common, *joint_degrees) for name in options.degree_scores}
        scores |= result.scores or {}
        if result.paths is not None:
            scores["katz"] = katz(common, result.paths)
        return replace(result, scores={name: scores[name] for name in options.scores})

    async def ask_blind(self, pair: BlindPair, *, bulk: bool) -> Result:
        """As `ask`. To try again after an error, pass the same `pair`."""
        self._workers.expect_work()
        options = pair.options
        return self._skip_link(options, pair.x, pair.y) or await self._try(
            options.peer,
            options.mode,
            bulk,
            lambda attempt: pair.ask(attempt, self.snapshot, self.indexes, self.index_reader),
        )

    def unanswered(self, options: QueryOptions, x: str, y: str, error: PplpdError) -> Result:
        return replace(without_answer(x, y, options.mode, error), suite=self._likely_suite(options))

    async def check_ids(self, peer: str) -> KnownShare:
        self.snapshot().require_in_service()
        return await self._try(peer, "overlap", False, Attempt.check_ids)

    async def connect(self, peer: str) -> None:
        async with self._connection(peer):
            pass

    async def terms(self, peer: str) -> Terms:
        """With what is left of our budgets, unless the peer runs version 0.1."""
        async with self._connection(peer) as connection:
            attempt = Attempt(self.snapshot(), connection, self._workers, bulk=False)
            return await attempt.terms(budget=True)

    async def terms_within(self, peer: str, seconds: float) -> Terms:
        with trio.move_on_after(seconds):
            return await self.terms(peer)
        raise PeerError(f"{peer} did not answer in {seconds:g} s")

    def likely_protocol(self, options: QueryOptions) -> CountingProtocol | None:
        """By the peer's terms as we last heard them. None if a reload has ruled all out."""
        with suppress(InputError):
            return options.protocol(self.snapshot(), self.connections.terms(options.peer))
        return None

    def follow_reload(self) -> None:
        self.connections.drop_outdated(self.snapshot().trust_store)
        self.indexes.follow_reload()

    def _skip_link(self, options: QueryOptions, x: str, y: str) -> Result | None:
        graph = self.snapshot().graph
        if options.asks_about_links or not graph.linked(graph.find(x), graph.find(y)):
            return None
        self._observe(QueryEvent("asked", options.peer, None, options.mode, "linked_locally", 0.0))
        return Result(x, y, "linked_locally", options.mode, suite=self._likely_suite(options))

    def _likely_suite(self, options: QueryOptions) -> str | None:
        protocol = self.likely_protocol(options)
        return protocol.suite if protocol else None

    async def _joint_degree(
        self, options: QueryOptions, node: str, bulk: bool, check: Callable[[], None]
    ) -> int:
        return await self._try(
            options.peer, "degree", bulk, lambda a: a.degree(options, node), check
        )

    def _allowed_rate(self, peer: str) -> float:
        return terms.pairs_per_second if (terms := self.connections.terms(peer)) else 0

    def _connection(
        self, peer: str, bulk: bool = False
    ) -> AbstractAsyncContextManager[OutboundConnection]:
        snapshot = self.snapshot()
        return self.connections.borrow(snapshot.trust_store, snapshot.hello, peer, bulk=bulk)

    async def _try(
        self,
        peer: str,
        kind: str,
        bulk: bool,
        run: "Callable[[Attempt], Awaitable[T]]",
        check: Callable[[], None] = lambda: None,
    ) -> T:
        """Make attempts for as long as only the peer's rate stands in the way, and log once."""
        pacer, started = self._pacers[peer], trio.current_time()
        number, outcome, backoff = None, "failed", RefusalBackoff(pacer)
        try:
            with nullcontext() if bulk else pacer.right_of_way():
                while True:
                    if bulk:
                        await pacer.wait_for_turn(partial(self._allowed_rate, peer))
                    async with self._connection(peer, bulk) as connection:
                        # A new snapshot, so that a node that has just opted out is already gone.
                        attempt = Attempt(
                            self.snapshot(), connection, self._workers, bulk=bulk, check=check
                        )
                        terms = connection.terms
                        try:
                            value = await run(attempt)
                        except RefusedError as error:
                            await backoff.wait_out(error, terms_changed=connection.terms != terms)
                        else:
                            outcome = value.status if isinstance(value, Result) else "ok"
                            return value
                        finally:
                            number = attempt.number
        except RefusedError:
            outcome = "refused"
            raise
        finally:
            seconds = trio.current_time() - started
            self._observe(QueryEvent("asked", peer, number, kind, outcome, seconds))


class RefusalBackoff:
    """Whether and when to retry a refused query. Each retry costs masks, so they grow rarer."""

    def __init__(self, pacer: Pacer) -> None:
        self._pacer = pacer
        self._shortest_wait = 0.001
        self._waited = 0.0
        self._chose_again = False

    async def wait_out(self, error: RefusedError, *, terms_changed: bool) -> None:
        """Returns when it is time for another attempt. Raises `error` if none would help."""
        refusal = error.refusal
        if terms_changed and refusal.reason in _CHOSEN_BY_TERMS and not self._chose_again:
            self._chose_again = True
            return
        if refusal.per_second is None or refusal.retry_after is None:
            raise error
        self._pacer.learn(refusal.per_second)
        wait = max(refusal.retry_after, self._shortest_wait)
        self._shortest_wait *= 2
        self._waited += wait
        if self._waited > _LONGEST_RATE_WAIT:
            raise error
        await trio.sleep(wait)
