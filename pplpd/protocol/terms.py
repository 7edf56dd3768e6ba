"""A policy as the asker sees it, and what it forbids. Both sides judge a query by this."""

from pplpd.config.policy import Policy
from pplpd.protocol.messages import Refusal, Terms
from pplpd.protocol.sealed import SEALED_WAY
from pplpd.protocol.way import Demand
from pplpd.protocol.ways import WAYS, suites_of

_NEEDED_BY = {
    "degrees": "further scores need",
    "neighbour_degrees": "the weighted scores need",
    "overlap": "a check of ids needs",
}
# These hold for every pair of a job, if they hold for one.
BLANKET_REASONS = ("modes", "suites", *_NEEDED_BY, "total_pairs", "expires")


def terms_of(policy: Policy, *, prefixes_differ: bool = False) -> Terms:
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
        max_sealed_list=SEALED_WAY.limit(policy),
        epsilon=policy.epsilon,
        suites=list(policy.suites),
        overlap=policy.overlap,
        neighbour_degrees=policy.neighbour_degrees,
        total_pairs=policy.total_pairs,
        expires=policy.expires.isoformat() if policy.expires else None,
        prefixes_differ=prefixes_differ,
        left=None,
    )


def forbidden(demand: Demand, terms: Terms) -> Refusal | None:
    """The words are for the asker, to whom the answerer is "it"."""
    way = demand.way
    if way is None and not terms.modes:
        return Refusal("modes", "its policy allows no mode")
    if way and way.mode not in terms.modes:
        instead = f"use --mode {' or '.join(terms.modes)}" if terms.modes else "it allows no mode"
        return Refusal(
            "modes", f"mode {way.mode} is not among the `modes` of its policy; {instead}"
        )
    if way and way.suite and way.suite not in suites_of(terms):
        return Refusal("suites", _other_suite(way.suite, demand.needs, terms))
    for key in demand.needs:
        if not getattr(terms, key):
            old = "" if terms.suites is not None or key == "degrees" else ", and a newer pplpd"
            return Refusal(key, f"{_NEEDED_BY[key]} `{key} = true` in its policy{old}")
    if way and demand.longest > way.limit(terms):
        detail = (
            f"our neighbours pad to a list of {demand.longest}, over {way.describe_limit(terms)}"
        )
        return Refusal(way.limit_key, detail + _roomier(demand, terms))
    return None


def _other_suite(suite: str, needs: tuple[str, ...], terms: Terms) -> str:
    usable = [w.name for w in WAYS if w.suite in suites_of(terms) and set(needs) <= set(w.gives)]
    ours = f', or set `suite` to "{usable[0]}" under [ask] in our file for it' if usable else ""
    if terms.suites is None:
        return f"its pplpd is too old to have {suite} among its `suites`; have it upgraded{ours}"
    return (
        f"suite {suite} is not among the `suites` of its policy; ask its operator to add it{ours}"
        + (", which may take a newer pplpd" if usable and usable[0] not in suites_of(None) else "")
    )


def _roomier(demand: Demand, terms: Terms) -> str:
    """Another way that these terms would let through."""
    for way in WAYS:
        fits = demand.longest <= way.limit(terms) and set(demand.needs) <= set(way.gives)
        if fits and not forbidden(demand._replace(way=way), terms):
            return f"; it allows that size in mode {way.mode}" + (
                f", suite {way.suite}" if way.suite else ""
            )
    return ""
