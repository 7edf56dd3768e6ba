"""What an analyst asks for, checked against the configuration before anything is sent."""

from collections.abc import Sequence
from typing import NamedTuple

from pplpd.core.policy import hides_pair, suggests
from pplpd.core.protocol.interface import PeerProtocol
from pplpd.core.protocol.messages import Terms
from pplpd.core.protocol.registry import MODES, choose_protocol
from pplpd.core.protocol.scores import SCORE_NAMES, SCORES, WEIGHTS
from pplpd.core.snapshot import Snapshot
from pplpd.model.errors import InputError


class QueryOptions(NamedTuple):
    """How to ask one peer, whatever the pair."""

    peer: str
    mode: str
    scores: tuple[str, ...] = ()
    cover: bool = False  # also send the pairs that we link, and drop their counts
    linked: bool = False  # also send them, and keep their counts
    user: str = ""  # the local user whose quota pays, and whom the audit names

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
        options.protocol(snapshot, None)  # this raises if our own file allows no protocol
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
        return hides_pair(self.mode)

    @property
    def suggests(self) -> bool:
        return suggests(self.mode)

    @property
    def asks_about_links(self) -> bool:
        """Whether a pair that we link ourselves goes to the peer."""
        return self.cover or self.linked

    def naming_warning(self, snapshot: Snapshot) -> str | None:
        """Warn if these options name the pairs to a peer from which our file would hide them."""
        peer = snapshot.trust_store.peers.get(self.peer)
        if self.hides_pairs or not (peer and hides_pair(usual := peer.settings.ask.mode)):
            return None
        if peer.settings.ask.why_forbidden(self.mode):  # Nothing is sent in that mode.
            return None
        shown = "node" if self.suggests else "pair"
        return (
            f"mode {self.mode} shows {self.peer} each {shown}, though our file for it asks in mode "
            f"{usual}"
        )

    def protocol(self, snapshot: Snapshot, terms: Terms | None) -> PeerProtocol:
        suite = snapshot.trust_store.peer(self.peer).settings.ask.suite
        return choose_protocol(self.mode, suite, self.required_flags, terms)
