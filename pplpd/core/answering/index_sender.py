"""Handing our index to the peers that may ask in mode `blind`."""

import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

import structlog
import trio
from msgspec.structs import replace

from pplpd.core.answering.guard import Guard
from pplpd.core.network.trust_store import Peer
from pplpd.core.policy import Policy
from pplpd.core.precomputed.indexes import OwnIndexes
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.interface import Requirements
from pplpd.core.protocol.messages import PIECE_SIZE, IndexPiece, IndexRequest, Refusal, Terms
from pplpd.core.protocol.registry import forbidden, terms_of
from pplpd.model.errors import ProtocolError
from pplpd.model.rate import TokenBucket
from pplpd.model.text import DAY

log = structlog.get_logger()

_PIECES_PER_SECOND = 100
_TRANSFERS_PER_DAY = 32  # of one index, which is enough for a peer with many replicas


class _Grant(NamedTuple):
    index_id: str
    policy: Policy
    pieces: TokenBucket


class IndexSender:
    """An index costs no budget, but a peer that can never ask again gets none."""

    def __init__(self, indexes: OwnIndexes, guard: Guard) -> None:
        self._indexes, self._guard = indexes, guard
        self._grants: dict[str, _Grant] = {}  # for the last index that each peer began
        self._rates = defaultdict[str, TokenBucket](lambda: TokenBucket(_PIECES_PER_SECOND, 1))
        self._turns = defaultdict[str, trio.Lock](trio.Lock)

    def with_progress(self, policy: Policy, terms: Terms) -> Terms:
        own = self._indexes.under(policy)
        if not own or own.built:
            return terms
        return replace(terms, index_progress=own.progress, index_failed=bool(own.error) or None)

    @asynccontextmanager
    async def turn(self, peer: str) -> AsyncIterator[None]:
        """Around sending a piece, so that a peer has one on its way at a time, at a fixed rate."""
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
