"""A pair to ask about, checked against the configuration before anything is sent."""

from collections.abc import Sequence
from typing import NamedTuple

from pplpd.errors import InputError
from pplpd.graph.ids import IdScheme
from pplpd.peer.view import View
from pplpd.protocol.scores import SCORES


class Manner(NamedTuple):
    """How to ask, whatever the pair."""

    peer: str
    mode: str
    scores: tuple[str, ...] = ()
    cover: bool = False
    linked: bool = False

    @classmethod
    def checked(
        cls, view: View, peer: str, mode: str | None, scores: Sequence[str], *, cover: bool = False
    ) -> "Manner":
        default = view.directory.peer(peer).settings.ask.mode
        if (mode := default if mode is None else mode) not in ("psi", "sealed"):
            raise InputError("the mode is `psi` or `sealed`")
        for score in scores:
            if score not in SCORES:
                raise InputError(f"unknown score {score[:64]}; choose from {', '.join(SCORES)}")
        if scores and mode == "sealed":
            raise InputError(
                "further scores are refused in mode sealed: they need the peer's degrees, which "
                "that mode hides. Drop --scores, or use --mode psi"
            )
        return cls(peer, mode, tuple(dict.fromkeys(scores)), cover)


def checked_pair(ids: IdScheme, x: str, y: str) -> tuple[str, str]:
    pair = []
    for label, name in (("x", x), ("y", y)):
        try:
            pair.append(ids.normalise(name))
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    if pair[0] == pair[1]:
        raise InputError("x and y are the same node; give two different ids")
    return pair[0], pair[1]


def unknown_note(**nodes: int | None) -> str | None:
    unknown = [label for label, node in nodes.items() if node is None]
    verb = "is" if len(unknown) == 1 else "are"
    return f"{' and '.join(unknown)} {verb} not in our graph; check for a typo" if unknown else None
