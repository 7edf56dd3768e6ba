"""Every reply that a peer can get from us, to each of its three requests.

- A *ping* gets the terms of its policy, what it has used of its budgets, and the state of our
  index. It is free.
- A request for a piece of our *index* gets that ciphertext, if the policy allows mode `blind`.
  It is free too.
- A *query* passes the guard, and is charged. It then gets `linked` if we link its pair and the
  policy discloses that, a refusal if a node has too many neighbours, or the protocol's answer.
  `suggester.py` answers the queries of mode `suggest`.

A query is refused free of charge if it breaks the policy or a budget, if our ledger cannot be
written, or if we are shutting down. A refusal for `graph` shows that we restarted on a graph that
had lost many links. A peer whose policy has expired can still ping, and so watch our index and our
load, until we remove it.
"""

import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

import msgspec
import structlog
import trio
from msgspec.structs import replace

from pplpd.core.answering.bits import bits_of_query
from pplpd.core.answering.guard import Disclosure, Guard
from pplpd.core.answering.leakage import links_at_risk
from pplpd.core.answering.refusals import forbidden, too_many_neighbours
from pplpd.core.answering.suggester import Suggester
from pplpd.core.answering.terms import terms_of
from pplpd.core.ledger.budgets import Charge
from pplpd.core.network.trust_store import Peer
from pplpd.core.policy import Policy
from pplpd.core.precomputed.indexes import OwnIndexes
from pplpd.core.precomputed.pool import PeerMasks
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.id_check import ID_CHECK
from pplpd.core.protocol.interface import (
    CountingProtocol,
    LocalParty,
    Query,
    QueryFootprint,
    Requirements,
)
from pplpd.core.protocol.messages import (
    PIECE_SIZE,
    BudgetLeft,
    BudgetUsed,
    IndexPiece,
    IndexRequest,
    Linked,
    Ping,
    Refusal,
    Reply,
    Terms,
)
from pplpd.core.protocol.sets import longest_list
from pplpd.core.protocol.suggest import NamesQuery, RowsQuery
from pplpd.core.snapshot import CurrentSnapshot, Observer
from pplpd.model.errors import ProtocolError, StorageError
from pplpd.model.rate import TokenBucket
from pplpd.model.results import Suggestion
from pplpd.model.text import DAY

log = structlog.get_logger()

_BUDGET_READS_PER_SECOND = 20
_PIECES_PER_SECOND = 100
_TRANSFERS_PER_DAY = 32  # of one index, which is enough for a peer with many replicas
_OUT_OF_SERVICE = Refusal("graph", "its graph is out of service", retry_after=30.0)


class Answerer:
    """Makes the replies, for all peers."""

    def __init__(
        self,
        snapshot: CurrentSnapshot,
        indexes: OwnIndexes,
        guard: Guard,
        workers: Workers,
        observe: Observer,
    ) -> None:
        self.snapshot, self.observe = snapshot, observe
        self.index_sender = IndexSender(indexes, guard)
        self._suggester = Suggester(guard.ledger, workers)
        self._indexes, self._guard, self._workers = indexes, guard, workers
        self._budget_reads = defaultdict[str, TokenBucket](
            lambda: TokenBucket(_BUDGET_READS_PER_SECOND, burst=_BUDGET_READS_PER_SECOND)
        )

    def terms(self, policy: Policy, *, prefixes_differ: bool) -> Terms:
        return terms_of(policy, prefixes_differ=prefixes_differ, index=self._indexes.offer(policy))

    async def answer_ping(self, peer: Peer, ping: Ping, terms: Terms) -> Terms:
        """Add the progress of our index to the terms, and the peer's budgets if it asks."""
        policy = peer.settings.answer
        if (index := self._indexes.under(policy)) and not index.built:
            failed = bool(index.error) or None
            terms = replace(terms, index_progress=index.progress, index_failed=failed)
        if not ping.budget:
            return terms
        await self._budget_reads[peer.name].wait()
        try:
            usage, frees_in = await self._guard.ledger.usage(peer.name, policy)
        except StorageError:
            return terms
        left = msgspec.convert(usage.left(policy) | {"frees_in": frees_in}, BudgetLeft)
        return replace(terms, left=left, used=msgspec.convert(usage._asdict(), BudgetUsed))

    async def answer_query(self, peer: Peer, query: Query, footprint: QueryFootprint) -> Reply:
        snapshot, policy = self.snapshot(), peer.settings.answer
        if snapshot.out_of_service:
            return _OUT_OF_SERVICE
        built, offer = self._indexes.built(policy), self._indexes.offer(policy)

        async def compute(charged: int) -> Disclosure:
            party = snapshot.party(self._workers)._replace(
                masks=PeerMasks(snapshot.masks, peer.name), index_key=built.key if built else None
            )
            if isinstance(query, NamesQuery):
                return await self._suggester.names(party, peer.name, query)
            if isinstance(query, RowsQuery):
                paid_for = footprint.names[:charged]
                return await self._suggester.rows(party, peer.name, policy, paid_for)
            responder = Responder(party, policy, query, footprint)
            lane = (peer.name, "answer", footprint.requirements.protocol, query.bulk)
            return Disclosure.of(await self._workers.run(lane, responder.reply, responder.longest))

        kind, names, probes, requirements, is_batch = footprint
        at_risk, bits = links_at_risk(footprint, policy), bits_of_query(footprint, policy)
        ends = (*names, None, None)
        pairs = [(x, None) for x in names] if is_batch else [(ends[0], ends[1])]
        charges = [Charge(peer.name, kind, x, y, probes, at_risk, bits) for x, y in pairs]
        return await self._guard.answer(charges, requirements, policy, compute, offer)

    async def preview_rows(self, names: Sequence[str], length: int) -> list[Suggestion]:
        """Return the rows of mode `suggest` for our operator, with their real ids."""
        return await self._suggester.preview(self.snapshot().party(self._workers), names, length)


class Responder:
    """Computes the reply to one query that has been charged. Only this reply depends on our graph.

    Making a Responder takes masks, and so happens on the event loop. `reply` may run on any thread.
    """

    def __init__(
        self, party: LocalParty, policy: Policy, query: Query, footprint: QueryFootprint
    ) -> None:
        protocol, graph = footprint.requirements.protocol, party.graph
        nodes = [graph.find(name) for name in footprint.names]
        limit = protocol.limit(policy) if protocol else 0
        self._query, self._discloses_links = query, policy.direct_links == "disclose"

        self._in_place_of_answer: Reply | None = None
        if self._discloses_links and len(nodes) == 2 and graph.linked(*nodes):
            self._in_place_of_answer = Linked()
        elif protocol and longest_list(graph, nodes) > limit:
            self._in_place_of_answer = too_many_neighbours(protocol, policy)
        if self._in_place_of_answer:  # the role only validates, so it must take no node's mask
            nodes = [None] * len(nodes)
        # This length decides how the work is queued, which the peer can time. So it is the one
        # that the reply shows anyway, and under noise that is the limit.
        shown = limit if policy.epsilon else longest_list(graph, nodes)
        self.longest = max(footprint.requirements.longest, shown)
        round_trips = protocol.round_trips if isinstance(protocol, CountingProtocol) else [ID_CHECK]
        [round_trip] = (each for each in round_trips if isinstance(query, each.query))
        self._role = round_trip.answerer(party, nodes, policy)

    def reply(self) -> Reply:
        # Validation comes first, or a malformed query could test for a link by its error.
        self._role.receive(self._query)
        reply = self._in_place_of_answer or self._role.answer()
        return reply if self._discloses_links else reply.without_direct_link()


class _Grant(NamedTuple):
    """The pieces of one index that a peer may still fetch, under one policy."""

    index_id: str
    policy: Policy
    pieces: TokenBucket


class IndexSender:
    """Hands out our index, free of charge. A peer that can never ask again gets no new one."""

    def __init__(self, indexes: OwnIndexes, guard: Guard) -> None:
        self._indexes, self._guard = indexes, guard
        self._grants: dict[str, _Grant] = {}  # by peer
        self._rates = defaultdict[str, TokenBucket](lambda: TokenBucket(_PIECES_PER_SECOND, 1))
        self._turns = defaultdict[str, trio.Lock](trio.Lock)

    @asynccontextmanager
    async def turn(self, peer: str) -> AsyncIterator[None]:
        """Wait until the peer may have a piece. It gets one at a time, at a fixed rate."""
        async with self._turns[peer]:
            await self._rates[peer].wait()
            yield

    async def piece(self, peer: Peer, request: IndexRequest) -> IndexPiece | Refusal:
        policy = peer.settings.answer
        built = self._indexes.built(policy)
        terms = terms_of(policy, index=self._indexes.offer(policy))
        if refusal := forbidden(Requirements(BLIND, index_id=request.index), terms):
            return refusal
        assert built
        data, grant = built.index.data, self._grants.get(peer.name)
        if request.offset >= len(data):
            raise ProtocolError("a request for a piece starts beyond the end of the index")
        if not grant or grant[:2] != (request.index, policy) or time.time() >= policy.ends:
            if refusal := await self._guard.lasting_refusal(peer.name, policy):
                return refusal
            pieces = _TRANSFERS_PER_DAY * math.ceil(len(data) / PIECE_SIZE)
            grant = _Grant(request.index, policy, TokenBucket(pieces / DAY, pieces))
            self._grants[peer.name] = grant
            log.info("index.sending", peer=peer.name, bytes=len(data))
        if wait := grant.pieces.take():
            return Refusal("transfers", f"it sends an index {_TRANSFERS_PER_DAY} times a day", wait)
        return IndexPiece(bytes(data[request.offset : request.offset + PIECE_SIZE]))
