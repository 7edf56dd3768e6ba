"""One round trip with a peer for each kind of request, from the asker's side."""

from typing import TypeVar

from msgspec.structs import replace

from pplpd.crypto import elgamal
from pplpd.errors import InputError, PeerError, PplpdError, ProtocolError
from pplpd.guard.guard import mode_refusal, size_refusal
from pplpd.peer.question import unknown_note
from pplpd.peer.view import View, sets_of
from pplpd.protocol import psi, sealed
from pplpd.protocol.messages import (
    DegreeAnswer,
    DegreeQuery,
    Linked,
    Ping,
    PsiAnswer,
    PsiQuery,
    Query,
    Refusal,
    SealedAnswer,
    Terms,
)
from pplpd.results import Result
from pplpd.text import printable
from pplpd.transport.link import Link
from pplpd.workers import Workers

R = TypeVar("R")


class RefusedError(PplpdError):
    exit_status = 3

    def __init__(self, peer: str, refusal: Refusal) -> None:
        super().__init__(f"{peer} refused: {printable(refusal.detail)}")
        self.refusal = refusal


class _LinkedAtPeer(Exception):
    """The peer has the link itself, and halted."""


_Pair = tuple[int | None, int | None]


class Exchange:
    """One attempt. Each takes new keys, so a retry is a new exchange."""

    def __init__(self, view: View, link: Link, workers: Workers, *, bulk: bool) -> None:
        self._graph, self._masks = view.graph, view.masks
        self._peer = link.peer.name
        self._suite = view.directory.peer(self._peer).settings.ask.suite
        self._link = link
        self._workers = workers
        self._bulk = bulk
        self.number: int | None = None

    async def terms(self) -> Terms:
        return await self._request(Ping(), Terms)

    async def count(self, mode: str, x: str, y: str) -> Result:
        """Asks even about a pair that we link ourselves, and looks no different then."""
        nodes = self._graph.find(x), self._graph.find(y)
        try:
            result = await (self._sealed if mode == "sealed" else self._psi)(x, y, nodes)
        except _LinkedAtPeer:
            result = Result(x, y, "linked_at_peer", mode)
        if self._graph.linked(*nodes):
            return Result(x, y, "linked_locally", mode)
        if result.status == "linked_at_peer":  # the peer knows both ids, so neither is a typo
            return result
        return replace(result, note=unknown_note(x=nodes[0], y=nodes[1]))

    async def degree(self, name: str) -> int:
        node = self._graph.find(name)
        supplies, lane = self._masks.supplies(self._suite), (self._peer, self._suite, self._bulk)
        bundle = self._masks.take(self._suite, node)
        asker = await self._workers.run(
            lane, lambda: psi.DegreeAsker(supplies, self._graph.neighbours(node), bundle)
        )
        query = DegreeQuery(name, self._suite, asker.elements, self._bulk)
        answer = await self._request(query, DegreeAnswer)
        return await self._workers.run(lane, lambda: asker.finish(answer))

    async def _psi(self, x: str, y: str, nodes: _Pair) -> Result:
        supplies, lane = self._masks.supplies(self._suite), (self._peer, self._suite, self._bulk)
        light = self._masks.is_light(self._suite, nodes)
        bundles = [self._masks.take(self._suite, node) for node in nodes]

        def start() -> psi.CountAsker:
            return psi.CountAsker(supplies, sets_of(self._graph, *nodes), *bundles)

        # A light start takes less time than the hop to a thread would.
        asker = start() if light else await self._workers.run(lane, start)
        query = PsiQuery(x, y, self._suite, asker.lists, self._bulk)
        answer = await self._request(query, PsiAnswer)
        terms = await self._workers.run(lane, lambda: asker.finish(answer))
        return Result(x, y, "ok", "psi", terms.common_neighbours, terms.local1, terms._asdict())

    async def _sealed(self, x: str, y: str, nodes: _Pair) -> Result:
        if not elgamal.AVAILABLE:
            raise InputError("mode sealed needs coincurve, which this Python lacks; use 3.11-3.13")
        lane = (self._peer, "sealed", self._bulk)
        sets = await self._workers.run(lane, lambda: sets_of(self._graph, *nodes))
        sizes = sets.padded_degrees()
        # A filter can take seconds to encrypt, so first make sure that the peer would accept it.
        terms = await self.terms()
        if "sealed" not in terms.modes:
            raise RefusedError(self._peer, mode_refusal("sealed", terms.modes))
        if max(sizes) > (limit := min(terms.max_sealed_list, sealed.MAX_LIST)):
            raise RefusedError(self._peer, size_refusal("max_sealed_list", limit, max(sizes)))

        blank = self._masks.take_blank(sealed.filter_cells(sizes))
        asker = await self._workers.run(
            lane,
            lambda: sealed.SealedAsker(sets, self._graph.encoded_name, blank, self._workers.spread),
        )
        answer = await self._request(asker.query(x, y, bulk=self._bulk), SealedAnswer)
        count = await self._workers.run(lane, lambda: asker.finish(answer))
        result = Result(x, y, "ok", "sealed", count, len(sets.both.nodes))
        noise = answer.noise
        return replace(result, epsilon=noise.epsilon, delta=noise.delta) if noise else result

    async def _request(self, message: Query | Ping, expected: type[R]) -> R:
        self.number = self._link.next_number()
        if not isinstance(message, Ping):
            self._workers.expect_answer()
        reply = await self._link.request(self.number, message)
        if isinstance(reply, expected):
            return reply
        if isinstance(reply, Refusal) and reply.reason == "stopping":
            raise PeerError(f"{self._peer} is shutting down; ask again once it is back")
        if isinstance(reply, Refusal):
            raise RefusedError(self._peer, reply)
        if isinstance(reply, Linked) and not isinstance(message, Ping | DegreeQuery):
            raise _LinkedAtPeer
        raise ProtocolError(f"{reply!r} is no answer to {message!r}")
