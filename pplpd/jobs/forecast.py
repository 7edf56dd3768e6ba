"""What a user is told before a job is queued: its cost, when it would end, and any warnings.

It all follows from our own graph, the speed of our last job at each peer, and the peer's terms,
which `planner.py` fetches.
"""

import math
import time
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from pplpd.core.answering.refusals import forbidden
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Cost, CostAtPeer, Page
from pplpd.core.asking.queries import pair_type
from pplpd.core.asking.window import Speed
from pplpd.core.policy import IDS_PER_REQUEST
from pplpd.core.protocol.interface import PeerProtocol, Requirements
from pplpd.core.protocol.messages import BudgetLeft, Terms
from pplpd.core.protocol.suggest import SUGGEST
from pplpd.core.snapshot import Snapshot
from pplpd.jobs.proposal import NodeCosts
from pplpd.model.errors import PolicyError, PplpdError
from pplpd.model.results import Forecast
from pplpd.model.text import DAY, counted, duration, timestamp

# The budget that we suggest has a margin for other queries, and a larger one for a sampled cost.
_MARGIN, _SAMPLING_MARGIN = 1.05, 1.25
_RENEWING = {"pairs": "pairs", "pairs_per_node": "pairs about one node", "probes": "probes"}
_NEIGHBOURS_PER_QUERY = 24  # The fixed work of a query takes about as long as this many.
_LIFETIME = 100 * 365 * DAY
_MOSTLY_UNKNOWN = (
    "most pairs name an id that our graph lacks, so their counts may be wrongly low; "
    "check the columns, the prefixes and how the ids are spelt"
)
_ENDS_COUNTS = (
    ". All modes share the budget, so it also limits us to mode suggest, and that ends our counts "
    "there"
)


class Estimate(NamedTuple):
    """What our own graph says of a job, before any peer is pinged."""

    pairs: int
    is_sampled: bool
    unknown: int  # the pairs that name an id which our graph lacks
    cost_at: CostAtPeer
    warnings: list[str]
    nodes: NodeCosts | None = None
    pairs_if_suggested: int | None = None


class Outlook(NamedTuple):
    """When a job would end under the peer's terms, and what is in its way."""

    ends: float | None  # None if it cannot finish, or if we cannot tell
    waits: bool  # for a new window
    warnings: list[str]


def estimate_from(
    pages: Sequence[Page], pairs: int, snapshot: Snapshot, options: QueryOptions
) -> Estimate:
    graph, seen = snapshot.graph, sum(map(len, pages))
    scale = pairs / max(1, seen)

    def pairs_with(is_such: Callable[[str], bool]) -> int:
        return round(scale * sum(any(map(is_such, pair)) for pair in chain(*pages)))

    # A protected id is no typo.
    unknown = pairs_with(cache(lambda id_: graph.find(id_) is None and id_ not in graph.protected))
    refuses = bool(snapshot.withheld.listed)
    warnings = []
    if count := pairs_with(snapshot.withholds if refuses else graph.protected.__contains__):
        fate = "will be refused here" if refuses else "will be asked all the same"
        warnings.append(
            f"{counted(count, 'pair')} with a protected id {fate}; see `protect_queries`"
        )
    if 2 * unknown > pairs:
        warnings.append(_MOSTLY_UNKNOWN)
    cost_at = pair_type(options).cost_of(pages, scale, snapshot, options)
    return Estimate(pairs, seen < pairs, unknown, cost_at, warnings)


def forecast_at(
    job: Estimate,
    snapshot: Snapshot,
    options: QueryOptions,
    reply: Terms | PplpdError,
    other_jobs: Sequence[int],
    speeds: Mapping[str, Speed],
) -> Forecast:
    """Forecast for one peer, given its reply to a ping and what our other jobs have left."""
    peer, terms = options.peer, None if isinstance(reply, PplpdError) else reply
    protocol = options.protocol(snapshot, terms)
    cost = job.cost_at(peer, protocol, terms)
    now, schedule, peer_set, hints = time.time(), None, None, list[str]()
    if not (cost.pairs or cost.too_large):  # we link them all, so the peer has no part in it
        prospect = Outlook(now, False, [])
    elif isinstance(reply, PolicyError):
        prospect = Outlook(None, False, [f"the whole job will be refused: {reply}"])
    elif terms is None:
        prospect = Outlook(None, False, [f"the job must wait until {peer} answers: {reply}"])
    else:
        competing = sum(min(pairs, cost.pairs) for pairs in other_jobs)
        prospect = outlook(
            cost, options, protocol, terms, competing, now, speeds.get(protocol.name)
        )
        is_allowed = not forbidden(Requirements(protocol, options.required_flags), terms)
        is_allowed &= not _lacks_probes_for_names(options, terms)
        if job.nodes and cost.pairs and is_allowed:
            schedule = node_schedule(job.nodes, cost, terms, now)
            prospect.warnings.extend(_unfinished_warnings(schedule, peer, terms, now))
            prospect.warnings.extend(_total_pairs_warnings(cost, peer, terms))
            if schedule.now < schedule.total:
                hints += _suggest_hint(job.pairs_if_suggested, cost, terms)
        margin = _SAMPLING_MARGIN if job.is_sampled else _MARGIN
        spare = margin * (1 + competing / max(1, cost.pairs))
        # A peer that says nothing of `paths` is too old for `peer set`.
        if terms.paths is not None and (changes := _policy_changes(cost, options, terms, spare)):
            peer_set = " ".join(["pplpd peer set", snapshot.trust_store.own_name, *changes])
            effect = _ENDS_COUNTS if options.suggests and terms.modes != [options.mode] else ""
            prospect.warnings.append(
                f"to let the job run at once, {peer} would run this, and reload{effect}: {peer_set}"
            )
    return Forecast(
        pairs=job.pairs,
        unknown=job.unknown,
        cost={key: getattr(cost, key) for key in _RENEWING},
        sampled=job.is_sampled,
        left=msgspec.to_builtins(terms.left) if terms else None,
        waits=prospect.waits,
        seconds=None if prospect.ends is None else round(prospect.ends - now, 1),
        ends=None if prospect.ends is None else timestamp(prospect.ends),
        warnings=job.warnings + prospect.warnings + hints,
        nodes=schedule._asdict() if schedule else None,
        peer_set=peer_set,
    )


def within_quota(
    forecast: Forecast, snapshot: Snapshot, options: QueryOptions, left: int
) -> Forecast:
    """Put the job's end off, if the user has too little `left` of `ask.pairs_per_user`."""
    quota = snapshot.trust_store.peer(options.peer).settings.ask.pairs_per_user
    if (needed := forecast.cost["pairs"]) <= left:
        return forecast
    seconds = None
    if quota and forecast.seconds is not None:
        seconds = max(forecast.seconds, DAY * math.ceil((needed - left) / quota))
    warning = (
        f"the job needs {counted(needed, 'pair')}, and ask.pairs_per_user = {quota} in our file "
        f"for {options.peer} leaves {options.user} {left:,} in these 24 hours"
    )
    ends = None if seconds is None else timestamp(time.time() + min(seconds, _LIFETIME))
    warnings = [warning, *forecast.warnings]
    return replace(forecast, waits=bool(seconds), seconds=seconds, ends=ends, warnings=warnings)


def _lacks_probes_for_names(options: QueryOptions, terms: Terms) -> bool:
    return options.suggests and terms.probes < IDS_PER_REQUEST


def last_to_end(forecasts: dict[str, Forecast]) -> Forecast:
    """Make one forecast from those for each peer, with the warnings of all."""
    last = max(forecasts.values(), key=lambda each: (each.seconds is None, each.seconds or 0))
    if len(forecasts) == 1:
        return last
    warnings = dict.fromkeys(warning for each in forecasts.values() for warning in each.warnings)
    return replace(last, warnings=list(warnings), peers=forecasts)


def outlook(
    cost: Cost,
    options: QueryOptions,
    protocol: PeerProtocol,
    terms: Terms,
    competing: int,
    now: float,
    speed: Speed | None,
) -> Outlook:
    """Foresee when a job ends. `competing` is how many pairs of other jobs take turns with it."""
    peer, left = options.peer, _left(terms)
    if refusal := forbidden(Requirements(protocol, options.required_flags), terms):
        return Outlook(None, False, [f"{peer} will refuse the whole job: {refusal.detail}"])
    why = _why_never(cost, terms, left)
    if _lacks_probes_for_names(options, terms):
        why = f"a request for pseudonyms takes {IDS_PER_REQUEST:,} of probes = {terms.probes}"
    if why:
        return Outlook(None, False, [f"the job can never finish at {peer}: {why}", *cost.warnings])

    windows = {key: _windows(key, cost, terms, left) for key in _RENEWING}
    tightest = max(windows, key=windows.__getitem__)
    work = max(cost.pairs / terms.pairs_per_second, _working_seconds(cost, protocol, terms, speed))
    work *= 1 + competing / max(1, cost.pairs)
    waited = windows[tightest]
    ends = now + max(work, waited * terms.window + work / (waited + 1))
    if why := _why_too_late(now, ends, terms):
        return Outlook(
            None, False, [f"the job cannot finish in time at {peer}: {why}", *cost.warnings]
        )
    if not waited:
        return Outlook(ends, False, [*_may_wait(cost, peer, left, competing), *cost.warnings])
    frees = "" if left.frees_in is None else f", and more frees at {timestamp(now + left.frees_in)}"
    notice = (
        f"the job must wait for a new window at {peer}: it needs {getattr(cost, tightest):,} "
        f"{_RENEWING[tightest]}, and {tightest} = {getattr(terms, tightest)} in "
        f"{duration(terms.window)} leaves {_room(tightest, cost, terms, left):,}{frees}. "
        f"It should end by {timestamp(ends)}"
    )
    return Outlook(ends, True, [notice, *cost.warnings])


def _left(terms: Terms) -> BudgetLeft:
    """Return what is left of our budgets, or all of them if the peer is too old to say."""
    return terms.left or BudgetLeft(terms.pairs, terms.pairs_per_node, terms.probes)


def _working_seconds(
    cost: Cost, protocol: PeerProtocol, terms: Terms, speed: Speed | None
) -> float:
    # With noise, every reply is padded to the limit. An entry costs less than a neighbour.
    padding = protocol.limit(terms) / 2 if terms.epsilon else 0
    if not speed:
        return (cost.neighbours + cost.pairs * padding) * protocol.profile.seconds_per_neighbour
    per_query = padding + _NEIGHBOURS_PER_QUERY
    measured = speed.neighbours + speed.queries * per_query
    return speed.seconds * (cost.neighbours + cost.pairs * per_query) / measured


def _room(key: str, cost: Cost, terms: Terms, left: BudgetLeft) -> int:
    """Return how much of a budget this job can use now.

    For `pairs_per_node`, we hear only of the node with the least left, which the job may not name.
    """
    may_fit = key == "pairs_per_node" and cost.pairs_per_node <= terms.pairs_per_node
    room: int = getattr(terms if may_fit else left, key)
    return room


def _windows(key: str, cost: Cost, terms: Terms, left: BudgetLeft) -> int:
    """Count the windows that must pass. After one, all that is spent today is free again."""
    over = getattr(cost, key) - _room(key, cost, terms, left)
    return math.ceil(over / max(1, getattr(terms, key))) if over > 0 else 0


def _why_never(cost: Cost, terms: Terms, left: BudgetLeft) -> str | None:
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


def _why_too_late(now: float, ends: float, terms: Terms) -> str | None:
    if last_day := _last_day(terms):
        if now >= last_day.timestamp() + DAY:
            return f"its policy for us has ended, as expires = {last_day.date()}"
        if ends >= last_day.timestamp() + DAY:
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


class NodeSchedule(NamedTuple):
    """How many nodes of a recommendation the peer's budgets will finish."""

    total: int
    now: int = 0
    each_window: int = 0
    ever: int = 0
    windows: int = 0  # how many pass before the last of those nodes is finished


def node_schedule(nodes: NodeCosts, cost: Cost, terms: Terms, now: float) -> NodeSchedule:
    """Count the nodes that each window finishes. Every cost is taken to grow as the queries do."""
    left, queries, most_own = _left(terms), nodes.queries, np.maximum.accumulate(nodes.own)

    def finished(windows: int) -> int:
        shares = {
            key: (_room(key, cost, terms, left) + windows * getattr(terms, key)) / needed
            for key in _RENEWING
            if (needed := getattr(cost, key))
        }
        if nodes.probes_come_first and shares["probes"] < 1:
            return 0
        if left.total_pairs is not None:
            shares["total_pairs"] = left.total_pairs / cost.pairs
        paid_for = queries.searchsorted(min(shares.values()) * queries[-1] + 1e-6, "right")
        if not cost.pairs_per_node:  # the queries name no node
            return int(paid_for)
        for_one = min((windows + 1) * terms.pairs_per_node, most_own[-1])
        return int(min(paid_for, most_own.searchsorted(for_one, "right")))

    last_day = _last_day(terms)
    life = min(last_day.timestamp() + DAY - now, _LIFETIME) if last_day else _LIFETIME
    if life <= 0:
        return NodeSchedule(len(queries))
    possible = range(int(life // max(1, terms.window)) + 1)
    ever = finished(possible[-1])
    windows = bisect_left(possible, ever, key=finished)
    each_window = finished(min(1, windows)) - finished(0)
    return NodeSchedule(len(queries), finished(0), each_window, ever, windows)


def _unfinished_warnings(nodes: NodeSchedule, peer: str, terms: Terms, now: float) -> list[str]:
    if nodes.now == nodes.total:
        return []
    text = f"our budget at {peer} finishes {nodes.now:,} of the {counted(nodes.total, 'node')} now"
    if nodes.ever == nodes.now:
        return [f"{text}, and no more later"]
    pace = f", about {nodes.each_window:,} more every {duration(terms.window)}"
    later = "all" if nodes.ever == nodes.total else f"{nodes.ever:,} in all"
    end = timestamp(now + nodes.windows * terms.window)
    return [f"{text}{pace * bool(nodes.each_window)}, and {later} by {end}"]


def _total_pairs_warnings(cost: Cost, peer: str, terms: Terms) -> list[str]:
    left = _left(terms).total_pairs
    if left is None or not left / 2 < cost.pairs <= left:
        return []
    return [f"the job takes {cost.pairs:,} of the {left:,} pairs that {peer} will ever answer"]


def _suggest_hint(pairs: int | None, cost: Cost, terms: Terms) -> list[str]:
    """Name no peer, so that a job for several gives the hint only once."""
    if pairs is None or pairs >= cost.pairs or terms.epsilon:
        return []
    return [
        f"with --mode suggest, a table for these nodes costs {counted(pairs, 'pair')}; the peer "
        "then names its own best links, and gives no counts"
    ]


def _policy_changes(cost: Cost, options: QueryOptions, terms: Terms, spare: float) -> list[str]:
    """List the arguments of `peer set` that would let `spare` times the job run at once."""
    changes = [f"answer.{key}=true" for key in options.required_flags if not getattr(terms, key)]
    left = _left(terms)
    needs = {key: (getattr(cost, key), _room(key, cost, terms, left)) for key in _RENEWING}
    if terms.total_pairs is not None and left.total_pairs is not None:
        needs["total_pairs"] = cost.pairs, left.total_pairs
    keys = [key for key, (needed, room) in needs.items() if needed > room]
    if options.suggests and keys:
        if terms.suggestions is None or terms.epsilon:
            return []
        # A budget that pays for all rows would give away far more if it were spent on counts, or
        # on naming guesses at ids.
        changes, keys = [f"answer.modes={options.mode}"], list(dict.fromkeys([*keys, "probes"]))
        # A crash can lose the requests for pseudonyms that are in flight.
        needs["probes"] = cost.probes + SUGGEST.profile.in_flight * IDS_PER_REQUEST, left.probes
    for key in keys:
        used = getattr(terms.used, key, getattr(terms, key) - getattr(left, key))
        changes.append(f"answer.{key}={used + math.ceil(spare * needs[key][0])}")
    return changes
