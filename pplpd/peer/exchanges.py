"""One round trip with a peer for each kind of request, from the asker's side."""

from collections.abc import Sequence
from typing import Any, TypeVar

from pplpd.errors import PeerError, PolicyError, ProtocolError
from pplpd.peer.question import Manner, unknown_note
from pplpd.peer.steps import run_step, side_of
from pplpd.peer.view import View
from pplpd.protocol import overlap
from pplpd.protocol.messages import Linked, Ping, Query, Refusal, Terms
from pplpd.protocol.terms import forbidden
from pplpd.protocol.way import Asking, Demand, Pair, Step, Way, WayWithDegrees, longest_list
from pplpd.results import Result
from pplpd.text import printable
from pplpd.transport.link import Link
from pplpd.workers import Workers

T = TypeVar("T")

_BOTH_LINK = 'the peer links them too, and gives no count unless its direct_links = "hide"'


class RefusedError(PolicyError):
    def __init__(self, peer: str, refusal: Refusal) -> None:
        super().__init__(f"{peer} refused: {printable(refusal.detail)}")
        self.refusal = refusal


class _LinkedAtPeer(ProtocolError):
    """The peer has the link itself, and halted. Only to a pair is that an answer."""


class Exchange:
    """One attempt. Each takes new keys, so a retry is a new exchange."""

    def __init__(self, view: View, link: Link, workers: Workers, *, bulk: bool) -> None:
        self._view, self._graph = view, view.graph
        self._side = side_of(view, workers)
        self._peer = link.peer.name
        self._link = link
        self._workers = workers
        self._bulk = bulk
        self.number: int | None = None

    async def terms(self, *, budget: bool) -> Terms:
        return await self._request(Ping(budget), Terms)

    async def count(self, manner: Manner, x: str, y: str) -> Result:
        """Asks even about a pair that we link ourselves, and looks no different then."""
        nodes = self._graph.find(x), self._graph.find(y)
        way, linked = await self._choose(manner, nodes), self._graph.linked(*nodes)
        pair = Pair(x, y, nodes, self._bulk, bool(manner.weighted))
        try:
            counted = await self._run(way.name, way.ask_count(self._side, pair))
        except _LinkedAtPeer:
            if not linked:  # the peer knows both ids, so neither is a typo
                return Result(x, y, "linked_at_peer", way.mode, suite=way.suite)
            counted = None
        if linked and not (counted and manner.linked):
            note = _BOTH_LINK if manner.linked else None
            return Result(x, y, "linked_locally", way.mode, note=note, suite=way.suite)
        assert counted
        note = unknown_note(x=nodes[0], y=nodes[1])
        return Result(
            x,
            y,
            "linked_locally" if linked else "ok",
            way.mode,
            *counted,
            note=note,
            suite=way.suite,
        )

    async def degree(self, manner: Manner, name: str) -> int:
        way = await self._choose(manner, [self._graph.find(name)])
        assert isinstance(way, WayWithDegrees)
        return await self._run(way.name, way.ask_degree(self._side, name, bulk=self._bulk))

    async def overlap(self) -> overlap.Estimate:
        await self._check(overlap.DEMAND)
        return await self._run(overlap.OVERLAP.name, overlap.OVERLAP.ask(self._side))

    async def _choose(self, manner: Manner, nodes: Sequence[int | None]) -> Way[Any]:
        way = manner.way(self._view, self._link.terms)
        if way.reads_terms:
            await self._check(Demand(way, manner.needs, longest_list(self._graph, nodes)))
        return way

    async def _check(self, demand: Demand) -> None:
        """A peer of the first release would hang up on a message that it does not know."""
        if refusal := forbidden(demand, self._link.terms or await self.terms(budget=False)):
            raise RefusedError(self._peer, refusal)

    async def _run(self, way: str, start: Step[Asking[T]]) -> T:
        lane = (self._peer, "ask", way, self._bulk)
        query, expected, finish = await run_step(self._workers, lane, start)
        self._workers.expect_answer()
        return await run_step(self._workers, lane, finish(await self._request(query, expected)))

    async def _request(self, message: Query | Ping, expected: type[T]) -> T:
        self.number = self._link.next_number()
        reply = await self._link.request(self.number, message)
        if isinstance(reply, expected):
            return reply
        if isinstance(reply, Refusal) and reply.reason == "stopping":
            raise PeerError(f"{self._peer} is shutting down; ask again once it is back")
        if isinstance(reply, Refusal):
            raise RefusedError(self._peer, reply)
        fault = _LinkedAtPeer if isinstance(reply, Linked) else ProtocolError
        raise fault(f"{reply!r} is no answer to {message!r}")
