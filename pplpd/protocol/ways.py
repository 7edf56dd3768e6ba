"""The register of the ways of counting."""

from typing import Any

from pplpd.config.policy import Policy
from pplpd.errors import InputError
from pplpd.protocol.messages import Query, Terms
from pplpd.protocol.overlap import OVERLAP
from pplpd.protocol.psi import MODP2048_WAY, X25519_WAY
from pplpd.protocol.sealed import SEALED_WAY
from pplpd.protocol.strict import STRICT_WAY
from pplpd.protocol.way import Answerable, Way

# Within a mode, the fastest comes first.
WAYS: tuple[Way[Any], ...] = (X25519_WAY, STRICT_WAY, MODP2048_WAY, SEALED_WAY)
ANSWERABLE: tuple[Answerable[Any], ...] = (*WAYS, OVERLAP)

MODES = tuple(dict.fromkeys(way.mode for way in WAYS))
_FIRST_SUITES = [X25519_WAY.name, MODP2048_WAY.name]


def answerable(query: Query) -> Answerable[Any]:
    return next(each for each in ANSWERABLE if each.takes(query))


def allowed_ways(policy: Policy) -> list[Way[Any]]:
    return [way for way in WAYS if way.allowed_by(policy)]


def suites_of(terms: Terms | None) -> list[str]:
    """A peer that names none is of the first release."""
    return _FIRST_SUITES if terms is None or terms.suites is None else terms.suites


def needs_upgraded_peer(policy: Policy) -> bool:
    """Whether a policy has suites, but none that the first release knows."""
    allowed = [way.suite for way in allowed_ways(policy) if way.suite]
    return bool(allowed) and set(allowed).isdisjoint(_FIRST_SUITES)


def choose_way(mode: str, suite: str, needs: tuple[str, ...], terms: Terms | None) -> Way[Any]:
    """Of the ways that our own `suite` allows, the fastest that the peer does, if there is one."""
    able = [way for way in WAYS if way.mode == mode and set(needs) <= set(way.gives)]
    if not able:
        raise InputError(
            f"further scores are refused in mode {mode}: they need the peer's degrees, which "
            "that mode hides. Drop --scores, or use --mode psi"
        )
    ours = [way for way in able if way.suite is None or suite in (way.suite, "auto")]
    if not ours:
        raise InputError(
            f"suite {suite} cannot compute these scores; under [ask] in our file for the peer, set "
            f'`suite` to "{able[0].name}" or "auto"'
        )
    return next((way for way in ours if way.suite in suites_of(terms)), ours[0])
