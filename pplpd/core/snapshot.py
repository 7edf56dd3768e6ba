"""What a query may look at, and what it reports when it ends."""

from collections.abc import Callable
from typing import NamedTuple

from pplpd.core.network.trust_store import TrustStore
from pplpd.core.precomputed.pool import MaskPool
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.interface import LocalParty
from pplpd.core.protocol.messages import VERSION, Hello
from pplpd.model.errors import PplpdError, ProtectedError
from pplpd.model.graph import Graph, ProtectedIds
from pplpd.model.ids import IdScheme


class Snapshot(NamedTuple):
    """One version of the peers and the graph. A reload swaps it whole; a query keeps its own."""

    trust_store: TrustStore
    ids: IdScheme
    graph: Graph
    masks: MaskPool
    withheld: ProtectedIds  # the ids that no query may name: none, without `protect_queries`
    out_of_service: str | None = None  # why nothing may be answered from this graph

    @property
    def hello(self) -> Hello:
        return Hello([VERSION], self.ids.name, list(self.ids.prefixes), follows_terms=True)

    def withholds(self, name: str) -> bool:
        """Return whether no query may name this id. A protected id without its prefix counts."""
        return any(prefix + name in self.withheld for prefix in ("", *self.ids.prefixes))

    def check_may_send(self, x: str, y: str) -> None:
        for end, name in (("x", x), ("y", y)):
            if self.withholds(name):
                raise ProtectedError(
                    f"{end} is protected, so the pair was not sent: we have protect_queries = true"
                )

    def require_in_service(self) -> None:
        if self.out_of_service:
            raise PplpdError(self.out_of_service)

    def party(self, workers: Workers) -> LocalParty:
        runners = workers.parallel, workers.serial_yielding
        return LocalParty(self.graph, self.masks, *runners, backend=self.masks.backend)


class QueryEvent(NamedTuple):
    """One message's queries with one outcome, for the log and the metrics. It names no node."""

    role: str  # "asked" or "answered"
    peer: str
    request: int | None
    mode: str  # or "degree", "names", or "overlap" for an id check
    outcome: str
    seconds: float
    queries: int = 1


CurrentSnapshot = Callable[[], Snapshot]
Observer = Callable[[QueryEvent], None]
