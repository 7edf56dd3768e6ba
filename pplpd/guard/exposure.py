"""What a policy lets a cheating peer learn in one window.

`risk` estimates the links that it could find. `exposure` bounds the links that it could test.
"""

from typing import Any, NamedTuple

from pplpd.config.policy import Policy
from pplpd.graph.store import NO_NODES, Graph
from pplpd.protocol.noise import DELTA
from pplpd.protocol.sets import split
from pplpd.protocol.way import Way
from pplpd.protocol.ways import allowed_ways
from pplpd.text import duration

# The classes of the weighted scores single out matches, so reckon nearly three times the usual.
_LINKS_PER_PAIR_WITH_CLASSES = 14
_SMALLEST_SETS = split(None, None, NO_NODES, NO_NODES)


class Risk(NamedTuple):
    links: int
    share: float  # of the graph's links
    sentence: str


class Exposure(NamedTuple):
    links_tested: int
    share: float  # of all possible links
    epsilon_per_link: float | None
    delta_per_link: float | None
    summary: str


def links_per_pair(way: Way[Any], policy: Policy) -> int:
    with_classes = policy.neighbour_degrees and "neighbour_degrees" in way.gives
    return _LINKS_PER_PAIR_WITH_CLASSES if with_classes else way.links_per_pair


def risk(policy: Policy, graph: Graph) -> Risk:
    answers = _answers(policy, graph.nodes)

    def by_counts(way: Way[Any]) -> int:
        price = way.probes(_SMALLEST_SETS)
        return links_per_pair(way, policy) * min(
            answers, policy.probes // price if price else answers
        )

    found = max(map(by_counts, allowed_ways(policy)), default=0) + _probed(policy, answers)
    links = min(found, graph.edges)
    share = links / max(1, graph.edges)
    amount = f"about {links:,} of our {graph.edges:,} links ({_percent(share)})"
    if links == graph.edges:
        amount = f"all {links:,} of our links"
    sentence = f"in {duration(policy.window)}, a peer that cheats could find {amount}"
    return Risk(links, share, sentence)


def exposure(policy: Policy, nodes: int) -> Exposure:
    if not (answers := _answers(policy, nodes)):
        return Exposure(0, 0.0, None, None, "This peer may not ask, and learns nothing.")

    # A test is one yes or no, so a count is worth as many tests as it has bits.
    largest_count = 2 * max(way.limit(policy) for way in allowed_ways(policy))
    by_counts, by_probes = answers * largest_count.bit_length(), _probed(policy, answers)
    possible = max(1, nodes * (nodes - 1) // 2)
    tested = min(by_probes + by_counts, possible)

    probing = f"test {by_probes:,} links one by one, and " if by_probes else ""
    kind = "noisy" if policy.epsilon else "exact"
    summary = f"It can {probing}get answers about {answers:,} pairs, with {kind} counts."
    if policy.epsilon is None:
        return Exposure(tested, tested / possible, None, None, summary)
    # A link counts in the queries about either of its ends.
    queries = min(answers, 2 * policy.pairs_per_node)
    epsilon, delta = queries * policy.epsilon, queries * DELTA
    summary += (
        f" One link can lose ε = {epsilon:g} (δ = {delta:.1e}): {policy.epsilon:g} in each of "
        f"{queries:,} queries. That leaves out a refusal for `max_sealed_list`."
    )
    return Exposure(tested, tested / possible, epsilon, delta, summary)


def exposure_report(policy: Policy, graph: Graph) -> dict[str, Any]:
    tests, (links, _, sentence) = exposure(policy, graph.nodes), risk(policy, graph)
    opening = f"{sentence[0].upper()}{sentence[1:]}. " if tests.links_tested else ""
    return tests._asdict() | {"summary": opening + tests.summary, "links_at_risk": links}


def _answers(policy: Policy, nodes: int) -> int:
    if not allowed_ways(policy):
        return 0
    life = policy.pairs if policy.total_pairs is None else policy.total_pairs
    return min(policy.pairs, policy.pairs_per_node * nodes, life)


def _probed(policy: Policy, answers: int) -> int:
    """Links that can be tested one by one, with the three lists of each query."""
    if any(way.shows_members for way in allowed_ways(policy)):
        return min(policy.probes, 3 * policy.max_list * answers)
    return 0


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 1e-6 <= share < 0.1 else f"{share:.0%}"
