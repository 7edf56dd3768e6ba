"""Asking: from a pair to a result, over connections that come and go."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from functools import partial
from typing import TypeVar

import trio
from msgspec.structs import replace

from pplpd.errors import (
    InputError,
    PeerError,
    PolicyError,
    PplpdError,
    ProtocolError,
    UnreachableError,
)
from pplpd.peer.options import QueryOptions, unknown_note
from pplpd.peer.snapshot import CurrentSnapshot, Observer, QueryEvent, Snapshot
from pplpd.protocol.id_check import ID_CHECK, ID_CHECK_REQUIREMENTS, KnownShare
from pplpd.protocol.interface import CountingProtocol, Query, Question, Requirements, RoundTrip
from pplpd.protocol.messages import Linked, Ping, Refusal, Reply, Terms
from pplpd.protocol.registry import forbidden
from pplpd.protocol.scores import SCORES, katz
from pplpd.protocol.sets import longest_list
from pplpd.rate import Pacer
from pplpd.results import Result
from pplpd.text import printable, timestamp
from pplpd.transport.outbound import ConnectionPool, OutboundConnection
from pplpd.workers import Workers

T = TypeVar("T")
R = TypeVar("R", bound=Reply)

# How long a query waits for the peer's rate limit. A job then shows that it is waiting.
_LONGEST_RATE_WAIT = 60
_BOTH_LINK = 'the peer links them too, and gives no count unless its direct_links = "hide"'

# Given a node and a function that asks for its joint degree, returns that degree.
DegreeCache = Callable[[str, Callable[[], Awaitable[int]]], Awaitable[int]]


class RefusedError(PolicyError):
    """The peer refused a query, or its terms say that it would."""

    def __init__(self, peer: str, refusal: Refusal) -> None:
        super().__init__(f"{peer} refused: {printable(refusal.detail)}")
        self.refusal = refusal


class _LinkedAtPeer(ProtocolError):
    """The peer replied `linked`. That answers a query about a pair, and no other request."""


async def _uncached(_node: str, ask: Callable[[], Awaitable[int]]) -> int:
    return await ask()


class Asker:
    """Asks peers on behalf of analysts and jobs: it connects, retries and logs."""

    def __init__(
        self, snapshot: CurrentSnapshot, workers: Workers, nursery: trio.Nursery, observe: Observer
    ) -> None:
        self.snapshot = snapshot
        self.connections = ConnectionPool(nursery)
        self.background = nursery
        self._workers = workers
        self._observe = observe
        self._pacers = defaultdict[str, Pacer](Pacer)

    async def query(self, options: QueryOptions, x: str, y: str) -> Result:
        """A single query, ahead of all jobs. Refusals and failures come back as results."""
        try:
            return await self.ask(options, x, y, bulk=False)
        except (RefusedError, PeerError) as error:
            return self.unanswered(options, x, y, error)

    async def ask(
        self,
        options: QueryOptions,
        x: str,
        y: str,
        *,
        bulk: bool,
        degrees: DegreeCache = _uncached,
        check: Callable[[], None] = lambda: None,
    ) -> Result:
        """Raises RefusedError or PeerError where there is no answer.

        `check` is called after any wait, just before an id is sent. It may raise to prevent that.
        """
        self._workers.expect_work()
        peer, mode, graph = options.peer, options.mode, self.snapshot().graph
        if not options.asks_about_links and graph.linked(graph.find(x), graph.find(y)):
            self._observe(QueryEvent("asked", peer, None, mode, "linked_locally", 0.0))
            return Result(x, y, "linked_locally", mode, suite=self._likely_suite(options))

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

    def unanswered(self, options: QueryOptions, x: str, y: str, error: PplpdError) -> Result:
        suite = self._likely_suite(options)
        result = Result(x, y, "failed", options.mode, reason=str(error), suite=suite)
        if not isinstance(error, RefusedError):
            return result
        wait = error.refusal.retry_after
        retry_at = None if wait is None else timestamp(time.time() + wait)
        return replace(result, status="refused", limit=error.refusal.reason, retry_at=retry_at)

    async def check_ids(self, peer: str) -> KnownShare:
        return await self._try(peer, "overlap", False, Attempt.check_ids)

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

    def drop_outdated(self) -> None:
        self.connections.drop_outdated(self.snapshot().trust_store)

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
                        check()
                        # A new snapshot, so that a node that has just opted out is already gone.
                        attempt = Attempt(self.snapshot(), connection, self._workers, bulk=bulk)
                        terms = connection.terms
                        try:
                            value = await run(attempt)
                        except RefusedError as error:
                            await backoff.wait_out(error, terms_changed=connection.terms != terms)
                        except ProtocolError as error:
                            connection.reject(error)
                            raise ProtocolError(f"{peer} broke the protocol: {error}") from None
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


class Attempt:
    """One round trip on one connection. It spends its masks, so a retry is a new attempt."""

    def __init__(
        self, snapshot: Snapshot, connection: OutboundConnection, workers: Workers, *, bulk: bool
    ) -> None:
        self._snapshot, self._graph = snapshot, snapshot.graph
        self._connection, self._peer = connection, connection.peer.name
        self._workers = workers
        self._bulk = bulk
        self.number: int | None = None  # of the last request

    async def count(self, options: QueryOptions, x: str, y: str) -> Result:
        """Sends the same query whether or not we link x and y, so that the peer cannot tell."""
        node_x, node_y = nodes = self._graph.find(x), self._graph.find(y)
        weighted = bool(options.weighted_scores)
        question = Question((x, y), nodes, self._bulk, weighted, options.needs_paths)
        protocol, requirements = await self._choose_protocol(options, question)
        linked = self._graph.linked(node_x, node_y)
        result = Result(
            x, y, "linked_locally" if linked else "ok", protocol.mode, suite=protocol.suite
        )
        try:
            count = await self._run(protocol.count, question, requirements)
        except _LinkedAtPeer:
            if not linked:  # the peer knows both ids, so neither is a typo
                return replace(result, status="linked_at_peer")
            return replace(result, note=_BOTH_LINK if options.linked else None)
        if linked and not options.linked:
            return result
        return replace(
            result,
            common_neighbours=count.common_neighbours,
            local=count.local,
            terms=count.parts._asdict() if count.parts else None,
            scores=count.scores,
            paths=count.paths,
            epsilon=count.epsilon,
            delta=count.delta,
            note=unknown_note(x=node_x, y=node_y),
        )

    async def degree(self, options: QueryOptions, name: str) -> int:
        question = Question((name,), [self._graph.find(name)], self._bulk)
        protocol, requirements = await self._choose_protocol(options, question)
        assert protocol.degree
        return await self._run(protocol.degree, question, requirements)

    async def check_ids(self) -> KnownShare:
        await self._check_terms(ID_CHECK_REQUIREMENTS)
        return await self._run(ID_CHECK, Question((), ()), ID_CHECK_REQUIREMENTS)

    async def terms(self, *, budget: bool) -> Terms:
        return await self._request(Ping(budget), Terms)

    async def _choose_protocol(
        self, options: QueryOptions, question: Question
    ) -> tuple[CountingProtocol, Requirements]:
        protocol = options.protocol(self._snapshot, self._connection.terms)
        longest = longest_list(self._graph, question.nodes)
        requirements = Requirements(protocol, options.required_flags, longest)
        # An older peer would charge for a query that wants paths, and leave them out.
        if protocol.profile.checks_terms_first or options.needs_paths:
            await self._check_terms(requirements)
        return protocol, requirements

    async def _check_terms(self, requirements: Requirements) -> None:
        terms = self._connection.terms or await self.terms(budget=False)
        if refusal := forbidden(requirements, terms):
            raise RefusedError(self._peer, refusal)

    async def _run(
        self, round_trip: RoundTrip[T], question: Question, requirements: Requirements
    ) -> T:
        protocol, longest, masks = requirements.protocol, requirements.longest, self._snapshot.masks
        lane = (self._peer, "ask", protocol, self._bulk)
        is_quick = (  # quicker than the hop to a thread
            protocol
            and protocol.profile.quick_with_masks
            and round_trip is protocol.count
            and masks.has_short_lists_ready(protocol.profile.asker_masks, question.nodes)
        )
        role = round_trip.asker(self._snapshot.party(self._workers), question)
        query = role.query() if is_quick else await self._workers.run(lane, role.query, longest)
        self._workers.expect_answer()
        answer = await self._request(query, round_trip.answer)
        longest = max(longest, answer.longest)
        return await self._workers.run(lane, partial(role.receive, answer), longest)

    async def _request(self, message: Query | Ping, expected: type[R]) -> R:
        self.number = self._connection.next_number()
        reply = await self._connection.request(self.number, message)
        if isinstance(reply, expected):
            return reply
        if isinstance(reply, Refusal) and reply.reason == "stopping":
            raise UnreachableError(f"{self._peer} is shutting down; ask again once it is back")
        if isinstance(reply, Refusal):
            raise RefusedError(self._peer, reply)
        fault = _LinkedAtPeer if isinstance(reply, Linked) else ProtocolError
        raise fault(f"{reply!r} is no answer to {message!r}")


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
        if terms_changed and refusal.reason == "suites" and not self._chose_again:
            self._chose_again = True  # the query crossed the peer's new terms on the wire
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
