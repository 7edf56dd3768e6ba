"""The most bits about our graph that one reply can carry, whatever the asker has sent.

A reply can be simulated from one of a fixed number of values, so it carries at most the logarithm
of that number. Theorem 13 in docs/proofs.md counts those values. The figures go into the audit and
into reports, and never decide whether a query is answered.
"""

from collections.abc import Collection
from functools import cache
from math import comb, prod

from pplpd.core.ledger.budgets import CHECKS_PER_WINDOW
from pplpd.core.policy import Policy
from pplpd.core.protocol.blind import BLIND, list_sizes
from pplpd.core.protocol.id_check import MOST_ZEROS, SAMPLE
from pplpd.core.protocol.interface import PeerProtocol, QueryFootprint
from pplpd.core.protocol.registry import allowed_protocols
from pplpd.core.protocol.sealed import SEALED
from pplpd.core.protocol.sets import sizes_within
from pplpd.core.protocol.strict import CLASSES, STRICT
from pplpd.core.protocol.suggest import SUGGEST

_VALUES_OF_PATHS = 8 + 4 * 45  # the numbers under 2⁴⁸ that have only three leading bits
_VALUES_OF_AN_ENTRY = 2**31 * 16  # in a row: a node and a score, or nothing
_IN_PLACE_OF_A_COUNT = 2  # `linked`, and a refusal for size


def bits_of_query(footprint: QueryFootprint, policy: Policy) -> int:
    protocol, flags, *_ = footprint.requirements
    by_probes = footprint.probes if protocol and protocol.profile.shows_members else 0
    return answer_bits(footprint.kind, protocol, policy, flags) + by_probes


def bits_in_a_window(policy: Policy) -> int:
    """Bound all that a peer can get in one window, if it always asks for the richest answer."""
    answers, protocols = policy.pairs_in_a_window, allowed_protocols(policy)
    # A joint degree carries less than a count in its suite, and a request for names nothing.
    usable = [each.mode for each in protocols if policy.pairs_per_node or each.hides_pair]
    richest = max((bits_of_kind(mode, policy) for mode in usable), default=0)
    checks = min(answers, CHECKS_PER_WINDOW) if policy.overlap and policy.modes else 0
    by_checks = checks * max(0, bits_of_kind("overlap", policy) - richest)
    return answers * richest + by_checks + bits_of_probes(answers if usable else 0, policy)


def bits_of_kind(kind: str, policy: Policy) -> int:
    """Bound one reply of a kind in the audit, in any suite and with all that the policy allows."""
    if kind == "overlap":
        return answer_bits(kind, None, policy, ())
    mode = {"degree": "psi", "names": SUGGEST.mode}.get(kind, kind)
    flags = [flag for flag in STRICT.supported_flags if getattr(policy, flag)]
    protocols = (each for each in allowed_protocols(policy) if each.mode == mode)
    return max(
        (answer_bits(kind, each, policy, [*filter(each.supports, flags)]) for each in protocols),
        default=0,
    )


def bits_of_probes(answers: int, policy: Policy) -> int:
    """Count the links that a peer can test one by one in a window, with three lists a query."""
    shows_members = any(each.profile.shows_members for each in allowed_protocols(policy))
    return min(policy.probes, 3 * policy.max_list * answers) if shows_members else 0


def answer_bits(
    kind: str, protocol: PeerProtocol | None, policy: Policy, flags: Collection[str]
) -> int:
    """Bound one reply. A suite that shows which ids match also gives a bit for each probe."""
    limit = protocol.limit(policy) if protocol else 0
    if kind == "overlap":
        values = (SAMPLE + 1) * (MOST_ZEROS + 1)
    elif protocol is SUGGEST:
        values = 1 if kind == "names" else _VALUES_OF_AN_ENTRY**policy.suggestions
    elif protocol is BLIND:
        values = values_in_blind(limit)
    elif kind == "degree":
        values = 1 + (comb(limit + 2, 2) if protocol is STRICT else limit + 1)
    else:
        counts = _counts(protocol, limit, CLASSES if "neighbour_degrees" in flags else 1)
        values = counts * (_VALUES_OF_PATHS if "paths" in flags else 1) + _IN_PLACE_OF_A_COUNT
    return (values - 1).bit_length()


def values_in_blind(size: int) -> int:
    """Count the ways in which the four lists can have zeros."""
    return prod(entries + 1 for entries in list_sizes(size))


@cache
def _counts(protocol: PeerProtocol, limit: int, classes: int) -> int:
    """Count what the two lists of a pair can show, with their padded sizes."""
    sizes = sizes_within(limit)
    if protocol is STRICT:
        # An entry of x's list is unmarked, a crossover, in the overlap, or else in `local2`. One of
        # y's is unmarked or a crossover. The order of the entries shows nothing.
        return prod(sum(comb(p + marks, p) for p in sizes) for marks in (3 * classes, classes))
    if protocol is SEALED:
        return sum(of_x + of_y + 1 for of_x in sizes for of_y in sizes)
    return len(sizes) ** 2 * (limit + 1)
