"""Answering: from a query to a reply, by way of the guard."""

from collections import defaultdict

import msgspec
import trio
from msgspec.structs import replace

from pplpd.errors import ProtocolError, StorageError
from pplpd.guard.guard import Guard, Request
from pplpd.guard.ledger import Charge
from pplpd.identity.directory import Peer
from pplpd.peer.steps import run_step, side_of
from pplpd.peer.view import View
from pplpd.protocol.messages import Left, Query, Reply, Terms
from pplpd.protocol.ways import answerable
from pplpd.rate import TokenBucket
from pplpd.text import MAX_ID_BYTES
from pplpd.workers import Workers

_BUDGET_READS_PER_SECOND = 20


def describe(peer: str, query: Query) -> Request:
    """What a query costs, from its form alone. Raises ProtocolError if the form is wrong."""
    kind, nodes, probes, demand = answerable(query).price(query)
    if len(set(nodes)) < len(nodes):
        raise ProtocolError("a query names the same node twice")
    if any(len(name.encode()) > MAX_ID_BYTES or "\0" in name for name in nodes):
        raise ProtocolError("a query has an id that is too long, or holds a NUL")
    x, y, *_ = *nodes, None, None
    return Request(Charge(peer, kind, x, y, probes), demand)


class Answerer:
    def __init__(self, guard: Guard, workers: Workers) -> None:
        self._guard = guard
        self._workers = workers
        self._budget_reads = defaultdict[str, TokenBucket](
            lambda: TokenBucket(_BUDGET_READS_PER_SECOND, burst=_BUDGET_READS_PER_SECOND)
        )

    async def answer(self, view: View, peer: Peer, request: Request, query: Query) -> Reply:
        self._workers.expect_work()
        way, policy = answerable(query), peer.settings.answer

        async def compute() -> Reply:
            step = way.answer(side_of(view, self._workers), policy, query)
            return await run_step(self._workers, (peer.name, "answer", way.name, query.bulk), step)

        return await self._guard.answer(request, policy, compute)

    async def with_budget(self, peer: Peer, terms: Terms) -> Terms:
        """Adds what the peer has left. That follows from the ledger alone, never from the graph."""
        while wait := self._budget_reads[peer.name].take():  # noqa: ASYNC110 (a rate, no event)
            await trio.sleep(wait)
        try:
            usage, frees_in = await self._guard.ledger.usage(peer.name, peer.settings.answer)
        except StorageError:
            return terms
        left = usage.left(peer.settings.answer) | {"frees_in": frees_in}
        return replace(terms, left=msgspec.convert(left, Left))
