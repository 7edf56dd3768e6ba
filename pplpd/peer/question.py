"""A pair to ask about, checked against the configuration before anything is sent."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pplpd.errors import InputError
from pplpd.graph.ids import IdScheme
from pplpd.peer.view import View
from pplpd.protocol.messages import Terms
from pplpd.protocol.scores import SCORES, WEIGHTS
from pplpd.protocol.way import Way
from pplpd.protocol.ways import MODES, choose_way


class Manner(NamedTuple):
    """How to ask, whatever the pair."""

    peer: str
    mode: str
    scores: tuple[str, ...] = ()
    cover: bool = False
    linked: bool = False

    @classmethod
    def checked(
        cls,
        view: View,
        peer: str,
        mode: str | None,
        scores: Sequence[str],
        *,
        cover: bool = False,
        linked: bool = False,
    ) -> "Manner":
        default = view.directory.peer(peer).settings.ask.mode
        if (mode := default if mode is None else mode) not in MODES:
            raise InputError(f"the mode is {' or '.join(f'`{each}`' for each in MODES)}")
        for score in scores:
            if score not in (known := [*SCORES, *WEIGHTS]):
                raise InputError(f"unknown score {score[:64]}; choose from {', '.join(known)}")
        manner = cls(peer, mode, tuple(dict.fromkeys(scores)), cover, linked)
        manner.way(view, None)  # an error, if our own file allows none
        return manner

    @property
    def from_degrees(self) -> list[str]:
        """The scores that cost a query for each node's joint degree."""
        return [score for score in self.scores if score in SCORES]

    @property
    def weighted(self) -> list[str]:
        return [score for score in self.scores if score in WEIGHTS]

    @property
    def needs(self) -> tuple[str, ...]:
        """The keys of the peer's policy that must be true."""
        wanted = {"degrees": self.from_degrees, "neighbour_degrees": self.weighted}
        return tuple(key for key, scores in wanted.items() if scores)

    @property
    def asks_about_links(self) -> bool:
        """Whether a pair that we link ourselves goes to the peer."""
        return self.cover or self.linked

    def way(self, view: View, terms: Terms | None) -> Way[Any]:
        suite = view.directory.peer(self.peer).settings.ask.suite
        return choose_way(self.mode, suite, self.needs, terms)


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


def prefix_warning(peer: str) -> str:
    return (
        f"{peer} and we share none of the `prefixes` under [graph], so no id can match; unless "
        "that is meant, agree on them"
    )
