"""When a job of some cost would end under the peer's terms, and what is in its way."""

import math
from bisect import bisect_left
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from pplpd.core.answering.refusals import forbidden
from pplpd.core.asking.options import QueryOptions
from pplpd.core.protocol.interface import CountingProtocol, Requirements
from pplpd.core.protocol.messages import BudgetLeft, Terms
from pplpd.jobs.cost import Cost, NodeCosts
from pplpd.model.text import DAY, counted, duration, timestamp

_RENEWING = {"pairs": "pairs", "pairs_per_node": "pairs about one node", "probes": "probes"}
_LIFETIME = 100 * 365 * DAY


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


def unfinished_warnings(nodes: NodeSchedule, peer: str, terms: Terms, now: float) -> list[str]:
    if nodes.now == nodes.total:
        return []
    text = f"our budget at {peer} finishes {nodes.now:,} of the {counted(nodes.total, 'node')} now"
    if nodes.ever == nodes.now:
        return [f"{text}, and no more later"]
    pace = f", about {nodes.each_window:,} more every {duration(terms.window)}"
    later = "all" if nodes.ever == nodes.total else f"{nodes.ever:,} in all"
    end = timestamp(now + nodes.windows * terms.window)
    return [f"{text}{pace * bool(nodes.each_window)}, and {later} by {end}"]


def total_pairs_warnings(cost: Cost, peer: str, terms: Terms) -> list[str]:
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
            used = getattr(terms.used, key, getattr(terms, key) - getattr(left, key))
            changes.append(f"answer.{key}={used + math.ceil(spare * needed)}")
    return changes
