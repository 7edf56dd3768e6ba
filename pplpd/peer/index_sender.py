"""Handing our index to the peers that may ask in mode `blind`."""

import time
from collections import defaultdict

import structlog
import trio
from msgspec.structs import replace

from pplpd.config.peers import Policy
from pplpd.errors import ProtocolError
from pplpd.identity.trust_store import Peer
from pplpd.policy.guard import Guard
from pplpd.precomputed.indexes import OwnIndexes
from pplpd.protocol.blind import BLIND
from pplpd.protocol.interface import Requirements
from pplpd.protocol.messages import PIECE_SIZE, IndexPiece, IndexRequest, Refusal, Terms
from pplpd.protocol.registry import forbidden, terms_of
from pplpd.rate import TokenBucket

log = structlog.get_logger()

_PIECES_PER_SECOND = 100


class IndexSender:
    """An index costs no budget, but a peer that can never ask again gets none."""

    def __init__(self, indexes: OwnIndexes, guard: Guard) -> None:
        self._indexes, self._guard = indexes, guard
        self._granted: dict[str, tuple[str, Policy]] = {}  # the last index that each peer began
        self._rates = defaultdict[str, TokenBucket](lambda: TokenBucket(_PIECES_PER_SECOND, 1))
        # A peer has one piece on its way at a time, whatever it asks for.
        self.turns = defaultdict[str, trio.Lock](trio.Lock)

    def with_progress(self, policy: Policy, terms: Terms) -> Terms:
        own = self._indexes.under(policy)
        return replace(terms, index_progress=own.progress) if own and not own.built else terms

    async def piece(self, peer: Peer, request: IndexRequest) -> IndexPiece | Refusal:
        await self._rates[peer.name].wait()
        policy = peer.settings.answer
        built = self._indexes.built(policy)
        terms = terms_of(policy, index=self._indexes.offer(policy))
        if refusal := forbidden(Requirements(BLIND, index_id=request.index), terms):
            return refusal
        assert built
        if request.offset >= len(built.index.data):
            raise ProtocolError("a request for a piece starts beyond the end of the index")
        grant = request.index, policy
        if self._granted.get(peer.name) != grant or time.time() >= policy.ends:
            if refusal := await self._guard.ended(peer.name, policy):
                return refusal
            self._granted[peer.name] = grant
            log.info("index.sending", peer=peer.name, bytes=len(built.index.data))
        return IndexPiece(bytes(built.index.data[request.offset : request.offset + PIECE_SIZE]))
