"""What a job's pairs would be charged at the peer, worked out from our own graph."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.core.asking.options import QueryOptions
from pplpd.core.policy import BLIND_SIZES
from pplpd.core.protocol.interface import CountingProtocol
from pplpd.core.protocol.messages import Terms
from pplpd.core.protocol.sets import padded_size, sets_of
from pplpd.jobs.job_store import PAGE
from pplpd.model.graph import Graph

Page = Sequence[tuple[str, str]]

MAX_PAIRS_SEEN = 50_000


class NodeCosts(NamedTuple):
    """For each node of a recommendation, in order."""

    queries: NDArray[np.int64]  # that the job has spent by the time it is finished
    own: NDArray[np.int64]  # the queries that it needs, which all name it


class JobSample(NamedTuple):
    """All of a job's pairs, or pages that are spread evenly over a long one."""

    pages: Sequence[Page]
    pairs: int
    nodes: NodeCosts | None = None

    @property
    def scale(self) -> float:
        return self.pairs / max(1, sum(map(len, self.pages)))


def sampled_pages(pairs: int) -> range:
    """Where each page starts."""
    return range(0, pairs, PAGE * math.ceil(max(1, pairs) / MAX_PAIRS_SEEN))


class Cost(NamedTuple):
    """What some pairs would be charged at the peer. It follows from our own graph alone."""

    pairs: int = 0  # the queries sent, those for a degree included
    pairs_per_node: int = 0  # of the busiest node
    probes: int = 0
    neighbours: int = 0  # in all our padded lists, which is what takes the time
    unknown: int = 0  # pairs that name an id which our graph lacks
    too_large: int = 0  # pairs that the terms can never let through
    longest: int = 0  # of our padded lists
    most_probes: int = 0  # the most probes of one pair


def cost_of(
    pages: Sequence[Page],
    scale: float,
    graph: Graph,
    options: QueryOptions,
    protocol: CountingProtocol,
    terms: Terms | None,
) -> Cost:
    """The pages are a sample, and the job is `scale` times as long."""
    find = cache(graph.find)
    sums, longest, most_probes = Counter[str](), 0, 0
    uses, pages_with = Counter[str](), Counter[str]()
    for page in pages:
        named: list[str] = []
        for pair in page:
            nodes = find(pair[0]), find(pair[1])
            sums["unknown"] += _has_unknown(pair, nodes, graph)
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
    busiest = 0
    for name, count in uses.items():
        # A node seen in several sampled pages probably recurs, so scale its count. One seen in a
        # single page stands for others like it, so scale the number of such nodes.
        repeats, alike = (scale, 1.0) if pages_with[name] > 1 else (1.0, scale)
        busiest = max(busiest, round(repeats * count) + bool(options.degree_scores))
        if options.degree_scores and protocol.profile.degree_probes:
            degree = len(graph.neighbours(find(name)))
            once = {
                "pairs": 1,
                "probes": protocol.profile.degree_probes(degree),
                "neighbours": padded_size(degree),
            }
            totals.update({key: round(alike * value) for key, value in once.items()})
    return Cost(
        pairs=totals["pairs"],
        pairs_per_node=busiest,
        probes=totals["probes"],
        neighbours=totals["neighbours"],
        unknown=totals["unknown"],
        too_large=totals["too_large"],
        longest=longest,
        most_probes=most_probes,
    )


def _has_unknown(pair: tuple[str, str], nodes: tuple[int | None, ...], graph: Graph) -> bool:
    """A protected id is no typo."""
    return any(
        node is None and name not in graph.protected for name, node in zip(pair, nodes, strict=True)
    )


def blind_cost_by_size(job: JobSample, graph: Graph, options: QueryOptions) -> dict[int, Cost]:
    """For each `blind_size`. Every query costs the same and names no node, even one too large."""
    find, unknown, needs = cache(graph.find), 0, []
    for x, y in chain(*job.pages):
        nodes = find(x), find(y)
        unknown += _has_unknown((x, y), nodes, graph)
        if options.linked or not graph.linked(*nodes):
            needs.append(sum(len(subset.nodes) for subset in sets_of(graph, *nodes)[:3]))
        elif options.cover:
            needs.append(0)
    pairs, sizes = round(job.scale * len(needs)), np.array(needs)
    return {
        size: Cost(
            pairs=pairs,
            neighbours=pairs * size,
            unknown=round(job.scale * unknown),
            too_large=round(job.scale * int(np.count_nonzero(sizes > size))),
        )
        for size in BLIND_SIZES
    }
