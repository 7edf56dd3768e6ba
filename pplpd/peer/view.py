"""What a query may look at. A reload swaps the whole view, so each query sees one version."""

from collections.abc import Callable
from typing import NamedTuple

from pplpd.graph.ids import IdScheme
from pplpd.graph.store import Graph
from pplpd.identity.directory import Directory
from pplpd.masks.pool import MaskPool
from pplpd.protocol.messages import VERSION, Hello


class View(NamedTuple):
    directory: Directory
    ids: IdScheme
    graph: Graph
    masks: MaskPool

    @property
    def hello(self) -> Hello:
        return Hello([VERSION], self.ids.name, list(self.ids.prefixes), follows_terms=True)


class QueryEvent(NamedTuple):
    """One query, for the log and the metrics. It names no node."""

    role: str  # "asked" or "answered"
    peer: str
    request: int | None
    mode: str
    outcome: str
    seconds: float


CurrentView = Callable[[], View]
Observer = Callable[[QueryEvent], None]
