"""Asking: from a pair to a result, over connections that come and go."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import TypeVar

import trio
from msgspec.structs import replace

from pplpd.errors import PeerError, PplpdError, ProtocolError
from pplpd.peer.exchanges import Exchange, RefusedError
from pplpd.peer.question import Manner
from pplpd.peer.view import CurrentView, Observer, QueryEvent
from pplpd.protocol.messages import Terms
from pplpd.protocol.scores import SCORES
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
        async with self._link(peer) as link:
            return await Exchange(self.view(), link, self._workers, bulk=False).terms()

    async def query(self, manner: Manner, x: str, y: str) -> Result:
        """A single query, ahead of all jobs. Refusals and failures come back as results."""
        try:
            return await self.ask(manner, x, y, bulk=False)
        except (RefusedError, PeerError) as error:
            return unanswered(manner, x, y, error)

    async def ask(
        self, manner: Manner, x: str, y: str, *, bulk: bool, degrees: DegreeCache = _uncached
    ) -> Result:
        """Raises RefusedError or PeerError where there is no answer."""
        self._workers.expect_work()
        peer, mode = manner.peer, manner.mode
        if not manner.cover and self._links_locally(x, y):
            self._observe(QueryEvent("asked", peer, None, mode, "linked_locally", 0.0))
            return Result(x, y, "linked_locally", mode)

        async def degree(node: str) -> int:
            return await degrees(
                node, lambda: self._exchange(peer, "degree", bulk, lambda e: e.degree(node))
            )

        # Degrees come first: what we send must never depend on a count that came back.
        joint_degrees = [await degree(x), await degree(y)] if manner.scores else []
        result = await self._exchange(peer, mode, bulk, lambda e: e.count(mode, x, y))
        if result.common_neighbours is None or not manner.scores:
            return result
        common = result.common_neighbours
        return replace(result, scores={s: SCORES[s](common, *joint_degrees) for s in manner.scores})

    def _links_locally(self, x: str, y: str) -> bool:
        graph = self.view().graph
        return graph.linked(graph.find(x), graph.find(y))

    def drop_outdated(self) -> None:
        self.links.drop_outdated(self.view().directory)

    def _link(self, peer: str, bulk: bool = False) -> AbstractAsyncContextManager[Link]:
        view = self.view()
        return self.links.borrow(view.directory, view.ids.name, peer, bulk=bulk)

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
                        try:
                            value = await run(exchange)
                        except RefusedError as error:
                            await patience.wait_out(error)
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

    async def wait_out(self, error: RefusedError) -> None:
        refusal = error.refusal
        if refusal.per_second is None or refusal.retry_after is None:
            raise error
        self._pacer.learn(refusal.per_second)
        wait = max(refusal.retry_after, self._shortest_wait)
        self._shortest_wait *= 2
        self._waited += wait
        if self._waited > _RATE_PATIENCE:
            raise error
        await trio.sleep(wait)


def unanswered(manner: Manner, x: str, y: str, error: PplpdError) -> Result:
    if not isinstance(error, RefusedError):
        return Result(x, y, "failed", manner.mode, reason=str(error))
    wait = error.refusal.retry_after
    retry_at = None if wait is None else timestamp(time.time() + wait)
    limit = error.refusal.reason
    return Result(x, y, "refused", manner.mode, reason=str(error), limit=limit, retry_at=retry_at)
