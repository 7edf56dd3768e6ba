"""Asking about one pair in mode `blind`, so that nothing the peer sees or does depends on it.

Whatever is wrong with the pair, a query about nobody is sent in its place, and the pair gets its
result only after the reply. That result is final, or the peer could count by our retries the
pairs that it made us refuse.
"""

import weakref
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from pplpd.core.asking.attempt import BOTH_LINK, Attempt, without_answer
from pplpd.core.asking.index_copies import IndexCopies
from pplpd.core.asking.index_reader import IndexReader
from pplpd.core.asking.options import QueryOptions, checked_pair, protected_note, unknown_note
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.interface import CountResult, PairTests, Question, Requirements
from pplpd.core.snapshot import CurrentSnapshot, Snapshot
from pplpd.model.errors import InputError
from pplpd.model.graph import Graph
from pplpd.model.results import Result

# How long a query waits for an index. A job then shows that it is waiting.
_INDEX_SECONDS = {False: 10, True: 1}


class _Reading(NamedTuple):
    """The tests that were read for a pair, or for nobody, and from which graph of ours."""

    graph: weakref.ref[Graph]  # a job may wait for days, and must not keep an old graph alive
    pair: tuple[str, str] | None
    result: Result  # as far as it is known without the reply
    tests: PairTests


class BlindPair:
    """A pair, through all its attempts. They share one reading of the index, to give no new timing.

    `check` may raise InputError, if the pair is no longer to be asked about, or is not valid.
    `ranks_links` gives our own count even for a disclosed link, which is ranked by it.
    """

    def __init__(
        self,
        options: QueryOptions,
        x: str,
        y: str,
        check: Callable[[], None],
        *,
        ranks_links: bool = False,
    ) -> None:
        self.options, self.x, self.y = options, x, y
        self._check, self._ranks_links = check, ranks_links
        self._reading: _Reading | None = None

    async def ask(
        self, attempt: Attempt, snapshot: CurrentSnapshot, copies: IndexCopies, reader: IndexReader
    ) -> Result:
        terms = await attempt.check_terms(Requirements(BLIND))
        index = await copies.of(self.options.peer).get(terms, _INDEX_SECONDS[attempt.bulk])
        now, reading = snapshot(), self._reading
        # Even a pair that was erased since is not read again, or the peer could time that.
        if not reading or (reading.graph(), reading.tests.index_id) != (now.graph, index.id):
            pair, result = self._subject(now)
            lane = (self.options.peer, "ask", BLIND, attempt.bulk)
            tests = await reader.read(now.graph, index, pair, lane)
            reading = self._reading = _Reading(weakref.ref(now.graph), pair, result, tests)
        question = Question((), (), attempt.bulk, tests=reading.tests)
        count = await attempt.run(BLIND.count, question, Requirements(BLIND, (), index.size))
        if not reading.pair:
            return reading.result
        return self._withdrawn() or self._with_count(reading, count, now.graph)

    def _withdrawn(self) -> Result | None:
        try:
            self._check()
        except InputError as error:
            return replace(without_answer(self.x, self.y, BLIND.mode, error), final=True)
        return None

    def _subject(self, snapshot: Snapshot) -> tuple[tuple[str, str] | None, Result]:
        """The pair to read about, or None for nobody, and its result as far as we know it."""
        if withdrawn := self._withdrawn():
            return None, withdrawn
        x, y = checked_pair(snapshot.ids, self.x, self.y)  # a reload may change the scheme
        graph = snapshot.graph
        if not graph.linked(graph.find(x), graph.find(y)):
            return (x, y), Result(x, y, "ok", BLIND.mode, note=unknown_note(graph, x=x, y=y))
        return ((x, y) if self.options.linked else None), Result(x, y, "linked_locally", BLIND.mode)

    def _with_count(self, reading: _Reading, count: CountResult, graph: Graph) -> Result:
        result, tests = reading.result, reading.tests
        if tests.local is None:
            why = "in our graph, x and y together have more neighbours than that"
            return self._too_large(result, tests.size, why)
        result = replace(result, local=count.local if self._ranks_links else None)
        if count.linked and result.status == "linked_locally":
            return replace(result, note=BOTH_LINK)
        if count.linked:  # the peer knows both ids, so neither is a typo
            note = protected_note(graph, x=result.x, y=result.y)
            return replace(result, status="linked_at_peer", note=note)
        if count.incomplete:
            why = "it says that x or y has too many neighbours there for that"
            return self._too_large(result, tests.size, why)
        return replace(result, common_neighbours=count.common_neighbours, local=count.local)

    def _too_large(self, result: Result, size: int, what: str) -> Result:
        """It advises no other mode: the peer may have forged this, to have us name the pair."""
        reason = f"{self.options.peer} has blind_size = {size}, and {what}"
        return replace(result, status="refused", reason=reason, limit=BLIND.limit_key, final=True)
