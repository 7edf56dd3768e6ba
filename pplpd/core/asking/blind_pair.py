"""Asking about a pair in mode `blind`, so that nothing the peer sees or does depends on the pair.

The peer learns only that we ask, and when. Whatever is wrong with the pair, a query about nobody
is sent in its place, and the pair gets its result only after the reply. That result is final.
Otherwise the peer could count, by our retries, the pairs that it made us refuse.

Two kinds of pair never get this far, and so leave gaps: one that we link, unless the options send
those too, and a single query about a protected id. In a job, every pair of a node that has opted
out or been erased becomes a query about nobody. Unless the options send our links anyway, the
number of queries then rises by that node's links in the list.
"""

import weakref
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from pplpd.core.asking.asker import Attempt
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import (
    BOTH_LINK,
    Cost,
    CostAtPeer,
    Page,
    Pair,
    protected_note,
    unknown_note,
)
from pplpd.core.policy import BLIND_SIZES, PeerSettings, Policy
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.interface import (
    CountResult,
    PairTests,
    PeerProtocol,
    Question,
    Requirements,
)
from pplpd.core.protocol.messages import Terms
from pplpd.core.protocol.sets import sets_of
from pplpd.core.snapshot import Snapshot
from pplpd.model.errors import InputError
from pplpd.model.graph import Graph
from pplpd.model.results import Result
from pplpd.model.text import counted

# How long a single query waits for an index, and how long a job does before it shows that it waits.
_QUERY_INDEX_SECONDS, _JOB_INDEX_SECONDS = 10, 1


class _Reading(NamedTuple):
    """The tests that were read from an index for a pair, or for nobody."""

    graph: weakref.ref[Graph]  # a job may wait for days, and must not keep an old graph alive
    pair: tuple[str, str] | None
    result: Result  # as far as it is known without the reply
    tests: PairTests


class BlindPair(Pair):
    queries_are_alike = True
    # Attempts share one reading, so that a retry gives the peer no new timing. Only a new graph or
    # a new index needs another, and `indexes_per_day` limits how often the peer can force that.
    _reading: _Reading | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return ()

    @classmethod
    def cost_of(
        cls, pages: Sequence[Page], scale: float, snapshot: Snapshot, options: QueryOptions
    ) -> CostAtPeer:
        """Do all the work on the pairs now, or a peer could choose its terms and time that work."""
        graph, find, neighbours = snapshot.graph, cache(snapshot.graph.find), []
        for x, y in chain(*pages):
            nodes = find(x), find(y)
            if options.linked or not graph.linked(*nodes):
                neighbours.append(sum(len(subset.nodes) for subset in sets_of(graph, *nodes)[:3]))
            elif options.cover:
                neighbours.append(0)
        pairs, sizes = round(scale * len(neighbours)), np.array(neighbours)
        over = {size: round(scale * int(np.count_nonzero(sizes > size))) for size in BLIND_SIZES}

        def at_peer(peer: str, _: PeerProtocol, terms: Terms | None) -> Cost:
            size = BLIND.limit(terms) if terms else 0
            size, warnings = size if size in over else Policy().blind_size, []
            if terms and over[size]:
                warnings.append(
                    f"{counted(over[size], 'pair')} will be refused, and still be charged: x and y "
                    f"have more neighbours in our graph than the blind_size = {size} of {peer}"
                )
            if terms and not terms.index:
                warnings.append(f"the job must first wait for {peer} to build its index")
            return Cost(pairs, neighbours=pairs * size, too_large=over[size], warnings=warnings)

        return at_peer

    @classmethod
    def most_neighbours(cls, settings: PeerSettings) -> int:
        """Return our own `blind_size`, since a larger pair would be refused and still be charged.

        A peer that could set this size could steer our choice of pairs.
        """
        return settings.answer.blind_size

    async def _ask_peer(self) -> Result:
        return await self._asker.ask(self._options, BLIND.mode, self._count, bulk=bool(self._job))

    async def _count(self, attempt: Attempt) -> Result:
        asker, peer = self._asker, self._options.peer
        terms = await attempt.check_terms(Requirements(BLIND))
        seconds = _JOB_INDEX_SECONDS if self._job else _QUERY_INDEX_SECONDS
        index = await asker.indexes.of(peer).get(terms, seconds)
        graph, reading = asker.snapshot().graph, self._reading
        # Even a pair that was erased since is not read again, or the peer could time that.
        if not reading or (reading.graph(), reading.tests.index_id) != (graph, index.id):
            pair, result = self._pair_to_read(graph)
            lane = (peer, "ask", BLIND, attempt.bulk)
            tests = await asker.index_reader.read(graph, index, pair, lane)
            reading = self._reading = _Reading(weakref.ref(graph), pair, result, tests)
        question = Question((), (), tests=reading.tests)
        count = await attempt.run(BLIND.count, question, Requirements(BLIND, (), index.size))
        if not reading.pair:
            return reading.result
        try:
            self.check()
        except InputError as error:
            return replace(self.unanswered(error), final=True)
        return self._with_count(reading, count, graph)

    def _pair_to_read(self, graph: Graph) -> tuple[tuple[str, str] | None, Result]:
        """Return the pair, or None for nobody, and its result as far as we know it."""
        try:
            x, y = self.check()
        except InputError as error:
            return None, replace(self.unanswered(error), final=True)
        if not graph.linked(graph.find(x), graph.find(y)):
            return (x, y), Result(x, y, "ok", BLIND.mode, note=unknown_note(graph, x=x, y=y))
        return (x, y) if self._options.linked else None, Result(x, y, "linked_locally", BLIND.mode)

    def _with_count(self, reading: _Reading, count: CountResult, graph: Graph) -> Result:
        result, tests = reading.result, reading.tests
        if tests.local is None:
            why = "in our graph, x and y together have more neighbours than that"
            return self._too_large(result, tests.size, why)
        result = replace(result, local=count.local if self._job and self._job.ranks_links else None)
        if count.linked and result.status == "linked_locally":
            return replace(result, note=BOTH_LINK)
        if count.linked:  # the peer knows both ids, so neither is a typo
            note = protected_note(graph, x=result.x, y=result.y)
            return replace(result, status="linked_at_peer", note=note)
        if count.incomplete:
            why = "it says that x or y has too many neighbours there for that"
            return self._too_large(result, tests.size, why)
        return replace(result, common_neighbours=count.common_neighbours, local=count.local)

    def _too_large(self, result: Result, size: int, why: str) -> Result:
        """Refuse the pair for good, and advise no other mode: the peer may have forged this."""
        reason = f"{self._options.peer} has blind_size = {size}, and {why}"
        return replace(result, status="refused", reason=reason, limit=BLIND.limit_key, final=True)
