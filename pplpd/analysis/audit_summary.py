"""What each peer has learnt of our graph, as far as the audit can tell."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, get_args

from msgspec.structs import replace

from pplpd.analysis.risk import risk
from pplpd.api.replies import AuditSummary, NamedNode
from pplpd.core.answering.bits import bits_of_kind, bits_of_probes
from pplpd.core.answering.leakage import links_leaked_by_rows
from pplpd.core.ledger.audit_log import Tally
from pplpd.core.policy import LONGEST_ROW, Mode, Policy
from pplpd.core.protocol.registry import COUNTING, MODES
from pplpd.model.graph import Graph
from pplpd.model.text import counted, duration, timestamp

_MOST_NAMED = 5
_MODES_WITH_DEGREES = {protocol.mode for protocol in COUNTING if protocol.degree}
_MODES_THAT_HIDE_PAIRS = sorted({protocol.mode for protocol in COUNTING if protocol.hides_pair})


class Scope(NamedTuple):
    """The holder and the period that a summary covers, and how long the audit keeps an entry."""

    holder: str
    since: float
    until: float
    retention: float


def summary(
    peer: str, tally: Tally, policy: Policy | None, graph: Graph, scope: Scope
) -> AuditSummary:
    """Summarise one peer's entries in the audit. `policy` is None if the peer was removed."""
    outcomes = defaultdict[str, dict[str, int]](dict)
    for (kind, outcome), count in sorted(tally.outcomes.items()):
        outcomes[kind][outcome] = count
    most = heapq.nsmallest(_MOST_NAMED, tally.nodes.items(), key=lambda item: (-item[1], item[0]))
    at_risk = tally.links_at_risk + _unrated_risk(tally, policy or Policy(), graph)
    at_risk += _risk_of_rows(tally, policy or Policy(), graph)
    return AuditSummary(
        peer=peer,
        removed=policy is None,
        holder=scope.holder,
        since=timestamp(scope.since),
        until=timestamp(scope.until),
        pairs=tally.outcomes.total(),
        outcomes=outcomes,
        spent=tally.charged,
        nodes=len(tally.nodes),
        most_named=[NamedNode(*item) for item in most],
        erased=tally.erased,
        links_disclosed=len(tally.links),
        links_at_risk=max(min(at_risk, graph.edges), len(tally.links)),
        links=graph.edges,
        first=timestamp(tally.first) if tally.outcomes else None,
        last=timestamp(tally.last) if tally.outcomes else None,
        unseen=list(_unseen(tally, policy, scope.retention)),
        suggested=tally.suggested,
        bits_disclosed=tally.bits + _unrecorded_bits(tally, policy or Policy()),
    )


def _risk_of_rows(tally: Tally, policy: Policy, graph: Graph) -> int:
    # A repeated row shows only what has changed. Each erased id may be a node of its own.
    if not (distinct := len(tally.row_nodes.keys() - {""}) + tally.row_nodes[""]):
        return 0
    # The policy may have allowed longer rows at the time.
    length = max(policy.suggestions, math.ceil(tally.suggested / tally.row_nodes.total()))
    return links_leaked_by_rows(distinct, min(length, LONGEST_ROW), graph)


def _unrated_risk(tally: Tally, policy: Policy, graph: Graph) -> int:
    """Estimate the links at risk from old audit rows, which did not record their risk.

    Assume the worst: a policy that allows exactly these answers, and a peer that used every probe.
    """
    wide = _widened(tally, policy)
    pairs = {mode: tally.unrated[mode] for mode in MODES}
    for mode in _MODES_WITH_DEGREES:
        pairs[mode] += tally.unrated["degree"]
    return sum(
        risk(replace(wide, modes=(mode,), pairs=count, pairs_per_node=count), graph).links
        for mode, count in pairs.items()
    )


def _unrecorded_bits(tally: Tally, policy: Policy) -> int:
    """Bound the bits of old audit rows, which did not record them, by the same assumption."""
    wide, kinds = _widened(tally, policy), tally.without_bits
    with_probes = sum(kinds[kind] for kind in ("degree", *_MODES_WITH_DEGREES))
    by_answers = sum(count * bits_of_kind(kind, wide) for kind, count in kinds.items())
    return by_answers + bits_of_probes(with_probes, wide)


def _widened(tally: Tally, policy: Policy) -> Policy:
    """Return the policy with every mode, and with the probes of all the windows in the tally."""
    probes = policy.probes * (1 + math.floor(max(0, tally.last - tally.first) / policy.window))
    return replace(policy, modes=get_args(Mode), probes=probes, total_pairs=None, epsilon=None)


def _unseen(tally: Tally, policy: Policy | None, retention: float) -> Iterator[str]:
    """List what the audit cannot show."""
    yield "whether the peer cheated: it can test the links of nodes that it never names"
    yield f"queries older than audit.retention = {duration(retention)}, and a flood of refusals"
    for mode in _MODES_THAT_HIDE_PAIRS:
        if hidden := tally.outcomes[mode, "answered"]:
            yield (
                f"the nodes of {counted(hidden, 'pair')} in mode {mode}, and the links that those "
                "disclosed; the peer also has an encrypted copy of our graph"
            )
    if any(count > 1 for node, count in tally.row_nodes.items() if node):
        yield "what a repeated row has shown of changes in our graph, such as a new link"
    if policy and policy.paths:
        yield "the links that `paths` has shown"
    if tally.erased:
        yield (
            f"erased ids, which it named {counted(tally.erased, 'time')}; so there may have been "
            "more nodes, and more disclosed links"
        )
    if unrated := tally.unrated.total():
        yield f"the size of {counted(unrated, 'pair')} from before an upgrade; we assume the worst"
    if old := tally.without_bits.total():
        yield (
            f"the policy behind {counted(old, 'pair')} from before an upgrade; the limit on bits "
            "holds only if that was no looser than the present one"
        )
    yield "what our own queries showed the peer; `pplpd jobs` lists our jobs"
