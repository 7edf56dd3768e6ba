"""What a policy lets a malicious peer learn in one window, and warnings for the operator.

`risk` estimates the links that it could find. `exposure` adds a bound on its bits.
"""

import json
import time
from bisect import bisect_right
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from pplpd.api.replies import Exposure
from pplpd.core.answering.bits import bits_in_a_window, bits_of_probes
from pplpd.core.answering.leakage import (
    links_leaked_by_rows,
    links_leaked_per_pair,
    privacy_loss,
    tests_per_answer,
)
from pplpd.core.policy import Policy
from pplpd.core.protocol.interface import PeerProtocol
from pplpd.core.protocol.registry import PROTOCOLS, allowed_protocols
from pplpd.core.protocol.sets import EMPTY_SETS
from pplpd.model.graph import Graph
from pplpd.model.text import duration, percent

HIGH_SHARE = 0.1
_NOTICE = 30 * 86400


class Risk(NamedTuple):
    """An estimate of the links that a malicious peer could find in one window."""

    links: int
    share: float  # of the graph's links
    sentence: str
    bits: int  # a bound on what the answers carry


def risk(policy: Policy, graph: Graph) -> Risk:
    def by_counts(protocol: PeerProtocol) -> int:
        answers, price = _answers(protocol, policy, graph), protocol.profile.probes(EMPTY_SETS)
        return links_leaked_per_pair(protocol, policy) * min(
            answers, policy.probes // price if price else answers
        )

    protocols = allowed_protocols(policy)
    found = max(map(by_counts, protocols), default=0) + _probed(policy, graph)
    for protocol in protocols:
        if protocol.suggests:
            # All modes share the budget, so a peer takes those rows that give more than a count.
            by_rows = partial(
                links_leaked_by_rows, _answers(protocol, policy, graph), policy.suggestions, graph
            )
            per_pair = found // max(1, policy.pairs_in_a_window)
            found = max(by_rows(), found + by_rows(beyond=per_pair))
    links = min(found, graph.edges)
    share = links / max(1, graph.edges)
    amount = f"about {links:,} of our {graph.edges:,} links ({percent(share)})"
    if links == graph.edges:
        amount = f"all {links:,} of our links"
    sentence = f"in {duration(policy.window)}, a peer that cheats could find {amount}"
    return Risk(links, share, sentence, bits_in_a_window(policy))


def exposure(policy: Policy, graph: Graph) -> Exposure:
    possible = max(1, graph.nodes * (graph.nodes - 1) // 2)
    each = {protocol: _answers(protocol, policy, graph) for protocol in allowed_protocols(policy)}
    answers, at_risk = max(each.values(), default=0), risk(policy, graph)
    if not at_risk.bits:
        return Exposure(
            links_tested=0,
            share=0.0,
            epsilon_per_link=None,
            delta_per_link=None,
            summary="This peer may not ask, and learns nothing.",
            links=graph.edges,
            possible_links=possible,
        )

    by_counts = answers * max((tests_per_answer(protocol, policy) for protocol in each), default=0)
    by_probes = _probed(policy, graph)
    tested = min(by_probes + by_counts, possible)

    probing = f"test {by_probes:,} links one by one, and " if by_probes else ""
    gets = f"answers about {answers:,} pairs, with {'noisy' if policy.epsilon else 'exact'} counts"
    if rows := next((count for protocol, count in each.items() if protocol.suggests), 0):
        suggestions = f"our {policy.suggestions} best new links for each of {rows:,} nodes"
        gets = f"{gets}, or {suggestions}" if len(each) > 1 else suggestions
    summary = (
        f"{at_risk.sentence[0].upper()}{at_risk.sentence[1:]}. It can {probing}get {gets}. "
        + bits_sentence(at_risk.bits)
    )
    epsilon = delta = None
    if policy.epsilon is not None:
        # A link counts in the queries about either of its ends.
        queries = min(answers, 2 * policy.pairs_per_node)
        epsilon, delta = privacy_loss(policy.epsilon, queries)
        summary += (
            f" One link can lose ε = {epsilon:g} (δ = {delta:.1e}): {policy.epsilon:g} in each of "
            f"{queries:,} queries. That leaves out a refusal for `max_sealed_list`."
        )
    return Exposure(
        links_tested=tested,
        share=tested / possible,
        epsilon_per_link=epsilon,
        delta_per_link=delta,
        summary=summary,
        links_at_risk=at_risk.links,
        share_at_risk=at_risk.share,
        links=graph.edges,
        possible_links=possible,
        bits_disclosed=at_risk.bits,
    )


def bits_sentence(bits: int) -> str:
    """Give the bound on bits. The sentence follows one with the estimate of links."""
    return (
        f"The answers carry at most {bits:,} bits. That limits what any attack can read in them, "
        "whereas the number of links is an estimate from our own attacks, and one bit can confirm "
        "many links."
    )


def _answers(protocol: PeerProtocol, policy: Policy, graph: Graph) -> int:
    if protocol.hides_pair:  # `pairs_per_node` cannot apply to queries that name no node.
        return policy.pairs_in_a_window
    # A node has one row, however often that is asked for.
    for_a_node = min(policy.pairs_per_node, 1) if protocol.suggests else policy.pairs_per_node
    return min(policy.pairs_in_a_window, for_a_node * graph.nodes)


def _probed(policy: Policy, graph: Graph) -> int:
    answers = min(policy.pairs_in_a_window, policy.pairs_per_node * graph.nodes)
    return bits_of_probes(answers, policy)


def policy_warnings(peer: str, policy: Policy, graph: Graph) -> Iterator[str]:
    subject = f"the policy for {peer}"
    at_risk = risk(policy, graph)
    if at_risk.share > HIGH_SHARE and not policy.trusted:
        yield (
            f"{subject} exposes a high share of the graph: {at_risk.sentence}. "
            f"Under [answer] in its file, {safer(policy, graph)}"
        )
    if policy.degrees and policy.direct_links == "hide":
        yield (
            f"{subject} hides direct links, but a joint degree still counts them; "
            "to hide them from that too, set `degrees = false`"
        )
    protocols = allowed_protocols(policy)
    if policy.direct_links == "hide" and any(protocol.suggests for protocol in protocols):
        yield (
            f"{subject} hides direct links, but in mode suggest a likely node that is missing from "
            "a row is probably one; to hide them from that too, take suggest out of `modes`"
        )
    for key in dict.fromkeys(protocol.limit_key for protocol in protocols):
        possible = max(
            protocol.longest_possible for protocol in protocols if protocol.limit_key == key
        )
        if (allowed := getattr(policy, key)) > possible:
            yield (
                f"{subject} has {key} = {allowed}, but no query can carry more than "
                f"{possible:,}; lower it to that"
            )


def ending_soon(peer: str, policy: Policy) -> Iterator[str]:
    if policy.ends - time.time() < _NOTICE:
        yield f"{peer} gets no answers after {policy.expires}; to go on, change its `expires`"


def safer(policy: Policy, graph: Graph) -> str:
    """Advise the changes after which the policy no longer exposes a high share."""
    changes = []
    if any(protocol.profile.shows_members for protocol in allowed_protocols(policy)):
        safe = [each.suite for each in PROTOCOLS if each.suite and not each.profile.shows_members]
        policy = replace(policy, suites=tuple(safe))
        changes.append(f"`suites = {json.dumps(safe)}`")

    def share_with(pairs: int) -> float:
        return risk(replace(policy, pairs=pairs), graph).share

    pairs = bisect_right(range(1, policy.pairs + 1), HIGH_SHARE, key=share_with)
    if not pairs:
        return "set `trusted = true` to accept that, as the graph is too small for any budget"
    if pairs < policy.pairs:
        changes.append(f"`pairs = {pairs}`")
    return f"set {' and '.join(changes)}, or `trusted = true` if that is meant"
