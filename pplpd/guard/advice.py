"""What an operator should know of a policy: valid, but probably not what is meant."""

import time
from collections.abc import Iterator

from pplpd.config.policy import Policy
from pplpd.graph.store import Graph
from pplpd.guard.exposure import links_per_pair, risk
from pplpd.protocol.padding import ladder_each
from pplpd.protocol.ways import WAYS, allowed_ways

HIGH_SHARE = 0.1
_NOTICE = 30 * 86400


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
    ways = allowed_ways(policy)
    for key in dict.fromkeys(way.limit_key for way in ways):
        possible = max(way.longest_possible for way in ways if way.limit_key == key)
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
    ways, changes = allowed_ways(policy), []
    if any(way.shows_members for way in ways):
        suites = ", ".join(f'"{way.suite}"' for way in WAYS if way.suite and not way.shows_members)
        changes.append(f"`suites = [{suites}]`")
    pairs = int(HIGH_SHARE * graph.edges) // max(links_per_pair(way, policy) for way in ways)
    if not pairs:
        return "set `trusted = true` to accept that, as the graph is too small for any budget"
    if pairs < policy.pairs:
        changes.append(f"`pairs = {pairs}`")
    return f"set {' and '.join(changes)}, or `trusted = true` if that is meant"


def oversized_nodes(policy: Policy, graph: Graph) -> dict[str, int]:
    """For each limit on a list, how many of our nodes get a refusal in every way that it binds."""
    rungs, ways = ladder_each(graph.degrees()), allowed_ways(policy)
    return {
        key: int((rungs > max(way.limit(policy) for way in ways if way.limit_key == key)).sum())
        for key in dict.fromkeys(way.limit_key for way in ways)
    }
