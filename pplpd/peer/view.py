"""What a query may look at. A reload swaps the whole view, so each query sees one version."""

from collections.abc import Callable
from typing import NamedTuple

from pplpd.graph.ids import IdScheme
from pplpd.graph.store import Graph
from pplpd.identity.directory import Directory
from pplpd.masks.pool import MaskPool
from pplpd.protocol.sets import Sets, split


class View(NamedTuple):
    directory: Directory
    ids: IdScheme
    graph: Graph
    masks: MaskPool


def sets_of(graph: Graph, x: int | None, y: int | None) -> Sets:
    return split(x, y, graph.neighbours(x), graph.neighbours(y))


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
