"""One round trip of the asker's, on one connection."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from pplpd.core.answering.refusals import forbidden
from pplpd.core.asking.options import QueryOptions, protected_note, unknown_note
from pplpd.core.network.outbound import OutboundConnection
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.blind import for_all_pairs
from pplpd.core.protocol.id_check import ID_CHECK, ID_CHECK_REQUIREMENTS, KnownShare
from pplpd.core.protocol.interface import CountingProtocol, Query, Question, Requirements, RoundTrip
from pplpd.core.protocol.messages import Linked, Message, Ping, Refusal, Reply, Terms
from pplpd.core.protocol.sets import longest_list
from pplpd.core.snapshot import Snapshot
from pplpd.model.errors import (
    PolicyError,
    PplpdError,
    ProtectedError,
    ProtocolError,
    UnreachableError,
)
from pplpd.model.results import Result
from pplpd.model.text import printable, timestamp

T = TypeVar("T")
R = TypeVar("R", bound=Reply)

BOTH_LINK = 'the peer links them too, and gives no count unless its direct_links = "hide"'


class RefusedError(PolicyError):
    """The peer refused a query, or its terms say that it would."""

    def __init__(self, peer: str, refusal: Refusal) -> None:
        super().__init__(f"{peer} refused: {printable(refusal.detail)}")
        self.refusal = refusal


class _LinkedAtPeer(ProtocolError):
    """The peer replied `linked`. That answers a query that names a pair, and no other."""


def without_answer(x: str, y: str, mode: str, error: PplpdError) -> Result:
    result = Result(x, y, "failed", mode, reason=str(error))
    if isinstance(error, ProtectedError):
        return replace(result, status="refused", limit=error.limit)
    if not isinstance(error, RefusedError):
        return result
    wait = error.refusal.retry_after
    retry_at = None if wait is None else timestamp(time.time() + wait)
    return replace(result, status="refused", limit=error.refusal.reason, retry_at=retry_at)


class Attempt:
    """It spends its masks, so a retry is a new attempt."""

    def __init__(
        self,
        snapshot: Snapshot,
        connection: OutboundConnection,
        workers: Workers,
        *,
        bulk: bool,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        """`check` is called just before a query is sent, and may raise to prevent that."""
        self._check = check
        self._snapshot, self._graph = snapshot, snapshot.graph
        self._connection, self._peer = connection, connection.peer.name
        self._workers = workers
        self.bulk = bulk
        self.number: int | None = None  # of the last request

    async def count(self, options: QueryOptions, x: str, y: str) -> Result:
        """Sends the same query whether or not we link x and y, so that the peer cannot tell."""
        node_x, node_y = nodes = self._graph.find(x), self._graph.find(y)
        weighted = bool(options.weighted_scores)
        question = Question((x, y), nodes, self.bulk, weighted, options.needs_paths)
        protocol, requirements = await self._choose_protocol(options, question)
        linked = self._graph.linked(node_x, node_y)
        result = Result(
            x, y, "linked_locally" if linked else "ok", protocol.mode, suite=protocol.suite
        )
        try:
            count = await self.run(protocol.count, question, requirements)
        except _LinkedAtPeer:
            if not linked:  # the peer knows both ids, so neither is a typo
                note = protected_note(self._graph, x=x, y=y)
                return replace(result, status="linked_at_peer", note=note)
            return replace(result, note=BOTH_LINK if options.linked else None)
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
            note=unknown_note(self._graph, x=x, y=y),
        )

    async def degree(self, options: QueryOptions, name: str) -> int:
        question = Question((name,), [self._graph.find(name)], self.bulk)
        protocol, requirements = await self._choose_protocol(options, question)
        assert protocol.degree
        return await self.run(protocol.degree, question, requirements)

    async def check_ids(self) -> KnownShare:
        await self.check_terms(ID_CHECK_REQUIREMENTS)
        return await self.run(ID_CHECK, Question((), ()), ID_CHECK_REQUIREMENTS)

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
            await self.check_terms(requirements)
        return protocol, requirements

    async def check_terms(self, requirements: Requirements) -> Terms:
        terms = self._connection.terms or await self.terms(budget=False)
        if refusal := forbidden(requirements, terms):
            raise RefusedError(self._peer, refusal)
        return terms

    async def run(
        self, round_trip: RoundTrip[T], question: Question, requirements: Requirements
    ) -> T:
        lane = (self._peer, "ask", requirements.protocol, self.bulk)
        role = round_trip.asker(self._snapshot.party(self._workers), question)
        query = await self._workers.run(lane, role.query, requirements.longest)
        self._check()
        self._workers.expect_answer()
        answer = await self._request(query, round_trip.answer)
        longest = max(requirements.longest, answer.longest)
        return await self._workers.run(lane, partial(role.receive, answer), longest)

    async def _request(self, message: Message, expected: type[R]) -> R:
        self.number = self._connection.next_number()
        return await request(self._connection, self.number, message, expected)


async def request(
    connection: OutboundConnection, number: int, message: Message, expected: type[R]
) -> R:
    reply, peer = await connection.request(number, message), connection.peer.name
    if isinstance(reply, expected):
        return reply
    if not isinstance(reply, Refusal) or isinstance(message, Ping):  # a ping is never refused
        fault = _LinkedAtPeer if isinstance(reply, Linked) else ProtocolError
        raise fault(f"{reply!r} is no answer to {message!r}")
    if reply.reason == "stopping":
        raise UnreachableError(f"{peer} is shutting down; ask again once it is back")
    if not (names := message.footprint().names if isinstance(message, Query) else ()):
        raise RefusedError(peer, for_all_pairs(reply))
    # A job skips the pairs of a refusal's node. If the peer could name any node, it could tell
    # from the requests that follow whether the job has that node.
    raise RefusedError(peer, reply if reply.node in names else replace(reply, node=None))
