"""The most that a policy lets a cheating peer learn in one window, counted in tests of a link."""

from typing import NamedTuple

from pplpd.config.policy import Policy
from pplpd.protocol.noise import DELTA
from pplpd.protocol.ways import WAYS
from pplpd.text import duration

HIGH_SHARE = 0.01


class Exposure(NamedTuple):
    links_tested: int
    share: float  # of all possible links
    epsilon_per_link: float | None
    delta_per_link: float | None
    summary: str

    @property
    def high(self) -> bool:
        return self.share >= HIGH_SHARE


def exposure(policy: Policy, nodes: int) -> Exposure:
    answers = min(policy.pairs, policy.pairs_per_node * nodes) if policy.modes else 0
    if not answers:
        return Exposure(0, 0.0, None, None, "This peer may not ask, and learns nothing.")

    # A test is one yes or no, so a count is worth as many tests as it has bits.
    largest_count = 2 * max(way.limit(policy) for way in WAYS if way.mode in policy.modes)
    by_counts = answers * largest_count.bit_length()
    by_probes = min(policy.probes, 3 * policy.max_list * answers) if "psi" in policy.modes else 0
    possible = max(1, nodes * (nodes - 1) // 2)
    tested = min(by_probes + by_counts, possible)
    share = tested / possible

    probing = f"test {by_probes:,} links one by one, and " if by_probes else ""
    summary = (
        f"In {duration(policy.window)} a cheating peer can {probing}get {answers:,} "
        f"{'noisy' if policy.epsilon else 'exact'} counts, worth up to {by_counts:,} tests of a "
        f"link: in all {_percent(share)} of the {possible:,} possible links among {nodes:,} nodes. "
    )
    if policy.epsilon is None:
        summary += "By aiming at likely links, it can find a far larger share of the real ones."
        return Exposure(tested, share, None, None, summary)
    # A link counts in the queries about either of its ends.
    queries = min(policy.pairs, 2 * policy.pairs_per_node)
    epsilon, delta = queries * policy.epsilon, queries * DELTA
    summary += (
        f"One link can lose ε = {epsilon:g} (δ = {delta:.1e}): "
        f"{policy.epsilon:g} in each of {queries:,} queries."
    )
    return Exposure(tested, share, epsilon, delta, summary)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-6 else "under 0.0001%"
