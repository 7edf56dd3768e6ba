"""How much one answer can give away in each protocol, and which nodes a policy cannot serve.

The figures for links are estimates from our own attacks, and no bounds; `bits.py` has a bound. They
go into the audit and into warnings, and never decide whether a query is answered.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

from pplpd.core.answering.bits import answer_bits, values_in_blind
from pplpd.core.policy import BLIND_SIZES, LONGEST_ROW, Policy
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.index import count_large
from pplpd.core.protocol.interface import PeerProtocol, QueryFootprint
from pplpd.core.protocol.registry import allowed_protocols
from pplpd.core.protocol.rows import count_walks
from pplpd.core.protocol.sealed import DELTA
from pplpd.core.protocol.sets import padded_sizes
from pplpd.core.protocol.suggest import most_walks
from pplpd.model.graph import Graph
from pplpd.model.text import counted

# The classes of the weighted scores split each count, so one query tests several groups of links.
_LINKS_LEAKED_WITH_CLASSES = 35
# `paths` is one more count beside the three intersections, and is never split by class.
_LINKS_LEAKED_BY_PATHS = 5
_BITS_OF_PATHS = 8  # the rounded number of paths has fewer than 256 possible values
# A row of up to so many entries gives away this share of its node's degree, in links. Each share is
# a quarter over the best run of our attack.
_SHARE_OF_DEGREE_LEAKED = ((3, 0.27), (10, 0.34), (32, 0.63), (LONGEST_ROW, 0.82))


def links_leaked_per_pair(protocol: PeerProtocol, policy: Policy) -> int:
    if protocol.hides_pair:
        # We measured at the default size. A larger size gives each answer more bits.
        more_bits = math.log(
            values_in_blind(policy.blind_size), values_in_blind(Policy().blind_size)
        )
        return math.ceil(protocol.profile.links_leaked_per_pair * more_bits)
    with_classes = policy.neighbour_degrees and protocol.supports("neighbour_degrees")
    links = _LINKS_LEAKED_WITH_CLASSES if with_classes else protocol.profile.links_leaked_per_pair
    return links + _LINKS_LEAKED_BY_PATHS * _shows_paths(protocol, policy)


def links_leaked_by_rows(rows: int, length: int, graph: Graph, *, beyond: int = 0) -> int:
    """Estimate the links that so many rows give away, if the peer asks about our largest nodes.

    With `beyond`, count only what each row gives over that many links.
    """
    share = next(share for longest, share in _SHARE_OF_DEGREE_LEAKED if length <= longest)
    return int(np.ceil((share * graph.descending_degrees[:rows] - beyond).clip(0).sum()))


def links_at_risk(footprint: QueryFootprint, policy: Policy) -> int:
    """Estimate the links that a malicious asker could find with this one count."""
    if (protocol := footprint.requirements.protocol) is None:
        return 0
    tested = footprint.probes if protocol.profile.shows_members else 0
    return links_leaked_per_pair(protocol, policy) + tested


def _shows_paths(protocol: PeerProtocol, policy: Policy) -> bool:
    return policy.paths and protocol.supports("paths")


def tests_per_answer(protocol: PeerProtocol, policy: Policy) -> int:
    """Estimate the links that an answer can test, if each bit of its result is one yes or no."""
    if protocol.suggests or protocol.hides_pair:
        return answer_bits(protocol.mode, protocol, policy, ())
    paths = _BITS_OF_PATHS * _shows_paths(protocol, policy)
    return (2 * protocol.limit(policy)).bit_length() + paths


def privacy_loss(epsilon: float, answers: int) -> tuple[float, float]:
    """Add up the ε and δ of noisy answers."""
    return answers * epsilon, answers * DELTA


def oversized_nodes(policy: Policy, graph: Graph) -> dict[str, int]:
    """Return, for each key of the policy that limits a size, how many of our nodes exceed it.

    Where several protocols share a key, a node counts only if it is too large for all of them. The
    nodes whose rows are too much work are under `suggestions`.
    """
    sizes, counts = padded_sizes(graph.degrees()), dict[str, int]()
    for protocol in allowed_protocols(policy):
        key, limit = protocol.limit_key, protocol.limit(policy)
        if protocol.suggests:
            everyone = np.arange(graph.nodes, dtype=np.int32)
            key = "suggestions"
            barred = int((count_walks(graph, everyone) > most_walks(policy)).sum())
        else:
            barred = (
                count_large(graph, limit) if protocol.hides_pair else int((sizes > limit).sum())
            )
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
