"""How many links a malicious asker could find with one query."""

import math

from pplpd.core.policy import Policy
from pplpd.core.protocol.blind import answer_bits
from pplpd.core.protocol.interface import CountingProtocol, QueryFootprint

# The classes of the weighted scores split each count, so one query tests several groups of links.
_LINKS_LEAKED_WITH_CLASSES = 35
# `paths` is one more count beside the three intersections, and is never split by class.
_LINKS_LEAKED_BY_PATHS = 5


def links_leaked_per_pair(protocol: CountingProtocol, policy: Policy) -> int:
    if protocol.hides_pair:  # measured at the default size, and a larger one has more bits
        more_bits = answer_bits(policy.blind_size) / answer_bits(Policy().blind_size)
        return math.ceil(protocol.profile.links_leaked_per_pair * more_bits)
    with_classes = policy.neighbour_degrees and "neighbour_degrees" in protocol.supported_flags
    links = _LINKS_LEAKED_WITH_CLASSES if with_classes else protocol.profile.links_leaked_per_pair
    return links + _LINKS_LEAKED_BY_PATHS * _shows_paths(protocol, policy)


def links_at_risk(footprint: QueryFootprint, policy: Policy) -> int:
    """Of one query."""
    if (protocol := footprint.requirements.protocol) is None:
        return 0
    tested = footprint.probes if protocol.profile.shows_members else 0
    return links_leaked_per_pair(protocol, policy) + tested


def _shows_paths(protocol: CountingProtocol, policy: Policy) -> bool:
    return policy.paths and "paths" in protocol.supported_flags
