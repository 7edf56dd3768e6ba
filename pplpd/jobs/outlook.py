"""How a cost fares under the peer's terms: when the job would end, and what is in its way."""

import math
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from pplpd.jobs.cost import Cost
from pplpd.peer.question import Manner
from pplpd.protocol.messages import Left, Terms
from pplpd.protocol.terms import forbidden
from pplpd.protocol.way import Demand, Way
from pplpd.text import counted, duration, timestamp

_RENEWING = {"pairs": "pairs", "pairs_per_node": "pairs about one node", "probes": "probes"}
_DAY = 86400
_LIFETIME = 100 * 365 * _DAY


class Outlook(NamedTuple):
    ends: float | None  # None if it cannot finish, or if we cannot tell
    waits: bool  # for a new window
    warnings: list[str]


def outlook(
    cost: Cost, manner: Manner, way: Way[Any], terms: Terms, rivals: int, now: float
) -> Outlook:
    """`rivals` is how many pairs of other jobs would take turns with ours."""
    peer, too_large = manner.peer, _too_large(cost, manner.peer, way, terms)
    # A peer of the first release does not say what is left.
    left = terms.left or Left(terms.pairs, terms.pairs_per_node, terms.probes)
    if refusal := forbidden(Demand(way, manner.needs), terms):
        return Outlook(None, False, [f"{peer} will refuse the whole job: {refusal.detail}"])
    if why := _never(cost, terms, left):
        return Outlook(None, False, [f"the job can never finish at {peer}: {why}", *too_large])

    windows = {key: _windows(key, cost, terms, left) for key in _RENEWING}
    tightest = max(windows, key=windows.__getitem__)
    work = max(cost.pairs / terms.pairs_per_second, way.seconds(cost.pairs, cost.neighbours, terms))
    work *= 1 + rivals / max(1, cost.pairs)
    waited = windows[tightest]
    ends = now + max(work, waited * terms.window + work / (waited + 1))
    if why := _too_late(now, ends, terms):
        return Outlook(None, False, [f"the job cannot finish in time at {peer}: {why}", *too_large])
    if not waited:
        return Outlook(ends, False, [*_may_wait(cost, peer, left, rivals), *too_large])
    frees = "" if left.frees_in is None else f", and more frees at {timestamp(now + left.frees_in)}"
    notice = (
        f"the job must wait for a new window at {peer}: it needs {getattr(cost, tightest):,} "
        f"{_RENEWING[tightest]}, and {tightest} = {getattr(terms, tightest)} in "
        f"{duration(terms.window)} leaves {_room(tightest, cost, terms, left):,}{frees}. "
        f"It should end by {timestamp(ends)}"
    )
    return Outlook(ends, True, [notice, *too_large])


def _room(key: str, cost: Cost, terms: Terms, left: Left) -> int:
    """We hear only of the node that has least left, which need not be one of this job's."""
    may_fit = key == "pairs_per_node" and cost.pairs_per_node <= terms.pairs_per_node
    room: int = getattr(terms if may_fit else left, key)
    return room


def _windows(key: str, cost: Cost, terms: Terms, left: Left) -> int:
    """How many must pass. All that is spent today has freed after one."""
    over = getattr(cost, key) - _room(key, cost, terms, left)
    return math.ceil(over / max(1, getattr(terms, key))) if over > 0 else 0


def _never(cost: Cost, terms: Terms, left: Left) -> str | None:
    if left.total_pairs is not None and cost.pairs > left.total_pairs:
        return (
            f"it needs {counted(cost.pairs, 'pair')}, and total_pairs = {terms.total_pairs} leaves "
            f"{left.total_pairs:,} and never renews. Ask about fewer, or have its operator raise it"
        )
    closed = (key for key in _RENEWING if getattr(cost, key) and not getattr(terms, key))
    return next((f"its policy has {key} = 0" for key in closed), None)


def _too_late(now: float, ends: float, terms: Terms) -> str | None:
    with suppress(ValueError):  # the date is the peer's own text
        last_day = datetime.strptime(terms.expires or "", "%Y-%m-%d").replace(tzinfo=UTC)
        if now >= last_day.timestamp() + _DAY:
            return f"its policy for us has ended, as expires = {last_day.date()}"
        if ends >= last_day.timestamp() + _DAY:
            return f"it would take {duration(ends - now)}, and expires = {last_day.date()}"
    return "its budgets would take over a century" if ends > now + _LIFETIME else None


def _may_wait(cost: Cost, peer: str, left: Left, rivals: int) -> list[str]:
    shared = 1 + rivals / max(1, cost.pairs)
    pairs = left.pairs if left.total_pairs is None else min(left.pairs, left.total_pairs)
    if shared * cost.pairs > pairs or shared * cost.probes > left.probes:
        return [f"the job may run out of budget at {peer}, since other jobs draw on it too"]
    if cost.pairs_per_node > left.pairs_per_node:
        return [
            f"the job may have to wait at {peer}, if it names a node that we asked much about: "
            f"one has only {left.pairs_per_node:,} left of pairs_per_node"
        ]
    return []


def _too_large(cost: Cost, peer: str, way: Way[Any], terms: Terms) -> list[str]:
    if not cost.too_large:
        return []
    refusal = forbidden(Demand(way, (), cost.longest), terms)
    why = refusal.detail if refusal else f"one takes {cost.dearest:,} of probes = {terms.probes}"
    return [f"{peer} will refuse {counted(cost.too_large, 'pair')} for their size: {why}"]
