"""What an analyst asks for, checked against the configuration before anything is sent."""

from collections.abc import Sequence
from typing import NamedTuple

from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.interface import CountingProtocol
from pplpd.core.protocol.messages import Terms
from pplpd.core.protocol.registry import MODES, choose_protocol
from pplpd.core.protocol.scores import SCORE_NAMES, SCORES, WEIGHTS
from pplpd.core.snapshot import Snapshot
from pplpd.model.errors import InputError
from pplpd.model.graph import Graph
from pplpd.model.ids import IdScheme


class QueryOptions(NamedTuple):
    """How to ask, whatever the pair."""

    peer: str
    mode: str
    scores: tuple[str, ...] = ()
    cover: bool = False  # also send the pairs that we link, and drop their counts
    linked: bool = False  # also send them, and keep their counts

    @classmethod
    def checked(
        cls, snapshot: Snapshot, peer: str, mode: str | None, scores: Sequence[str]
    ) -> "QueryOptions":
        default = snapshot.trust_store.peer(peer).settings.ask.mode
        if (mode := default if mode is None else mode) not in MODES:
            raise InputError(f"the mode is {' or '.join(f'`{each}`' for each in MODES)}")
        for score in scores:
            if score not in SCORE_NAMES:
                known = ", ".join(SCORE_NAMES)
                raise InputError(f"unknown score {score[:64]}; choose from {known}")
        options = cls(peer, mode, tuple(dict.fromkeys(scores)))
        options.protocol(snapshot, None)  # an error, if our own file allows none
        return options

    @property
    def degree_scores(self) -> list[str]:
        """The scores that cost a query for each node's joint degree."""
        return [score for score in self.scores if score in SCORES]

    @property
    def weighted_scores(self) -> list[str]:
        return [score for score in self.scores if score in WEIGHTS]

    @property
    def needs_paths(self) -> bool:
        return "katz" in self.scores

    @property
    def required_flags(self) -> tuple[str, ...]:
        """The keys of the peer's policy that must be true."""
        wanted = {
            "degrees": self.degree_scores,
            "neighbour_degrees": self.weighted_scores,
            "paths": self.needs_paths,
        }
        return tuple(key for key, scores in wanted.items() if scores)

    @property
    def hides_pairs(self) -> bool:
        return self.mode == BLIND.mode

    @property
    def asks_about_links(self) -> bool:
        """Whether a pair that we link ourselves goes to the peer."""
        return self.cover or self.linked

    def naming_warning(self, snapshot: Snapshot) -> str | None:
        """Warn if these options name the pairs to a peer from which our file would hide them."""
        peer = snapshot.trust_store.peers.get(self.peer)
        if self.hides_pairs or not peer or peer.settings.ask.mode != BLIND.mode:
            return None
        return (
            f"mode {self.mode} shows {self.peer} each pair, though our file for it asks in mode "
            "blind"
        )

    def protocol(self, snapshot: Snapshot, terms: Terms | None) -> CountingProtocol:
        suite = snapshot.trust_store.peer(self.peer).settings.ask.suite
        return choose_protocol(self.mode, suite, self.required_flags, terms)


def checked_peers(
    snapshot: Snapshot, peers: str | Sequence[str], mode: str | None, scores: Sequence[str]
) -> list[QueryOptions]:
    """The options for each peer. Text may name several, with commas between them."""
    names = [name.strip() for name in peers.split(",")] if isinstance(peers, str) else peers
    if not 0 < len(names) <= MAX_PEERS:
        raise InputError(f"give 1 to {MAX_PEERS} peers")
    if "" in names:
        raise InputError("a peer's name is empty; write several as A,B")
    options = [QueryOptions.checked(snapshot, name, mode, scores) for name in names]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the peer {twice[0]} is named twice, and would be counted twice")
    if len(by_hiding := {each.hides_pairs: each for each in options}) > 1:
        hidden, shown = by_hiding[True], by_hiding[False]
        raise InputError(
            f"we ask {hidden.peer} in mode blind, but {shown.peer} in {shown.mode}, which would "
            "show it the pairs; add --mode blind, or ask them separately"
        )
    return options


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


def protected_note(graph: Graph, **names: str) -> str | None:
    protected = [label for label, name in names.items() if name in graph.protected]
    return f"{_are(protected)} protected, and so left out of our graph" if protected else None


def unknown_note(graph: Graph, **names: str) -> str | None:
    """Why our graph lacks some of these ids."""
    others = {label: name for label, name in names.items() if name not in graph.protected}
    unknown = [label for label, name in others.items() if graph.find(name) is None]
    typo = unknown and f"{_are(unknown)} not in our graph; check for a typo"
    return ". ".join(note for note in (protected_note(graph, **names), typo) if note) or None


def _are(labels: list[str]) -> str:
    return f"{' and '.join(labels)} {'is' if len(labels) == 1 else 'are'}"


MAX_PEERS = 16
