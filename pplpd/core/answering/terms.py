"""Which queries a policy allows, apart from its budgets.

A policy's *terms* are what every peer is told of it. Both sides judge a query by the terms: the
answerer to enforce them, and the asker so that it wastes no masks on a refusal.
"""

from pplpd.core.policy import Policy
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.interface import Requirements
from pplpd.core.protocol.messages import IndexOffer, Terms
from pplpd.core.protocol.registry import suites_of
from pplpd.core.protocol.sealed import SEALED


def terms_of(
    policy: Policy, *, prefixes_differ: bool = False, index: IndexOffer | None = None
) -> Terms:
    return Terms(
        modes=list(policy.modes),
        direct_links=policy.direct_links,
        degrees=policy.degrees,
        pairs_per_second=float(policy.pairs_per_second),
        window=float(policy.window),
        pairs=policy.pairs,
        pairs_per_node=policy.pairs_per_node,
        probes=policy.probes,
        max_list=policy.max_list,
        max_sealed_list=SEALED.limit(policy),
        epsilon=policy.epsilon,
        suites=list(policy.suites),
        overlap=policy.overlap,
        neighbour_degrees=policy.neighbour_degrees,
        total_pairs=policy.total_pairs,
        expires=policy.expires.isoformat() if policy.expires else None,
        prefixes_differ=prefixes_differ,
        paths=policy.paths,
        blind_size=policy.blind_size if BLIND.allowed_by(policy) else None,
        index=index,
        suggestions=policy.suggestions,
    )


def broken_limit(requirements: Requirements, terms: Terms) -> str | None:
    """Return the key of the first limit that rules a query out, or None if it is allowed."""
    protocol, flags, longest, index_id = requirements
    if not terms.modes or (protocol and protocol.mode not in terms.modes):
        return "modes"
    if index_id and not (terms.index and terms.index.id == index_id):
        return "index"
    if protocol and protocol.suite and protocol.suite not in suites_of(terms):
        return "suites"
    for key in flags:
        if not getattr(terms, key):
            return key
    if protocol and longest > protocol.limit(terms):
        return protocol.limit_key
    return None
