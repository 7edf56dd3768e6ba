"""The list of protocols, and the choice among them."""

from typing import Any

from pplpd.core.policy import Policy, hides_pair
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.dh_psi import DH_MODP2048, DH_X25519
from pplpd.core.protocol.id_check import ID_CHECK
from pplpd.core.protocol.interface import PeerProtocol, RoundTrip
from pplpd.core.protocol.messages import Terms
from pplpd.core.protocol.sealed import SEALED
from pplpd.core.protocol.strict import STRICT
from pplpd.core.protocol.suggest import SUGGEST, SUGGEST_MESSAGES
from pplpd.model.errors import InputError

# Within a mode, the fastest comes first.
COUNTING = (DH_X25519, STRICT, DH_MODP2048, SEALED, BLIND)
PROTOCOLS = (*COUNTING, SUGGEST)
MODES = tuple(dict.fromkeys(protocol.mode for protocol in PROTOCOLS))
_ROUND_TRIPS: list[RoundTrip[Any]] = [ID_CHECK, *(t for p in COUNTING for t in p.round_trips)]
QUERY_MESSAGES = (*(m for t in _ROUND_TRIPS for m in (t.query, t.answer)), *SUGGEST_MESSAGES)

VERSION_0_1_SUITES = [DH_X25519.name, DH_MODP2048.name]


def allowed_protocols(policy: Policy) -> list[PeerProtocol]:
    return [protocol for protocol in PROTOCOLS if protocol.allowed_by(policy)]


def needs_upgraded_peer(policy: Policy) -> bool:
    """Return whether the policy allows some suites, but none that version 0.1 knows."""
    allowed = [protocol.suite for protocol in allowed_protocols(policy) if protocol.suite]
    return bool(allowed) and set(allowed).isdisjoint(VERSION_0_1_SUITES)


def choose_protocol(
    mode: str, suite: str, flags: tuple[str, ...], terms: Terms | None
) -> PeerProtocol:
    """Choose the fastest protocol that both our `suite` and the peer's terms allow.

    If the terms allow none of ours, return our fastest, so that the refusal can name it.
    """
    able = [each for each in PROTOCOLS if each.mode == mode and each.supports(*flags)]
    if not able:
        # To advise another mode in place of `blind` would be to advise naming the pair.
        other = "" if hides_pair(mode) else ", or use --mode psi"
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
    return next((each for each in ours if each.suite in suites_of(terms)), ours[0])


def suites_of(terms: Terms | None) -> list[str]:
    """List the suites that a peer allows. A peer that names none runs version 0.1."""
    return VERSION_0_1_SUITES if terms is None or terms.suites is None else terms.suites
