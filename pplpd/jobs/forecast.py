"""What a job would cost at the peer, and when it would end, before any of it is asked."""

import math
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from pplpd.config.peers import BLIND_SIZES, Policy
from pplpd.errors import PeerError
from pplpd.graph.store import Graph
from pplpd.jobs.store import PAGE
from pplpd.peer.options import QueryOptions
from pplpd.peer.snapshot import Snapshot
from pplpd.protocol.interface import CountingProtocol, Requirements
from pplpd.protocol.messages import BudgetLeft, Terms
from pplpd.protocol.registry import forbidden
from pplpd.protocol.sets import padded_size, sets_of
from pplpd.results import Forecast
from pplpd.text import counted, duration, timestamp

Page = Sequence[tuple[str, str]]

_RENEWING = {"pairs": "pairs", "pairs_per_node": "pairs about one node", "probes": "probes"}
_DAY = 86400
_LIFETIME = 100 * 365 * _DAY

MAX_PAIRS_SEEN = 50_000
# On the budget that we suggest: for queries in the meantime, and for a cost that was estimated.
_MARGIN, _SAMPLING_MARGIN = 1.05, 1.25

_MOSTLY_UNKNOWN = (
    "most pairs name an id that our graph lacks, so their counts may be wrongly low; "
    "check the columns, the prefixes and how the ids are spelt"
)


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


def protected_warnings(job: JobSample, snapshot: Snapshot) -> list[str]:
    refuses = bool(snapshot.withheld.listed)
    is_protected = snapshot.withholds if refuses else snapshot.graph.protected.__contains__
    found = sum(any(map(is_protected, pair)) for pair in chain(*job.pages))
    if not (count := round(job.scale * found)):
        return []
    fate = "will be refused here" if refuses else "will be asked all the same"
    return [f"{counted(count, 'pair')} with a protected id {fate}; see `protect_queries`"]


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


class Outlook(NamedTuple):
    """When a job would end under the peer's terms, and what is in its way."""

    ends: float | None  # None if it cannot finish, or if we cannot tell
    waits: bool  # for a new window
    warnings: list[str]


def outlook(
    cost: Cost,
    options: QueryOptions,
    protocol: CountingProtocol,
    terms: Terms,
    competing: int,
    now: float,
) -> Outlook:
    """`competing` is how many pairs of other jobs would take turns with ours."""
    peer, too_large = options.peer, _too_large(cost, options.peer, protocol, terms)
    left = _left(terms)
    if refusal := forbidden(Requirements(protocol, options.required_flags), terms):
        return Outlook(None, False, [f"{peer} will refuse the whole job: {refusal.detail}"])
    if why := _never(cost, terms, left):
        return Outlook(None, False, [f"the job can never finish at {peer}: {why}", *too_large])

    windows = {key: _windows(key, cost, terms, left) for key in _RENEWING}
    tightest = max(windows, key=windows.__getitem__)
    work = max(cost.pairs / terms.pairs_per_second, _working_seconds(cost, protocol, terms))
    work *= 1 + competing / max(1, cost.pairs)
    waited = windows[tightest]
    ends = now + max(work, waited * terms.window + work / (waited + 1))
    if why := _too_late(now, ends, terms):
        return Outlook(None, False, [f"the job cannot finish in time at {peer}: {why}", *too_large])
    if not waited:
        return Outlook(ends, False, [*_may_wait(cost, peer, left, competing), *too_large])
    frees = "" if left.frees_in is None else f", and more frees at {timestamp(now + left.frees_in)}"
    notice = (
        f"the job must wait for a new window at {peer}: it needs {getattr(cost, tightest):,} "
        f"{_RENEWING[tightest]}, and {tightest} = {getattr(terms, tightest)} in "
        f"{duration(terms.window)} leaves {_room(tightest, cost, terms, left):,}{frees}. "
        f"It should end by {timestamp(ends)}"
    )
    return Outlook(ends, True, [notice, *too_large])


def _left(terms: Terms) -> BudgetLeft:
    """A version 0.1 peer does not say what is left."""
    return terms.left or BudgetLeft(terms.pairs, terms.pairs_per_node, terms.probes)


def _working_seconds(cost: Cost, protocol: CountingProtocol, terms: Terms) -> float:
    # With noise, every reply is padded to the limit. An entry costs less than a neighbour.
    padding = cost.pairs * protocol.limit(terms) / 2 if terms.epsilon else 0
    return (cost.neighbours + padding) * protocol.profile.seconds_per_neighbour


def _room(key: str, cost: Cost, terms: Terms, left: BudgetLeft) -> int:
    """We hear only of the node that has least left, which need not be one of this job's."""
    may_fit = key == "pairs_per_node" and cost.pairs_per_node <= terms.pairs_per_node
    room: int = getattr(terms if may_fit else left, key)
    return room


def _windows(key: str, cost: Cost, terms: Terms, left: BudgetLeft) -> int:
    """How many windows must pass. After one, all that is spent today is free again."""
    over = getattr(cost, key) - _room(key, cost, terms, left)
    return math.ceil(over / max(1, getattr(terms, key))) if over > 0 else 0


def _never(cost: Cost, terms: Terms, left: BudgetLeft) -> str | None:
    if left.total_pairs is not None and cost.pairs > left.total_pairs:
        return (
            f"it needs {counted(cost.pairs, 'pair')}, and total_pairs = {terms.total_pairs} leaves "
            f"{left.total_pairs:,} and never renews. Ask about fewer, or have its operator raise it"
        )
    closed = (key for key in _RENEWING if getattr(cost, key) and not getattr(terms, key))
    return next((f"its policy has {key} = 0" for key in closed), None)


def _last_day(terms: Terms) -> datetime | None:
    with suppress(ValueError):  # the date is the peer's own text
        return datetime.strptime(terms.expires or "", "%Y-%m-%d").replace(tzinfo=UTC)
    return None


def _too_late(now: float, ends: float, terms: Terms) -> str | None:
    if last_day := _last_day(terms):
        if now >= last_day.timestamp() + _DAY:
            return f"its policy for us has ended, as expires = {last_day.date()}"
        if ends >= last_day.timestamp() + _DAY:
            return f"it would take {duration(ends - now)}, and expires = {last_day.date()}"
    return "its budgets would take over a century" if ends > now + _LIFETIME else None


def _may_wait(cost: Cost, peer: str, left: BudgetLeft, competing: int) -> list[str]:
    shared = 1 + competing / max(1, cost.pairs)
    if shared * cost.pairs > left.usable_pairs or shared * cost.probes > left.probes:
        return [f"the job may run out of budget at {peer}, since other jobs draw on it too"]
    if cost.pairs_per_node > left.pairs_per_node:
        return [
            f"the job may have to wait at {peer}, if it names a node that we asked much about: "
            f"one has only {left.pairs_per_node:,} left of pairs_per_node"
        ]
    return []


def _too_large(cost: Cost, peer: str, protocol: CountingProtocol, terms: Terms) -> list[str]:
    if not cost.too_large:
        return []
    if protocol.hides_pair:
        return [
            f"{counted(cost.too_large, 'pair')} will be refused, and still be charged: x and y "
            f"have more neighbours in our graph than the blind_size = {terms.blind_size} of {peer}"
        ]
    refusal = forbidden(Requirements(protocol, (), cost.longest), terms)
    why = (
        refusal.detail if refusal else f"one takes {cost.most_probes:,} of probes = {terms.probes}"
    )
    return [f"{peer} will refuse {counted(cost.too_large, 'pair')} for their size: {why}"]


class NodeSchedule(NamedTuple):
    """How many nodes of a recommendation the peer's budgets will finish."""

    total: int
    now: int = 0
    each_window: int = 0
    ever: int = 0
    windows: int = 0  # that pass before the last of those


def node_schedule(nodes: NodeCosts, cost: Cost, terms: Terms, now: float) -> NodeSchedule:
    """All costs are taken to grow as the queries do."""
    left, queries, most_own = _left(terms), nodes.queries, np.maximum.accumulate(nodes.own)

    def finished(windows: int) -> int:
        shares = [
            (_room(key, cost, terms, left) + windows * getattr(terms, key)) / needed
            for key in _RENEWING
            if (needed := getattr(cost, key))
        ]
        if left.total_pairs is not None:
            shares.append(left.total_pairs / cost.pairs)
        paid_for = queries.searchsorted(min(shares) * queries[-1] + 1e-6, "right")
        for_one = min((windows + 1) * terms.pairs_per_node, most_own[-1])
        if not cost.pairs_per_node:  # the queries name no node
            return int(paid_for)
        return int(min(paid_for, most_own.searchsorted(for_one, "right")))

    last_day = _last_day(terms)
    life = min(last_day.timestamp() + _DAY - now, _LIFETIME) if last_day else _LIFETIME
    if life <= 0:
        return NodeSchedule(len(queries))
    possible = range(int(life // max(1, terms.window)) + 1)
    ever = finished(possible[-1])
    windows = bisect_left(possible, ever, key=finished)
    each_window = finished(min(1, windows)) - finished(0)
    return NodeSchedule(len(queries), finished(0), each_window, ever, windows)


def _unfinished(nodes: NodeSchedule, peer: str, terms: Terms, now: float) -> list[str]:
    if nodes.now == nodes.total:
        return []
    text = f"our budget at {peer} finishes {nodes.now:,} of the {counted(nodes.total, 'node')} now"
    if nodes.ever == nodes.now:
        return [f"{text}, and no more later"]
    pace = f", about {nodes.each_window:,} more every {duration(terms.window)}"
    later = "all" if nodes.ever == nodes.total else f"{nodes.ever:,} in all"
    end = timestamp(now + nodes.windows * terms.window)
    return [f"{text}{pace * bool(nodes.each_window)}, and {later} by {end}"]


def _most_of_total(cost: Cost, peer: str, terms: Terms) -> list[str]:
    left = _left(terms).total_pairs
    if left is None or not left / 2 < cost.pairs <= left:
        return []
    return [f"the job takes {cost.pairs:,} of the {left:,} pairs that {peer} will ever answer"]


def policy_changes(cost: Cost, options: QueryOptions, terms: Terms, spare: float) -> list[str]:
    """For `peer set`: what would let the job run at once. `spare` multiplies its cost."""
    changes = [f"answer.{key}=true" for key in options.required_flags if not getattr(terms, key)]
    left = _left(terms)
    needs = {key: (getattr(cost, key), _room(key, cost, terms, left)) for key in _RENEWING}
    if terms.total_pairs is not None and left.total_pairs is not None:
        needs["total_pairs"] = cost.pairs, left.total_pairs
    for key, (needed, room) in needs.items():
        if needed > room:
            used = getattr(terms, key) - getattr(left, key)
            changes.append(f"answer.{key}={used + math.ceil(spare * needed)}")
    return changes


def forecast(
    job: JobSample,
    snapshot: Snapshot,
    options: QueryOptions,
    reply: Terms | PeerError,
    other_jobs: Sequence[int],
    blind_costs: Mapping[int, Cost] | None = None,
) -> Forecast:
    """`reply` is the peer's to a ping, and `other_jobs` are the pairs that each has yet to ask."""
    terms, seen = None if isinstance(reply, PeerError) else reply, sum(map(len, job.pages))
    protocol = options.protocol(snapshot, terms)
    if blind_costs:
        usual = blind_costs[Policy().blind_size]
        cost = blind_costs.get(protocol.limit(terms), usual) if terms else usual
    else:
        sent = [
            [pair for pair in page if not any(map(snapshot.withholds, pair))] for page in job.pages
        ]
        cost = cost_of(sent, job.scale, snapshot.graph, options, protocol, terms)
    now, schedule, peer_set = time.time(), None, None
    if not (cost.pairs or cost.too_large):  # we link them all, so the peer has no part in it
        prospect = Outlook(now, False, [])
    elif terms is None:
        prospect = Outlook(
            None, False, [f"the job must wait until {options.peer} answers: {reply}"]
        )
    else:
        competing = sum(min(pairs, cost.pairs) for pairs in other_jobs)
        prospect = outlook(cost, options, protocol, terms, competing, now)
        is_allowed = not forbidden(Requirements(protocol, options.required_flags), terms)
        if is_allowed and protocol.hides_pair and not terms.index:
            prospect.warnings.append(
                f"the job must first wait for {options.peer} to build its index"
            )
        if job.nodes and cost.pairs and is_allowed:
            schedule = node_schedule(job.nodes, cost, terms, now)
            prospect.warnings.extend(_unfinished(schedule, options.peer, terms, now))
            prospect.warnings.extend(_most_of_total(cost, options.peer, terms))
        margin = _SAMPLING_MARGIN if seen < job.pairs else _MARGIN
        spare = margin * (1 + competing / max(1, cost.pairs))
        # A peer that says nothing of `paths` is too old for `peer set`.
        if terms.paths is not None and (changes := policy_changes(cost, options, terms, spare)):
            peer_set = " ".join(["pplpd peer set", snapshot.trust_store.own_name, *changes])
            prospect.warnings.append(
                f"to let the job run at once, {options.peer} would run this, and reload: {peer_set}"
            )
    return Forecast(
        pairs=job.pairs,
        unknown=cost.unknown,
        cost={key: getattr(cost, key) for key in ("pairs", "pairs_per_node", "probes")},
        sampled=seen < job.pairs,
        left=msgspec.to_builtins(terms.left) if terms else None,
        waits=prospect.waits,
        seconds=None if prospect.ends is None else round(prospect.ends - now, 1),
        ends=None if prospect.ends is None else timestamp(prospect.ends),
        warnings=[_MOSTLY_UNKNOWN] * (2 * cost.unknown > job.pairs) + prospect.warnings,
        nodes=schedule._asdict() if schedule else None,
        peer_set=peer_set,
    )


def last_to_end(forecasts: Mapping[str, Forecast]) -> Forecast:
    """One forecast from those for each peer, with the warnings of all."""
    last = max(forecasts.values(), key=lambda each: (each.seconds is None, each.seconds or 0))
    if len(forecasts) == 1:
        return last
    warnings = dict.fromkeys(warning for each in forecasts.values() for warning in each.warnings)
    return msgspec.structs.replace(last, warnings=list(warnings), peers=dict(forecasts))
