"""All the stocks of one-time material for one version of the graph, within one memory limit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from pplpd.core.crypto.elgamal import PrecomputedFilter
from pplpd.core.crypto.x25519 import Backend
from pplpd.core.policy import PeerSettings
from pplpd.core.precomputed.masks import CachedElements, HashedIds, MaskStock, bytes_for_every_node
from pplpd.core.precomputed.stock import BatchStock, FilterStock, Owner, Stock
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.interface import BatchKind, MaskKind, Once, OneTimeBatch, OneTimeMask
from pplpd.core.protocol.registry import PROTOCOLS, allowed_protocols, choose_protocol
from pplpd.core.protocol.sealed import SEALED
from pplpd.model.graph import Graph
from pplpd.model.rate import Wakeup
from pplpd.model.results import MaskStatus

_NODE_KINDS = {
    kind
    for protocol in PROTOCOLS
    for kind in (protocol.profile.asker_masks, protocol.profile.answerer_masks)
    if kind
}


class PoolPlan(NamedTuple):
    """What the configuration asks of the pool."""

    memory: int
    kinds: frozenset[MaskKind]
    filters: bool = False  # we ask some peer in mode `sealed`

    @classmethod
    def of(cls, memory: int, peers: Sequence[PeerSettings]) -> "PoolPlan":
        kinds = frozenset(kind for peer in peers for kind in _expected(peer) if kind)
        return cls(int(memory), kinds, any(peer.ask.mode == SEALED.mode for peer in peers))


def _expected(peer: PeerSettings) -> Iterator[MaskKind | None]:
    """Guess the kinds of mask that our queries to a peer will need, and its queries to us.

    A peer will most likely ask in the fastest protocol that it may use, or in the one that we use.
    """
    ours = choose_protocol(peer.ask.mode, peer.ask.suite, (), None)
    yield ours.profile.asker_masks
    for rank, protocol in enumerate(allowed_protocols(peer.answer)):
        if rank == 0 or protocol is ours:
            yield protocol.profile.answerer_masks


@dataclass
class HitCounter:
    """How often a query found its mask ready. It outlasts the pool that a reload replaces."""

    hits: int = 0
    misses: int = 0


class MaskPool:
    """Divides the memory among the stocks, and fills them in idle time.

    The memory is divided only once, so a kind of mask outside the plan takes none from the others
    when it starts at its first use. If that kind is slow to make, it is kept only for the nodes
    that were asked about last.
    """

    def __init__(
        self, graph: Graph, plan: PoolPlan, backend: Backend, workers: Workers, hits: HitCounter
    ) -> None:
        self.graph = graph
        self.plan = plan
        self.backend = backend
        self._workers = workers
        self._hit_counter = hits
        self._has_work = Wakeup()
        self._hashed_ids: dict[str, HashedIds] = {}  # by the group's name
        self._masks: dict[MaskKind, MaskStock] = {}

        small_share = plan.memory // 32
        for_filters = plan.memory // 4 if plan.filters else small_share
        self._filters = FilterStock(workers, for_filters, self._note_take)
        if plan.filters:
            self._filters.want_for(graph)
        self._batches = BatchStock(workers, small_share, self._note_take)
        self._shares = self._divide(plan.memory - for_filters - small_share, small_share)
        self._planned = [self._mask_stock(kind) for kind in sorted(plan.kinds)]

    def elements(self, kind: MaskKind) -> CachedElements:
        return self._mask_stock(kind).elements

    def take(
        self, kind: MaskKind, nodes: Sequence[int | None], owner: Owner = None
    ) -> list[OneTimeMask]:
        return self._mask_stock(kind).take(nodes, owner)

    def take_filter(self, cells: int) -> Once[PrecomputedFilter]:
        return self._filters.take(cells)

    def take_batch(self, kind: BatchKind) -> OneTimeBatch:
        return self._batches.take(kind)

    def expect_batches(self, peer: str, kind: BatchKind | None) -> None:
        self._batches.want(peer, kind)
        self._has_work.set()

    def expect(self, kind: MaskKind, nodes: list[tuple[int, int]]) -> None:
        """Prepare for our queued queries, given each node and its uses, the soonest first."""
        for node, uses in reversed(nodes):
            self._mask_stock(kind).want(node, uses, None)
        self._has_work.set()

    def status(self) -> MaskStatus:
        return MaskStatus(
            ready=min((stock.share_ready for stock in self._planned), default=1.0),
            sealed_ready=self._filters.ready,
            memory=sum(stock.memory_used for stock in self._stocks()),
            memory_limit=self.plan.memory,
            hits=self._hit_counter.hits,
            misses=self._hit_counter.misses,
        )

    async def fill(self) -> None:
        """Precompute whatever is lacking, then sleep until something is taken."""
        while True:
            await self._workers.until_quiet()
            self._has_work.clear()
            if not any([await stock.fill_some() for stock in self._stocks()]):
                await self._has_work.wait()

    def _stocks(self) -> list[Stock]:
        return [self._batches, self._filters, *self._masks.values()]

    def _note_take(self, was_ready: bool | None) -> None:
        self._hit_counter.hits += was_ready is True
        self._hit_counter.misses += was_ready is False
        self._has_work.set()

    def _mask_stock(self, kind: MaskKind) -> MaskStock:
        if kind not in self._masks:
            self._masks[kind] = MaskStock(
                self._workers,
                self._shares[kind],
                self._note_take,
                graph=self.graph,
                kind=kind,
                backend=self.backend,
                hashed_ids=self._hashed_ids,
                every_node=self._covers_every_node(kind),
            )
        return self._masks[kind]

    def _covers_every_node(self, kind: MaskKind) -> bool:
        return kind in self.plan.kinds or not kind.slow

    def _divide(self, memory: int, least: int) -> dict[MaskKind, int]:
        """Give every kind `least`, and then the planned kinds what they need.

        Any memory that is left goes to the kinds that cover every node, in proportion to their
        needs.
        """
        shares = dict.fromkeys(_NODE_KINDS, least)
        # Each needs a quarter more than its slots, for spares and dummies.
        needs = {
            kind: bytes_for_every_node(self.graph, kind, self.backend) * 5 // 4 + 1
            for kind in filter(self._covers_every_node, _NODE_KINDS)
        }
        planned = {kind: need for kind, need in needs.items() if kind in self.plan.kinds}
        for weights, most in ((planned, sum(planned.values())), (needs, memory)):
            amount = min(most, memory - sum(shares.values()))
            for kind, weight in weights.items():
                shares[kind] += amount * weight // sum(weights.values())
        return shares


class PeerMasks:
    """One peer's view of the pool, in which queries take and ask for only that peer's spares."""

    def __init__(self, pool: MaskPool, peer: str) -> None:
        self.take = partial(pool.take, owner=peer)
        self.elements = pool.elements
        self.take_filter = pool.take_filter
        self.take_batch = pool.take_batch
