"""Asking about one pair in mode `blind`, so that nothing the peer sees or does depends on it.

Whatever is wrong with the pair, a query about nobody is sent in its place, and the pair gets its
result only after the reply. That result is final, since a retry would show which replies we
disliked.
"""

import weakref
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from pplpd.errors import InputError
from pplpd.graph.store import Graph
from pplpd.peer.attempt import BOTH_LINK, Attempt
from pplpd.peer.index_copies import IndexCopies
from pplpd.peer.index_reader import IndexReader
from pplpd.peer.options import QueryOptions, checked_pair, unknown_note
from pplpd.peer.snapshot import CurrentSnapshot, Snapshot
from pplpd.protocol.blind import BLIND
from pplpd.protocol.interface import CountResult, PairTests, Question, Requirements
from pplpd.results import Result

# How long a query waits for an index. A job then shows that it is waiting.
_INDEX_SECONDS = {False: 10, True: 1}


class _Reading(NamedTuple):
    """What was read for a pair, and what our own graph says of it."""

    graph: weakref.ref[Graph]  # a job may wait for days, and must not keep an old graph alive
    tests: PairTests
    result: Result  # as far as it is known without the reply


class BlindPair:
    """A pair, through all its attempts. They share one reading of the index, to give no new timing.

    `check` may raise InputError, if the pair is no longer to be asked about.
    """

    def __init__(
        self, options: QueryOptions, x: str, y: str, check: Callable[[], None] = lambda: None
    ) -> None:
        self.options, self.x, self.y = options, x, y
        self._check = check
        self._reading: _Reading | None = None

    async def ask(
        self, attempt: Attempt, snapshot: CurrentSnapshot, copies: IndexCopies, reader: IndexReader
    ) -> Result:
        terms = await attempt.check_terms(Requirements(BLIND))
        index = await copies.of(self.options.peer).get(terms, _INDEX_SECONDS[attempt.bulk])
        reading, now = self._reading, snapshot()
        if not (reading and reading.tests.index_id == index.id and reading.graph() is now.graph):
            pair, result = self._subject(now)
            lane = (self.options.peer, "ask", BLIND, attempt.bulk)
            tests = await reader.read(now.graph, index, pair, lane)
            if pair and tests.local is None:
                why = "x and y have more neighbours in our graph"
                result = self._too_large(result, index.size, why)
            reading = self._reading = _Reading(weakref.ref(now.graph), tests, result)
        question = Question((), (), attempt.bulk, tests=reading.tests)
        count = await attempt.run(BLIND.count, question, Requirements(BLIND, (), index.size))
        return self._result(reading, count)

    def _subject(self, snapshot: Snapshot) -> tuple[tuple[str, str] | None, Result]:
        """The pair to read about, or None for nobody."""
        try:
            self._check()
            x, y = checked_pair(snapshot.ids, self.x, self.y)  # a reload may change the scheme
        except InputError as error:
            return None, Result(self.x, self.y, "failed", BLIND.mode, reason=str(error), final=True)
        node_x, node_y = snapshot.graph.find(x), snapshot.graph.find(y)
        if snapshot.graph.linked(node_x, node_y):
            return (x, y) if self.options.linked else None, Result(
                x, y, "linked_locally", BLIND.mode
            )
        return (x, y), Result(x, y, "ok", BLIND.mode, note=unknown_note(x=node_x, y=node_y))

    def _result(self, reading: _Reading, count: CountResult) -> Result:
        if reading.tests.local is None:
            return reading.result
        result = replace(reading.result, local=count.local)
        if count.linked and result.status == "linked_locally":
            return replace(result, note=BOTH_LINK)
        if count.linked:  # the peer knows both ids, so neither is a typo
            return replace(result, status="linked_at_peer", note=None)
        if count.incomplete:
            what = "it says that x or y has too many neighbours there"
            return self._too_large(result, reading.tests.size, what)
        return replace(result, common_neighbours=count.common_neighbours)

    def _too_large(self, result: Result, size: int, what: str) -> Result:
        """It advises no other mode: the peer may have forged this, to have us name the pair."""
        reason = f"the pair does not fit the blind_size = {size} of {self.options.peer}: {what}"
        return replace(result, status="refused", reason=reason, limit=BLIND.limit_key, final=True)
