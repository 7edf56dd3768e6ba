"""What some pairs would be charged at the peer. It follows from our own graph alone."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from pplpd.graph.store import Graph
from pplpd.peer.question import Manner
from pplpd.protocol.messages import Terms
from pplpd.protocol.padding import ladder
from pplpd.protocol.way import Way, WayWithDegrees, sets_of

Page = Sequence[tuple[str, str]]


class Cost(NamedTuple):
    pairs: int  # queries: those for a degree count, and pairs that are not sent do not
    pairs_per_node: int  # of the busiest node
    probes: int
    neighbours: int  # in all our padded lists, which is what takes the time
    unknown: int  # pairs that name an id which our graph lacks
    too_large: int  # pairs that the terms can never let through
    longest: int  # of our padded lists
    dearest: int  # the most probes of one pair


def cost_of(
    pages: Sequence[Page],
    scale: float,
    graph: Graph,
    manner: Manner,
    way: Way[Any],
    terms: Terms | None,
) -> Cost:
    """Each page stands for `scale` like it."""
    find = cache(graph.find)
    sums, longest, dearest = Counter[str](), 0, 0
    uses, pages_with = Counter[str](), Counter[str]()
    for page in pages:
        named: list[str] = []
        for pair in page:
            nodes = find(pair[0]), find(pair[1])
            sums["unknown"] += None in nodes
            if not manner.asks_about_links and graph.linked(*nodes):
                continue
            sets = sets_of(graph, *nodes)
            probes, rungs = way.probes(sets), sets.padded_degrees()
            longest, dearest = max(longest, *rungs), max(dearest, probes)
            if terms and (max(rungs) > way.limit(terms) or probes > terms.probes):
                sums["too_large"] += 1
                continue
            sums.update(pairs=1, probes=probes, neighbours=sum(rungs))
            named += pair
        uses.update(named)
        pages_with.update(set(named))

    totals = Counter({key: round(scale * value) for key, value in sums.items()})
    busiest = 0
    for name, count in uses.items():
        # A node of several pages is in the unseen ones too. One of a single page has its like.
        repeats, alike = (scale, 1.0) if pages_with[name] > 1 else (1.0, scale)
        busiest = max(busiest, round(repeats * count) + bool(manner.from_degrees))
        if manner.from_degrees and isinstance(way, WayWithDegrees):
            degree = len(graph.neighbours(find(name)))
            once = {"pairs": 1, "probes": way.degree_probes(degree), "neighbours": ladder(degree)}
            totals.update({key: round(alike * value) for key, value in once.items()})
    return Cost(
        pairs=totals["pairs"],
        pairs_per_node=busiest,
        probes=totals["probes"],
        neighbours=totals["neighbours"],
        unknown=totals["unknown"],
        too_large=totals["too_large"],
        longest=longest,
        dearest=dearest,
    )
