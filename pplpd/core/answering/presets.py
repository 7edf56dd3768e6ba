"""The policies that `pair` and `peer add` write.

The budgets that `pair` writes follow our number of links, so the terms show a peer that number.
"""

from typing import Any

from pplpd.core.crypto.okvs import cells_for
from pplpd.core.policy import PeerSettings, Policy
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.registry import PROTOCOLS
from pplpd.core.protocol.suggest import SUGGEST
from pplpd.model.errors import InputError

Tables = dict[str, dict[str, Any]]

# A window allows one pair for every so many of our links. A malicious peer that has a graph of its
# own then finds 2 to 4% of our links in a window.
_LINKS_FOR_EACH_PAIR, _LINKS_FOR_EACH_BLIND_PAIR = 500, 2500
_FEWEST_PAIRS = 500
_WINDOWS_IN_A_LIFE = 10
_ONLY_BLIND: dict[str, Any] = {"mode": BLIND.mode, "modes": [BLIND.mode]}

# What `peer add` writes: the budgets that apply where a file names none.
PLAIN_POLICY: Tables = {
    "ask": {"mode": "psi", "suite": "auto"},
    "answer": {
        "modes": ["psi", "sealed"],
        "direct_links": "disclose",
        "degrees": False,
        "pairs_per_second": 100,
        "window": "24h",
        "pairs": 5000,
        "pairs_per_node": 250,
        "probes": 1_000_000,
        "max_list": 16384,
        "max_sealed_list": 1024,
    },
}


def preset(
    name: str, links: int, *, blind: bool = False, suggest: bool = False, ask_only: bool = False
) -> Tables:
    """Return a preset's [ask] and [answer] tables, with every value written out."""
    pairs = links // (_LINKS_FOR_EACH_BLIND_PAIR if blind else _LINKS_FOR_EACH_PAIR)
    ask: dict[str, Any] = {"mode": "psi", "suite": "strict"}
    answer: dict[str, Any] = {
        "modes": ["psi", "sealed"],
        "suites": ["strict"],
        "direct_links": "disclose",
        "degrees": False,
        "neighbour_degrees": False,
        "paths": False,
        "overlap": True,
        "trusted": False,
        "pairs_per_second": 100,
        "window": "24h",
        "pairs": max(_FEWEST_PAIRS, pairs),
        "pairs_per_node": 250,
        "probes": None,
        "total_pairs": None,
        "max_list": 65536,
        "max_sealed_list": 1024,
        "blind_size": 256,
    }
    own_ask, own_answer = _DIFFERENCES[name]
    ask, answer = ask | own_ask, answer | own_answer
    if ask_only:
        ask |= _ONLY_BLIND if blind else {}
        answer |= {"modes": [], "overlap": False}
    elif blind:
        _check_is_exact(answer.get("epsilon"), BLIND.mode)
        ask["mode"], answer["modes"] = BLIND.mode, [*answer["modes"], BLIND.mode]
    if suggest:
        _check_is_exact(answer.get("epsilon"), SUGGEST.mode)
        answer |= {"modes": [*answer["modes"], SUGGEST.mode], "suggestions": Policy().suggestions}
    # Allow the most probes that a pair can take, so that honest use runs into `pairs` first.
    answer["probes"] = answer["pairs"] * 2 * cells_for(answer["max_list"])
    if not answer["trusted"]:
        answer["total_pairs"] = answer["pairs"] * _WINDOWS_IN_A_LIFE
    return {"ask": ask, "answer": {k: value for k, value in answer.items() if value is not None}}


def mode_changes(
    known: PeerSettings, links: int, *, blind: bool, suggest: bool, ask_only: bool
) -> Tables:
    """Return the changes that set a known peer up for other modes. No budget ever rises.

    The peer gets no new `total_pairs`, since all its past answers would count against that.
    """
    changes: Tables = {}
    if ask_only:
        if blind and (known.ask.mode, known.ask.modes) != (BLIND.mode, (BLIND.mode,)):
            changes["ask"] = _ONLY_BLIND
        return changes | ({"answer": {"modes": []}} if known.answer.modes else {})
    old, sized = known.answer, preset("standard", links, blind=True)["answer"]
    wanted = [BLIND.mode] * blind + [SUGGEST.mode] * suggest
    for mode in wanted:
        _check_is_exact(old.epsilon, mode)
    if blind and known.ask.mode != BLIND.mode:
        changes["ask"] = {"mode": BLIND.mode}
    if added := [mode for mode in wanted if mode not in old.modes]:
        budgets = ("pairs", "total_pairs") if BLIND.mode in added and not old.trusted else ()
        changes["answer"] = {
            "modes": [*old.modes, *added],
            **{key: sized[key] for key in budgets if (getattr(old, key) or 0) > sized[key]},
        }
    return changes


def _check_is_exact(epsilon: float | None, mode: str) -> None:
    if epsilon:
        raise InputError(
            f"mode {mode} gives exact answers, which would void the noise of this policy's "
            f"`epsilon`; use --policy standard, or drop --{mode}"
        )


_DIFFERENCES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "standard": ({}, {}),
    "trusted": (
        {"suite": "auto"},
        {
            "suites": [protocol.suite for protocol in PROTOCOLS if protocol.suite],
            "degrees": True,
            "neighbour_degrees": True,
            "paths": True,
            "trusted": True,
            "pairs_per_second": 10_000,
            "pairs": 10_000_000,
            "pairs_per_node": 1_000_000,
            "max_list": 196_608,
            "max_sealed_list": 2048,
        },
    ),
    "wary": (
        {"mode": "sealed"},
        {
            "modes": ["sealed"],
            "direct_links": "hide",
            "overlap": False,
            "window": "30d",
            "pairs": 2000,
            "pairs_per_node": 5,
            "max_list": 16384,
            "epsilon": 0.5,
        },
    ),
}
