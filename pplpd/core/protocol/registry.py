"""The counting protocols, which of them a policy allows, and answering within that policy.

Asker and answerer judge a query by the same rules: the asker to save its masks, and the answerer
to enforce them.
"""

from typing import Any

from pplpd.core.policy import Policy
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.dh_psi import DH_MODP2048, DH_X25519
from pplpd.core.protocol.id_check import ID_CHECK
from pplpd.core.protocol.interface import (
    CountingProtocol,
    LocalParty,
    Query,
    QueryFootprint,
    Requirements,
    RoundTrip,
)
from pplpd.core.protocol.messages import IndexOffer, Linked, Refusal, Reply, Terms
from pplpd.core.protocol.sealed import SEALED
from pplpd.core.protocol.sets import longest_list
from pplpd.core.protocol.strict import STRICT
from pplpd.model.errors import InputError

# Within a mode, the fastest comes first.
PROTOCOLS = (DH_X25519, STRICT, DH_MODP2048, SEALED, BLIND)
MODES = tuple(dict.fromkeys(protocol.mode for protocol in PROTOCOLS))
ROUND_TRIPS: list[RoundTrip[Any]] = [ID_CHECK, *(t for p in PROTOCOLS for t in p.round_trips)]

_VERSION_0_1_SUITES = [DH_X25519.name, DH_MODP2048.name]
_NEEDED_BY = {
    "degrees": "further scores need",
    "neighbour_degrees": "the weighted scores need",
    "paths": "the score katz needs",
    "overlap": "a check of ids needs",
}
# A refusal for one of these reasons holds for every pair of a job.
BLANKET_REASONS = ("modes", "suites", *_NEEDED_BY, "total_pairs", "expires")


class Responder:
    """Takes one query through validation, the policy's early replies and the answerer's role.

    Making one takes masks, and so happens on the event loop. `reply` may run on any thread.
    """

    def __init__(
        self, party: LocalParty, policy: Policy, query: Query, footprint: QueryFootprint
    ) -> None:
        self._graph, self._policy, self._query = party.graph, policy, query
        self._protocol = footprint.requirements.protocol
        self._nodes = [party.graph.find(name) for name in footprint.names]
        self._own_longest = longest_list(party.graph, self._nodes)
        # Of the lists to be computed on. Ours counts only up to the limit, as a longer is refused.
        limit = self._protocol.limit(policy) if self._protocol else 0
        self.longest = max(footprint.requirements.longest, min(self._own_longest, limit))
        round_trips = self._protocol.round_trips if self._protocol else [ID_CHECK]
        [round_trip] = (each for each in round_trips if isinstance(query, each.query))
        self._early = self._early_reply()
        # An early reply uses no mask, so its role is told of no node, and takes none.
        nodes = [None] * len(self._nodes) if self._early else self._nodes
        self._role = round_trip.answerer(party, nodes, policy)

    def reply(self) -> Reply:
        self._role.receive(self._query)
        return self._early or self._role.answer()

    def _early_reply(self) -> Reply | None:
        """These say something of our graph, so they are charged as an answer is."""
        policy, protocol, nodes = self._policy, self._protocol, self._nodes
        if policy.direct_links == "disclose" and len(nodes) == 2 and self._graph.linked(*nodes):
            return Linked()
        if protocol and self._own_longest > protocol.limit(policy):
            detail = f"a node has more neighbours there than {_describe_limit(protocol, policy)}"
            return Refusal(protocol.limit_key, detail)
        return None


def allowed_protocols(policy: Policy) -> list[CountingProtocol]:
    return [protocol for protocol in PROTOCOLS if protocol.allowed_by(policy)]


def needs_upgraded_peer(policy: Policy) -> bool:
    """Whether a policy has suites, but none that version 0.1 knows."""
    allowed = [protocol.suite for protocol in allowed_protocols(policy) if protocol.suite]
    return bool(allowed) and set(allowed).isdisjoint(_VERSION_0_1_SUITES)


def choose_protocol(
    mode: str, suite: str, flags: tuple[str, ...], terms: Terms | None
) -> CountingProtocol:
    """Of the protocols that our own `suite` allows, the fastest that the peer allows, if any."""
    able = [
        each for each in PROTOCOLS if each.mode == mode and set(flags) <= set(each.supported_flags)
    ]
    if not able:
        # To advise another mode in place of `blind` would be to advise naming the pair.
        other = "" if mode == BLIND.mode else ", or use --mode psi"
        raise InputError(
            f"further scores are refused in mode {mode}: they need the peer's degrees or paths, "
            f"which that mode hides. Drop --scores{other}"
        )
    ours = [each for each in able if each.suite is None or suite in (each.suite, "auto")]
    if not ours:
        raise InputError(
            f"suite {suite} cannot compute these scores; under [ask] in our file for the peer, set "
            f'`suite` to "{able[0].name}" or "auto"'
        )
    return next((each for each in ours if each.suite in _suites_of(terms)), ours[0])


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
        left=None,
        paths=policy.paths,
        blind_size=policy.blind_size if BLIND.allowed_by(policy) else None,
        index=index,
    )


def forbidden(requirements: Requirements, terms: Terms) -> Refusal | None:
    """Why the terms rule a query out, if they do. In these words, "it" is the answerer."""
    protocol, flags, longest, index_id = requirements
    if protocol is None and not terms.modes:
        return Refusal("modes", "its policy allows no mode")
    if protocol and protocol.mode not in terms.modes:
        detail = f"mode {protocol.mode} is not among the `modes` of its policy"
        return Refusal("modes", f"{detail}; {_other_mode(protocol, terms)}")
    if index_id and not (terms.index and terms.index.id == index_id):
        return Refusal("index", "it has replaced that index", retry_after=1.0)
    if protocol and protocol.suite and protocol.suite not in _suites_of(terms):
        return Refusal("suites", _other_suite(protocol.suite, flags, terms))
    for key in flags:
        if not getattr(terms, key):
            is_known = key == "degrees" or None not in (terms.suites, getattr(terms, key))
            old = "" if is_known else ", and a newer pplpd"
            return Refusal(key, f"{_NEEDED_BY[key]} `{key} = true` in its policy{old}")
    if protocol and longest > protocol.limit(terms):
        limit, elsewhere = _describe_limit(protocol, terms), _fits_elsewhere(requirements, terms)
        detail = f"our neighbours pad to a list of {longest}, over {limit}{elsewhere}"
        return Refusal(protocol.limit_key, detail)
    return None


def _suites_of(terms: Terms | None) -> list[str]:
    """A peer that names none runs version 0.1."""
    return _VERSION_0_1_SUITES if terms is None or terms.suites is None else terms.suites


def _describe_limit(protocol: CountingProtocol, terms: Policy | Terms) -> str:
    """Whose limit it is, and whether it can be raised."""
    if (limit := protocol.limit(terms)) < protocol.longest_possible:
        return f"its {protocol.limit_key} = {limit}, which only its operator can raise"
    return f"its {protocol.limit_key} = {limit}, the most that {protocol.name} can carry"


def _other_mode(protocol: CountingProtocol, terms: Terms) -> str:
    if protocol.hides_pair:  # a peer must not be able to talk us into naming our pairs
        newer = ", which takes a newer pplpd" if terms.paths is None else ""  # 0.2 or older
        return f"ask its operator to run `pplpd pair --replace --blind` with our card{newer}"
    return f"use --mode {' or '.join(terms.modes)}" if terms.modes else "it allows no mode"


def _other_suite(suite: str, flags: tuple[str, ...], terms: Terms) -> str:
    allowed = _suites_of(terms)
    usable = [
        p.name for p in PROTOCOLS if p.suite in allowed and set(flags) <= set(p.supported_flags)
    ]
    ours = f', or set `suite` to "{usable[0]}" under [ask] in our file for it' if usable else ""
    if terms.suites is None:
        return f"its pplpd is too old to have {suite} among its `suites`; have it upgraded{ours}"
    is_newer = usable and usable[0] not in _VERSION_0_1_SUITES
    return (
        f"suite {suite} is not among the `suites` of its policy; ask its operator to add it{ours}"
        + (", which may take a newer pplpd" if is_newer else "")
    )


def _fits_elsewhere(requirements: Requirements, terms: Terms) -> str:
    """Names another protocol that these terms would let through."""
    protocol, flags, longest, _ = requirements
    for other in () if protocol is BLIND else (each for each in PROTOCOLS if each is not BLIND):
        fits = longest <= other.limit(terms) and set(flags) <= set(other.supported_flags)
        if fits and not forbidden(Requirements(other, flags, longest), terms):
            suite = f", suite {other.suite}" if other.suite else ""
            return f"; it allows that size in mode {other.mode}{suite}"
    return ""
