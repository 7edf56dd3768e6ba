"""What a policy lets a malicious peer learn in one window, and what to warn the operator of.

`risk` estimates the links that it could find. `exposure` bounds the links that it could test.
"""

import math
import time
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from pplpd.api.replies import Exposure
from pplpd.core.answering.leakage import _shows_paths, links_leaked_per_pair
from pplpd.core.policy import BLIND_SIZES, Policy
from pplpd.core.protocol.blind import BLIND, answer_bits
from pplpd.core.protocol.index import count_large
from pplpd.core.protocol.interface import CountingProtocol
from pplpd.core.protocol.registry import PROTOCOLS, allowed_protocols
from pplpd.core.protocol.sealed import DELTA
from pplpd.core.protocol.sets import EMPTY_SETS, padded_sizes
from pplpd.model.graph import Graph
from pplpd.model.text import counted, duration, percent

_BITS_OF_PATHS = 8  # its highest bits and their place take fewer than 256 values

HIGH_SHARE = 0.1
_NOTICE = 30 * 86400


class Risk(NamedTuple):
    """An estimate of the links that a malicious peer could find in one window."""

    links: int
    share: float  # of the graph's links
    sentence: str


def risk(policy: Policy, graph: Graph) -> Risk:
    def by_counts(protocol: CountingProtocol) -> int:
        answers, price = _answers(protocol, policy, graph), protocol.profile.probes(EMPTY_SETS)
        return links_leaked_per_pair(protocol, policy) * min(
            answers, policy.probes // price if price else answers
        )

    found = max(map(by_counts, allowed_protocols(policy)), default=0) + _probed(policy, graph)
    links = min(found, graph.edges)
    share = links / max(1, graph.edges)
    amount = f"about {links:,} of our {graph.edges:,} links ({percent(share)})"
    if links == graph.edges:
        amount = f"all {links:,} of our links"
    sentence = f"in {duration(policy.window)}, a peer that cheats could find {amount}"
    return Risk(links, share, sentence)


def exposure(policy: Policy, graph: Graph) -> Exposure:
    each = {protocol: _answers(protocol, policy, graph) for protocol in allowed_protocols(policy)}
    if not (answers := max(each.values(), default=0)):
        return Exposure(
            links_tested=0,
            share=0.0,
            epsilon_per_link=None,
            delta_per_link=None,
            summary="This peer may not ask, and learns nothing.",
            links=graph.edges,
            possible_links=_possible_links(graph),
        )

    # A test is one yes or no, so a count is worth as many tests as it has bits.
    by_counts = answers * max(_bits(protocol, policy) for protocol in each)
    by_probes = _probed(policy, graph)
    possible = _possible_links(graph)
    tested = min(by_probes + by_counts, possible)

    at_risk = risk(policy, graph)
    probing = f"test {by_probes:,} links one by one, and " if by_probes else ""
    summary = (
        f"{at_risk.sentence[0].upper()}{at_risk.sentence[1:]}. It can {probing}get answers about "
        f"{answers:,} pairs, with {'noisy' if policy.epsilon else 'exact'} counts. That is enough "
        f"to test {percent(tested / possible)} of all {possible:,} pairs of our nodes for a link, "
        "but a cheat tests the likely ones, so go by the links that it could find."
    )
    epsilon = delta = None
    if policy.epsilon is not None:
        # A link counts in the queries about either of its ends.
        queries = min(answers, 2 * policy.pairs_per_node)
        epsilon, delta = queries * policy.epsilon, queries * DELTA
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
    )


def _possible_links(graph: Graph) -> int:
    return max(1, graph.nodes * (graph.nodes - 1) // 2)


def _answers(protocol: CountingProtocol, policy: Policy, graph: Graph) -> int:
    life = policy.pairs if policy.total_pairs is None else policy.total_pairs
    # `pairs_per_node` cannot apply to queries that name no node.
    by_node = life if protocol.hides_pair else policy.pairs_per_node * graph.nodes
    return min(policy.pairs, by_node, life)


def _bits(protocol: CountingProtocol, policy: Policy) -> int:
    if protocol.hides_pair:
        return math.ceil(answer_bits(policy.blind_size))
    paths = _BITS_OF_PATHS * _shows_paths(protocol, policy)
    return (2 * protocol.limit(policy)).bit_length() + paths


def _probed(policy: Policy, graph: Graph) -> int:
    """Links that can be tested one by one, with the three lists of each query."""
    for protocol in allowed_protocols(policy):
        if protocol.profile.shows_members:
            return min(policy.probes, 3 * policy.max_list * _answers(protocol, policy, graph))
    return 0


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
    """The changes that bring a policy under the high share."""
    protocols, changes = allowed_protocols(policy), []
    if any(protocol.profile.shows_members for protocol in protocols):
        suites = ", ".join(
            f'"{protocol.suite}"'
            for protocol in PROTOCOLS
            if protocol.suite and not protocol.profile.shows_members
        )
        changes.append(f"`suites = [{suites}]`")
    pairs = int(HIGH_SHARE * graph.edges) // max(
        links_leaked_per_pair(protocol, policy) for protocol in protocols
    )
    if not pairs:
        return "set `trusted = true` to accept that, as the graph is too small for any budget"
    if pairs < policy.pairs:
        changes.append(f"`pairs = {pairs}`")
    return f"set {' and '.join(changes)}, or `trusted = true` if that is meant"


def oversized_nodes(policy: Policy, graph: Graph) -> dict[str, int]:
    """For each limit on a size, count our nodes that it bars from all its protocols."""
    sizes, counts = padded_sizes(graph.degrees()), dict[str, int]()
    for protocol in allowed_protocols(policy):
        key, limit = protocol.limit_key, protocol.limit(policy)
        barred = count_large(graph, limit) if protocol.hides_pair else int((sizes > limit).sum())
        counts[key] = min(barred, counts.get(key, barred))
    return counts


def blind_size_advice(peer: str, policy: Policy, graph: Graph) -> Iterator[str]:
    """Name a `blind_size` at which no node is large, if some are now."""
    if not (BLIND.allowed_by(policy) and count_large(graph, policy.blind_size)):
        return
    least = max(policy.blind_size + 1, int(graph.degrees().max()))
    sizes = [size for size in BLIND_SIZES if size >= least]
    enough = bisect_left(sizes, True, key=lambda size: not count_large(graph, size))
    if enough < len(sizes):
        yield (
            f"no node would be too large for {peer} with blind_size = {sizes[enough]}, but each "
            f"query would take {sizes[enough] / policy.blind_size:.3g} times as long, and let a "
            "peer that cheats find more links"
        )
    else:
        largest = BLIND_SIZES[-1]
        yield (
            f"even the largest blind_size, {largest}, would leave "
            f"{counted(count_large(graph, largest), 'node')} too large for {peer}"
        )
