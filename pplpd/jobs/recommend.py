"""Recommendations: whom to ask about, what that costs and shows, and the ranking at the end."""

import heapq
import secrets
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from pplpd.errors import BadPairError, InputError
from pplpd.graph.store import Graph
from pplpd.jobs.store import JobStore, Origin, StoredJob
from pplpd.peer.options import QueryOptions, unknown_note
from pplpd.peer.snapshot import Snapshot
from pplpd.results import Forecast, Plan, Result
from pplpd.text import counted

# x is in every pair, so this must stay under the default `pairs_per_node`.
SHORTLIST = 200

_random = secrets.SystemRandom()


class Proposal(NamedTuple):
    """The pairs that a recommendation would ask about, and what they show the peer."""

    pairs: list[tuple[str, str]]  # in random order
    origins: list[Origin]
    leak: str
    note: str | None

    def plan(self, job: int | None, forecast: Forecast) -> Plan:
        decoys = self.origins.count(Origin.DECOY)
        return Plan(
            job=job,
            candidates=len(self.pairs) - decoys,
            decoys=decoys,
            pairs=forecast.cost["pairs"],
            probes=forecast.cost["probes"],
            leak=self.leak,
            note=self.note,
            forecast=forecast,
        )


def propose(
    snapshot: Snapshot,
    options: QueryOptions,
    x: str,
    given: Sequence[str] | None,
    size: int,
    decoys: int,
) -> Proposal:
    graph, x = snapshot.graph, snapshot.ids.normalise(x)
    node = graph.find(x)
    if given is None:
        near, far = shortlist(graph, node, size)
        candidates = [graph.name(other) for other in near + far]
        leak = (
            f"{options.peer} sees x and the shortlist: {counted(len(near), 'node')} two hops from "
            f"x in our graph and {len(far):,} of our best connected, none of them linked to x"
        )
    else:
        candidates = _normalised(snapshot, x, given)
        leak = f"{options.peer} sees x and all {len(candidates):,} candidates, linked to x or not"
    if not candidates:
        raise InputError(
            "there is no candidate but x and its neighbours; give some in --candidates"
        )
    extra = _decoys(graph, {x, *candidates}, decoys)
    origins = dict.fromkeys(candidates, Origin.SHORTLIST if given is None else Origin.GIVEN)
    origins |= dict.fromkeys(extra, Origin.DECOY)
    others = list(origins)
    _random.shuffle(others)

    leak += f", shuffled with {len(extra):,} decoys." if extra else ", in random order."
    pairs = [(x, other) for other in others]
    return Proposal(pairs, [origins[other] for other in others], leak, unknown_note(x=node))


def shortlist(graph: Graph, x: int | None, size: int) -> tuple[list[int], list[int]]:
    """The nodes that share most neighbours with x, then the best connected of the rest."""
    shared = np.zeros(graph.nodes, np.int64)
    for neighbour in graph.neighbours(x).tolist():
        shared[graph.neighbours(neighbour)] += 1
    degrees = graph.degrees()
    merit = shared * (degrees.max(initial=0) + 1) + degrees
    if x is not None:
        merit[x] = merit[graph.neighbours(x)] = -1
    best = [node for node in np.argsort(-merit, kind="stable")[:size].tolist() if merit[node] >= 0]
    return [node for node in best if shared[node]], [node for node in best if not shared[node]]


def _normalised(snapshot: Snapshot, x: str, given: Sequence[str]) -> list[str]:
    names = []
    for index, name in enumerate(given):
        try:
            names.append(snapshot.ids.normalise(name))
        except InputError as error:
            raise BadPairError(str(error), index) from None
    return [name for name in dict.fromkeys(names) if name != x]


def _decoys(graph: Graph, taken: set[str], count: int) -> list[str]:
    drawn = (
        _random.sample(range(graph.nodes), min(graph.nodes, count + len(taken))) if count else []
    )
    return [name for name in map(graph.name, drawn) if name not in taken][:count]


async def ranking(store: JobStore, job: StoredJob) -> list[Result]:
    """Disclosed links first, then by the first score asked for, then by count, then by id."""
    if job.top is None:
        raise InputError(f"job {job.id} is no recommendation, so it has no ranking")
    first_score = next(iter(job.options.scores), "")

    def order(result: Result) -> tuple[bool, float, int, str]:
        score = (result.scores or {}).get(first_score, 0)
        return result.status != "linked_at_peer", -score, -(result.common_neighbours or 0), result.y

    best: list[Result] = []
    start = 0
    while page := await store.page(job.id, start):
        results = (
            msgspec.json.decode(pair.result, type=Result)
            for pair in page
            if pair.result and pair.origin != Origin.DECOY
        )
        best += [result for result in results if result.status in ("ok", "linked_at_peer")]
        best, start = heapq.nsmallest(job.top, best, key=order), page[-1].position + 1
    return best
