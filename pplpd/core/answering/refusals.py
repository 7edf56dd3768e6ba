"""The words of our refusals, with advice for the asker. Nothing is decided here.

The asker shows these words to its analyst, so "it" is the answerer and "we" are the asker.
"""

import time

from pplpd.core.answering.terms import broken_limit
from pplpd.core.ledger.budgets import allowance
from pplpd.core.policy import Policy, suggests
from pplpd.core.protocol.interface import PeerProtocol, Requirements
from pplpd.core.protocol.messages import Refusal, Terms
from pplpd.core.protocol.registry import COUNTING, VERSION_0_1_SUITES, suites_of
from pplpd.model.text import duration, timestamp

_NEEDED_BY = {
    "degrees": "further scores need",
    "neighbour_degrees": "the weighted scores need",
    "paths": "the score katz needs",
    "overlap": "a check of ids needs",
}


def forbidden(requirements: Requirements, terms: Terms) -> Refusal | None:
    """Return a refusal if the terms rule a query out."""
    if (key := broken_limit(requirements, terms)) is None:
        return None
    if key == "index":
        return Refusal(key, "it has replaced that index", retry_after=1.0)
    return Refusal(key, _why(key, requirements, terms))


def too_many_neighbours(protocol: PeerProtocol, policy: Policy) -> Refusal:
    detail = f"a node has more neighbours there than {_describe_limit(protocol, policy)}"
    return Refusal(protocol.limit_key, detail)


def over_budget(limit: str, policy: Policy, frees_in: float | None, node: str | None) -> Refusal:
    if limit == "expires":
        return Refusal(limit, f"its policy for us has ended: expires = {policy.expires}")
    if limit == "total_pairs":
        spent = f"the budget of total_pairs = {policy.total_pairs} is spent"
        return Refusal(limit, f"{spent}, and never renews; only its operator can raise it")
    allowed = allowance(limit, policy)
    budget = f"{allowed} checks of ids" if limit == "overlap" else f"{limit} = {allowed}"
    budget += f" in {duration(policy.window)}"
    if frees_in is None:
        return Refusal(limit, f"this query alone is more than its budget of {budget}")
    when = f"{timestamp(time.time() + frees_in)}, in {duration(frees_in)}"
    return Refusal(limit, f"the budget of {budget} is spent; it frees at {when}", frees_in, node)


def _why(key: str, requirements: Requirements, terms: Terms) -> str:
    protocol, flags, longest, _ = requirements
    if key in _NEEDED_BY:
        is_known = key == "degrees" or None not in (terms.suites, getattr(terms, key))
        newer = "" if is_known else ", and a newer pplpd"
        return f"{_NEEDED_BY[key]} `{key} = true` in its policy{newer}"
    if protocol is None:
        return "its policy allows no mode"
    if key == "modes":
        advice = _other_mode(protocol, terms)
        return f"mode {protocol.mode} is not among the `modes` of its policy; {advice}"
    if key == "suites":
        return _other_suite(protocol.name, flags, terms)
    limit, elsewhere = _describe_limit(protocol, terms), _fits_elsewhere(requirements, terms)
    return f"our neighbours pad to a list of {longest}, over {limit}{elsewhere}"


def _describe_limit(protocol: PeerProtocol, terms: Policy | Terms) -> str:
    """Name the limit on a list's size, and say whether it can be raised."""
    if (limit := protocol.limit(terms)) < protocol.longest_possible:
        return f"its {protocol.limit_key} = {limit}, which only its operator can raise"
    return f"its {protocol.limit_key} = {limit}, the most that {protocol.name} can carry"


def _other_mode(protocol: PeerProtocol, terms: Terms) -> str:
    if protocol.hides_pair:  # a peer must not be able to talk us into naming our pairs
        newer = ", which takes a newer pplpd" if terms.paths is None else ""  # it runs 0.2 or older
        return f'ask its operator to run "pplpd pair --replace --blind" with our card{newer}'
    if protocol.suggests:
        newer = ", which takes a newer pplpd" if terms.suggestions is None else ""
        return f'ask its operator to run "pplpd pair --replace --suggest" with our card{newer}'
    if counting := [mode for mode in terms.modes if not suggests(mode)]:
        return f"use --mode {' or '.join(counting)}"
    return "it allows only recommend with --mode suggest" if terms.modes else "it allows no mode"


def _other_suite(suite: str, flags: tuple[str, ...], terms: Terms) -> str:
    allowed = suites_of(terms)
    usable = [p.name for p in COUNTING if p.suite in allowed and p.supports(*flags)]
    ours = f', or set `suite` to "{usable[0]}" under [ask] in our file for it' if usable else ""
    if terms.suites is None:
        return f"its pplpd is too old to have {suite} among its `suites`; have it upgraded{ours}"
    is_newer = usable and usable[0] not in VERSION_0_1_SUITES
    return (
        f"suite {suite} is not among the `suites` of its policy; ask its operator to add it{ours}"
        + (", which may take a newer pplpd" if is_newer else "")
    )


def _fits_elsewhere(requirements: Requirements, terms: Terms) -> str:
    """Name another protocol that would take a list of this size, and shows the peer no more."""
    protocol, flags, longest, _ = requirements
    if protocol and protocol.hides_pair:
        return ""
    for other in COUNTING:
        is_able = not other.hides_pair and other.supports(*flags)
        if is_able and not broken_limit(Requirements(other, flags, longest), terms):
            suite = f", suite {other.suite}" if other.suite else ""
            return f"; it allows that size in mode {other.mode}{suite}"
    return ""
