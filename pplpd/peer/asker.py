"""Asking: from a pair to a result, over connections that come and go."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from typing import Any, TypeVar

import trio
from msgspec.structs import replace

from pplpd.errors import InputError, PeerError, PplpdError, ProtocolError
from pplpd.peer.exchanges import Exchange, RefusedError
from pplpd.peer.question import Manner
from pplpd.peer.view import CurrentView, Observer, QueryEvent
from pplpd.protocol.messages import Terms
from pplpd.protocol.overlap import Estimate
from pplpd.protocol.scores import SCORES
from pplpd.protocol.way import Way
from pplpd.results import Result
from pplpd.text import timestamp
from pplpd.transport.link import Link
from pplpd.transport.links import Links
from pplpd.transport.pacer import Pacer
from pplpd.workers import Workers

T = TypeVar("T")

# How long a query waits for the peer's rate limit. A job then shows that it is waiting.
_RATE_PATIENCE = 60

# Given a node and a way to ask for its joint degree, returns that degree.
DegreeCache = Callable[[str, Callable[[], Awaitable[int]]], Awaitable[int]]


async def _uncached(_node: str, ask: Callable[[], Awaitable[int]]) -> int:
    return await ask()


class Asker:
    def __init__(
        self, view: CurrentView, workers: Workers, nursery: trio.Nursery, observe: Observer
    ) -> None:
        self.view = view
        self.links = Links(nursery)
        self._workers = workers
        self._observe = observe
        self._pacers = defaultdict[str, Pacer](Pacer)

    async def terms(self, peer: str) -> Terms:
        """With what is left of our budgets, unless the peer is of the first release."""
        async with self._link(peer) as link:
            return await Exchange(self.view(), link, self._workers, bulk=False).terms(budget=True)

    async def terms_within(self, peer: str, seconds: float) -> Terms:
        with trio.move_on_after(seconds):
            return await self.terms(peer)
        raise PeerError(f"{peer} did not answer in {seconds:g} s")

    def likely_way(self, manner: Manner) -> Way[Any] | None:
        """By the peer's terms as we last heard them. None if a reload has left no way."""
        with suppress(InputError):
            return manner.way(self.view(), self.links.terms(manner.peer))
        return None

    async def overlap(self, peer: str) -> Estimate:
        return await self._exchange(peer, "overlap", False, Exchange.overlap)

    async def query(self, manner: Manner, x: str, y: str) -> Result:
        """A single query, ahead of all jobs. Refusals and failures come back as results."""
        try:
            return await self.ask(manner, x, y, bulk=False)
        except (RefusedError, PeerError) as error:
            return self.unanswered(manner, x, y, error)

    def unanswered(self, manner: Manner, x: str, y: str, error: PplpdError) -> Result:
        suite = self._likely_suite(manner)
        result = Result(x, y, "failed", manner.mode, reason=str(error), suite=suite)
        if not isinstance(error, RefusedError):
            return result
        wait = error.refusal.retry_after
        retry_at = None if wait is None else timestamp(time.time() + wait)
        return replace(result, status="refused", limit=error.refusal.reason, retry_at=retry_at)

    async def ask(
        self, manner: Manner, x: str, y: str, *, bulk: bool, degrees: DegreeCache = _uncached
    ) -> Result:
        """Raises RefusedError or PeerError where there is no answer."""
        self._workers.expect_work()
        peer, mode = manner.peer, manner.mode
        if not manner.asks_about_links and self._links_locally(x, y):
            self._observe(QueryEvent("asked", peer, None, mode, "linked_locally", 0.0))
            return Result(x, y, "linked_locally", mode, suite=self._likely_suite(manner))

        async def degree(node: str) -> int:
            return await degrees(
                node, lambda: self._exchange(peer, "degree", bulk, lambda e: e.degree(manner, node))
            )

        # Degrees come first: what we send must never depend on a count that came back.
        joint_degrees = [await degree(x), await degree(y)] if manner.from_degrees else []
        result = await self._exchange(peer, mode, bulk, lambda e: e.count(manner, x, y))
        if (common := result.common_neighbours) is None or not manner.scores:
            return result
        scores = {name: SCORES[name](common, *joint_degrees) for name in manner.from_degrees}
        scores |= result.scores or {}
        return replace(result, scores={name: scores[name] for name in manner.scores})

    def _likely_suite(self, manner: Manner) -> str | None:
        way = self.likely_way(manner)
        return way.suite if way else None

    def _links_locally(self, x: str, y: str) -> bool:
        graph = self.view().graph
        return graph.linked(graph.find(x), graph.find(y))

    def drop_outdated(self) -> None:
        self.links.drop_outdated(self.view().directory)

    def _link(self, peer: str, bulk: bool = False) -> AbstractAsyncContextManager[Link]:
        view = self.view()
        return self.links.borrow(view.directory, view.hello, peer, bulk=bulk)

    async def _exchange(
        self, peer: str, kind: str, bulk: bool, run: Callable[[Exchange], Awaitable[T]]
    ) -> T:
        """Run an exchange, again with new keys while the peer's rate says so, and log it once."""
        pacer, started = self._pacers[peer], trio.current_time()
        number, outcome, patience = None, "failed", _Patience(pacer)
        try:
            with nullcontext() if bulk else pacer.right_of_way():
                while True:
                    if bulk:
                        await pacer.wait_for_turn()
                    async with self._link(peer, bulk) as link:
                        # The view of this moment: a node that has just opted out is already gone.
                        exchange = Exchange(self.view(), link, self._workers, bulk=bulk)
                        terms = link.terms
                        try:
                            value = await run(exchange)
                        except RefusedError as error:
                            await patience.wait_out(error, terms_changed=link.terms != terms)
                        except ProtocolError as error:
                            link.reject(error)
                            raise ProtocolError(f"{peer} broke the protocol: {error}") from None
                        else:
                            outcome = value.status if isinstance(value, Result) else "ok"
                            return value
                        finally:
                            number = exchange.number
        except RefusedError:
            outcome = "refused"
            raise
        finally:
            seconds = trio.current_time() - started
            self._observe(QueryEvent("asked", peer, number, kind, outcome, seconds))


class _Patience:
    """One query's wait for the peer's rate. Each retry costs masks, so they grow rarer."""

    def __init__(self, pacer: Pacer) -> None:
        self._pacer = pacer
        self._shortest_wait = 0.001
        self._waited = 0.0
        self._chose_again = False

    async def wait_out(self, error: RefusedError, *, terms_changed: bool) -> None:
        refusal = error.refusal
        if terms_changed and refusal.reason == "suites" and not self._chose_again:
            self._chose_again = True  # the query crossed the peer's new terms on the wire
            return
        if refusal.per_second is None or refusal.retry_after is None:
            raise error
        self._pacer.learn(refusal.per_second)
        wait = max(refusal.retry_after, self._shortest_wait)
        self._shortest_wait *= 2
        self._waited += wait
        if self._waited > _RATE_PATIENCE:
            raise error
        await trio.sleep(wait)
