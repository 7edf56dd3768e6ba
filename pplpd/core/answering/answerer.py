"""Answering: from a query on a peer's connection to its reply, through the guard."""

from collections import defaultdict

import msgspec
import trio
from msgspec.structs import replace

from pplpd.core.answering.guard import Guard
from pplpd.core.answering.index_sender import IndexSender
from pplpd.core.answering.leakage import links_at_risk
from pplpd.core.answering.ledger.budgets import Charge
from pplpd.core.network.channel import STALL_SECONDS, Channel
from pplpd.core.network.outbound import IDLE_SECONDS, MAX_IN_FLIGHT
from pplpd.core.network.trust_store import Peer
from pplpd.core.precomputed.indexes import OwnIndexes
from pplpd.core.precomputed.pool import PeerMasks
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.framing import MAX_MESSAGE
from pplpd.core.protocol.interface import Query, QueryFootprint
from pplpd.core.protocol.messages import (
    BudgetLeft,
    BudgetUsed,
    Goodbye,
    Hello,
    IndexRequest,
    Linked,
    Message,
    Ping,
    Refusal,
    Reply,
    Terms,
    Working,
)
from pplpd.core.protocol.registry import Responder, terms_of
from pplpd.core.snapshot import CurrentSnapshot, Observer, QueryEvent
from pplpd.model.errors import PeerError, ProtocolError, StorageError, ungrouped
from pplpd.model.rate import TokenBucket, Wakeup
from pplpd.model.text import MAX_ID_BYTES

_BUDGET_READS_PER_SECOND = 20
HEARTBEAT_SECONDS = 3
_OUT_OF_SERVICE = Refusal("graph", "its graph is out of service", retry_after=30.0)


def _checked_footprint(query: Query) -> QueryFootprint:
    footprint = query.footprint()
    if len(set(footprint.names)) < len(footprint.names):
        raise ProtocolError("a query names the same node twice")
    if any(len(name.encode()) > MAX_ID_BYTES or "\0" in name for name in footprint.names):
        raise ProtocolError("a query has an id that is too long, or holds a NUL")
    return footprint


class Answerer:
    """Computes the answers that the guard allows, for all peers."""

    def __init__(
        self,
        snapshot: CurrentSnapshot,
        indexes: OwnIndexes,
        guard: Guard,
        workers: Workers,
        observe: Observer,
    ) -> None:
        self.snapshot, self.observe = snapshot, observe
        self.indexes, self.index_sender = indexes, IndexSender(indexes, guard)
        self._guard, self._workers = guard, workers
        self._budget_reads = defaultdict[str, TokenBucket](
            lambda: TokenBucket(_BUDGET_READS_PER_SECOND, burst=_BUDGET_READS_PER_SECOND)
        )

    async def answer(self, peer: Peer, query: Query, footprint: QueryFootprint) -> Reply:
        self._workers.expect_work()
        snapshot, policy = self.snapshot(), peer.settings.answer
        if snapshot.out_of_service:
            return _OUT_OF_SERVICE
        built, offer = self.indexes.built(policy), self.indexes.offer(policy)

        async def compute() -> Reply:
            party = snapshot.party(self._workers)._replace(
                masks=PeerMasks(snapshot.masks, peer.name), index_key=built.key if built else None
            )
            responder = Responder(party, policy, query, footprint)
            lane = (peer.name, "answer", footprint.requirements.protocol, query.bulk)
            return await self._workers.run(lane, responder.reply, responder.longest)

        x, y, *_ = *footprint.names, None, None
        at_risk = links_at_risk(footprint, policy)
        charge = Charge(peer.name, footprint.kind, x, y, footprint.probes, at_risk)
        return await self._guard.answer(charge, footprint.requirements, policy, compute, offer)

    async def with_budget(self, peer: Peer, terms: Terms) -> Terms:
        """Adds what the peer has left. That follows from the ledger alone, never from the graph."""
        await self._budget_reads[peer.name].wait()
        try:
            usage, frees_in = await self._guard.ledger.usage(peer.name, peer.settings.answer)
        except StorageError:
            return terms
        left = usage.left(peer.settings.answer) | {"frees_in": frees_in}
        used = msgspec.convert(usage._asdict(), BudgetUsed)
        return replace(terms, left=msgspec.convert(left, BudgetLeft), used=used)


class InboundConnection:
    """A peer's connection to us, once it is authenticated. It serves many queries at once."""

    def __init__(
        self, channel: Channel, name: str, certificate: bytes, hello: Hello, answerer: Answerer
    ) -> None:
        self.name = name
        self.began = trio.current_time()
        self.in_flight = 0
        self.stopping = False
        self.scope = trio.CancelScope()
        self._channel, self._certificate, self._hello = channel, certificate, hello
        self._answerer, self._snapshot = answerer, answerer.snapshot
        self.told_terms = self._terms() if hello.follows_terms else None
        self._own_certificate = self._snapshot().trust_store.own.certificate
        self._asked_to_redial = False
        self._bytes_in_flight = 0
        self._one_finished = Wakeup()

    @property
    def is_idle(self) -> bool:
        return not (self.in_flight or self._channel.in_message)

    @property
    def prefixes_differ(self) -> bool:
        """To have no prefixes is to have the empty one. A version 0.1 peer does not say."""
        ours, theirs = self._snapshot().ids.prefixes, self._hello.prefixes
        return theirs is not None and set(theirs or [""]).isdisjoint(ours or [""])

    def trusted_peer(self) -> Peer | None:
        """The peer under the present configuration, if it may still use this connection."""
        peer = self._snapshot().trust_store.peers.get(self.name)
        same_ids = self._snapshot().ids.name == self._hello.ids
        return peer if peer and peer.accepts(self._certificate) and same_ids else None

    def follow_reload(self) -> None:
        # So that nothing is in flight here when the peer drops the pin of our old certificate.
        if self._snapshot().trust_store.own.certificate != self._own_certificate:
            self.ask_to_redial("it has a new certificate")
        self.tell_new_terms()

    def ask_to_redial(self, why: str) -> None:
        if not self._asked_to_redial:
            self._asked_to_redial = True
            self._channel.post(0, Goodbye(why))

    def tell_new_terms(self) -> None:
        if self.told_terms and self.trusted_peer() and self._terms() != self.told_terms:
            self.told_terms = self._terms()
            self._channel.post(0, self.told_terms)

    def _terms(self) -> Terms:
        policy = self._snapshot().trust_store.peer(self.name).settings.answer
        offer = self._answerer.indexes.offer(policy)
        return terms_of(policy, prefixes_differ=self.prefixes_differ, index=offer)

    async def run(self) -> None:
        self.tell_new_terms()  # a reload may have come during the greeting
        with self.scope, ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._channel.write_posted)
                nursery.start_soon(self._send_heartbeats)
                while True:
                    number, message, size = await self._channel.receive(self._longest_silence)
                    self.in_flight += 1
                    self._bytes_in_flight += size
                    nursery.start_soon(self._serve, number, message, size)
                    # A peer that sends without reading gets no further than this.
                    while self.in_flight >= MAX_IN_FLIGHT or self._bytes_in_flight > MAX_MESSAGE:
                        await self._one_finished.wait()

    def _longest_silence(self) -> float:
        # Twice the asker's limit, so that it hangs up first and no query is cut off.
        return STALL_SECONDS if self._channel.in_message else 2 * IDLE_SECONDS

    async def _send_heartbeats(self) -> None:
        while True:
            await trio.sleep(HEARTBEAT_SECONDS)
            if not self.is_idle:
                await self._channel.send(0, Working())

    def _peer(self) -> Peer:
        if (peer := self.trusted_peer()) is None:
            raise PeerError("its certificate has expired or is no longer pinned")
        return peer

    async def _serve(self, number: int, message: Message, size: int) -> None:
        peer = self._peer()
        if number <= 0 or not isinstance(message, Ping | IndexRequest | Query):
            raise ProtocolError(f"unexpected message {message!r}")
        sender = self._answerer.index_sender
        if isinstance(message, Ping):
            terms = sender.with_progress(peer.settings.answer, self._terms())
            if message.budget:
                terms = await self._answerer.with_budget(peer, terms)
            await self._channel.send(number, terms)
        elif self.stopping:
            await self._channel.send(number, Refusal("stopping", "it is shutting down", 1.0))
        elif isinstance(message, IndexRequest):
            async with sender.turn(self.name):  # a reload may come meanwhile
                await self._channel.send(number, await sender.piece(self._peer(), message))
        else:
            await self._answer(peer, number, message)
        self.in_flight -= 1
        self._bytes_in_flight -= size
        self._one_finished.set()

    async def _answer(self, peer: Peer, number: int, query: Query) -> None:
        footprint, started = _checked_footprint(query), trio.current_time()
        outcome, ready = "failed", None
        try:
            reply = await self._answerer.answer(peer, query, footprint)
            ready = trio.current_time()  # now, since the write may hand our core to the asker
            outcome = _outcome(reply)
            await self._channel.send(number, reply)
        finally:
            seconds = (ready or trio.current_time()) - started
            event = QueryEvent("answered", self.name, number, footprint.kind, outcome, seconds)
            self._answerer.observe(event)


def _outcome(reply: Reply) -> str:
    if isinstance(reply, Refusal):
        return "slowed" if reply.per_second else "refused"
    return "linked" if isinstance(reply, Linked) else "ok"
