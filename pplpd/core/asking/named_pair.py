"""Asking about a pair in a mode whose queries name x and y: `psi` and `sealed`.

The peer learns the two ids, the padded sizes of their neighbours in our graph, and which further
scores we want. It learns that even if it refuses. A query also shows that we do not link its pair,
unless the options send our links too; those then look like any other pair. What we send next never
depends on a count that came back.

A pair with an id that may not be named is not sent. A peer that can guess our list sees that gap.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cache, partial

import trio
from msgspec.structs import replace

from pplpd.core.answering.refusals import forbidden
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
from pplpd.core.asking.requests import LinkedAtPeerError
from pplpd.core.protocol.interface import CountingProtocol, PeerProtocol, Question, Requirements
from pplpd.core.protocol.messages import Terms
from pplpd.core.protocol.scores import SCORES, katz
from pplpd.core.protocol.sets import longest_list, padded_size, sets_of
from pplpd.core.snapshot import Snapshot
from pplpd.model.graph import Graph
from pplpd.model.results import Result
from pplpd.model.text import counted

# Up to this degree, counting common neighbours is quicker than handing that to a thread.
_MAX_INLINE_DEGREE = 2048


class NamedPair(Pair):
    queries_are_alike = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.x, self.y

    @classmethod
    def cost_of(
        cls, pages: Sequence[Page], scale: float, snapshot: Snapshot, options: QueryOptions
    ) -> CostAtPeer:
        sent = [[pair for pair in page if not any(map(snapshot.withholds, pair))] for page in pages]
        return partial(_cost, sent, scale, snapshot.graph, options)

    async def _ask_peer(self) -> Result:
        options, (x, y) = self._options, self.check()
        local = await self._local_count(x, y) if self._job and self._job.ranks_links else None
        if options.degree_scores and not self._job:  # A refused pair must not have sent its ids.
            await self._asker.guard.check(options, queries=3)
        # The degrees come first, so that asking for them cannot depend on the count.
        degrees = [await self._joint_degree(name) for name in (x, y) if options.degree_scores]
        count = partial(self._count, x, y)
        result = await self._asker.ask(options, options.mode, count, bulk=bool(self._job))
        if (common := result.common_neighbours) is None:
            return replace(result, local=local)
        scores = {name: SCORES[name](common, *degrees) for name in options.degree_scores}
        scores |= result.scores or {}
        if result.paths is not None:
            scores["katz"] = katz(common, result.paths)
        return replace(result, scores={name: scores[name] for name in options.scores} or None)

    async def _local_count(self, x: str, y: str) -> int:
        """Count the common neighbours in our graph, for ranking.

        Do it for every pair, so that timing does not reveal our links.
        """
        graph = self._asker.snapshot().graph
        nodes = graph.find(x), graph.find(y)
        if longest_list(graph, nodes) <= _MAX_INLINE_DEGREE:
            return graph.common_neighbours(*nodes)
        return await trio.to_thread.run_sync(graph.common_neighbours, *nodes)

    async def _joint_degree(self, name: str) -> int:
        async def query(attempt: Attempt) -> int:
            question = Question((name,), [attempt.snapshot.graph.find(name)])
            protocol, requirements = await self._choose_protocol(attempt, question)
            assert protocol.degree
            return await attempt.run(protocol.degree, question, requirements, self.check)

        ask = partial(self._asker.ask, self._options, "degree", query, bulk=bool(self._job))
        return await (self._job.degrees(name, ask) if self._job else ask())

    async def _count(self, x: str, y: str, attempt: Attempt) -> Result:
        options, graph = self._options, attempt.snapshot.graph
        nodes, weighted = (graph.find(x), graph.find(y)), bool(options.weighted_scores)
        question = Question((x, y), nodes, weighted, options.needs_paths)
        protocol, requirements = await self._choose_protocol(attempt, question)
        linked = graph.linked(*nodes)
        result = Result(
            x, y, "linked_locally" if linked else "ok", protocol.mode, suite=protocol.suite
        )
        try:
            count = await attempt.run(protocol.count, question, requirements, self.check)
        except LinkedAtPeerError:
            if linked:
                return replace(result, note=BOTH_LINK if options.linked else None)
            # The peer knows both ids, so neither is a typo.
            return replace(result, status="linked_at_peer", note=protected_note(graph, x=x, y=y))
        if linked and not options.linked:
            return result
        return replace(
            result,
            common_neighbours=count.common_neighbours,
            local=count.local,
            terms=count.parts._asdict() if count.parts else None,
            scores=count.scores,
            paths=count.paths,
            epsilon=count.epsilon,
            delta=count.delta,
            note=unknown_note(graph, x=x, y=y),
        )

    async def _choose_protocol(
        self, attempt: Attempt, question: Question
    ) -> tuple[CountingProtocol, Requirements]:
        options, snapshot = self._options, attempt.snapshot
        protocol = options.protocol(snapshot, attempt.connection.terms)
        assert isinstance(protocol, CountingProtocol)
        longest = longest_list(snapshot.graph, question.nodes)
        requirements = Requirements(protocol, options.required_flags, longest)
        # An older peer would charge for a query that wants paths, and leave them out.
        if protocol.profile.checks_terms_first or options.needs_paths:
            await attempt.check_terms(requirements)
        return protocol, requirements


def _cost(
    pages: Sequence[Page],
    scale: float,
    graph: Graph,
    options: QueryOptions,
    peer: str,
    protocol: PeerProtocol,
    terms: Terms | None,
) -> Cost:
    find = cache(graph.find)
    sums, longest, most_probes = Counter[str](), 0, 0
    uses, pages_with = Counter[str](), Counter[str]()
    for page in pages:
        named: list[str] = []
        for pair in page:
            nodes = find(pair[0]), find(pair[1])
            if not options.asks_about_links and graph.linked(*nodes):
                continue
            sets = sets_of(graph, *nodes)
            probes, sizes = protocol.profile.probes(sets), sets.padded_degrees()
            longest, most_probes = max(longest, *sizes), max(most_probes, probes)
            if terms and (max(sizes) > protocol.limit(terms) or probes > terms.probes):
                sums["too_large"] += 1
                continue
            sums.update(pairs=1, probes=probes, neighbours=sum(sizes))
            named += pair
        uses.update(named)
        pages_with.update(set(named))

    totals = Counter({key: round(scale * value) for key, value in sums.items()})
    for name, count in uses.items():
        # A node seen in several sampled pages probably recurs, so scale its count. One seen in a
        # single page stands for others like it, so scale the number of such nodes.
        repeats, alike = (scale, 1.0) if pages_with[name] > 1 else (1.0, scale)
        queries = round(repeats * count) + bool(options.degree_scores)
        totals["pairs_per_node"] = max(totals["pairs_per_node"], queries)
        if options.degree_scores and protocol.profile.degree_probes:
            degree = len(graph.neighbours(find(name)))
            totals["pairs"] += round(alike)
            totals["probes"] += round(alike * protocol.profile.degree_probes(degree))
            totals["neighbours"] += round(alike * padded_size(degree))

    warnings = []
    if terms and totals["too_large"]:
        refusal = forbidden(Requirements(protocol, (), longest), terms)
        why = refusal.detail if refusal else f"one takes {most_probes:,} of probes = {terms.probes}"
        refused = counted(totals["too_large"], "pair")
        warnings.append(f"{peer} will refuse {refused} for their size: {why}")
    return Cost(**totals, warnings=warnings)
