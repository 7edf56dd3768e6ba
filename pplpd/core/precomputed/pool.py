"""All that is precomputed for one version of the graph, within one memory limit."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import trio

from pplpd.core.crypto.arrays import serial
from pplpd.core.crypto.elgamal import PRECOMPUTED_CELL_SIZE, PrecomputedFilter
from pplpd.core.crypto.x25519 import Backend
from pplpd.core.policy import PeerSettings
from pplpd.core.precomputed.mask_store import Owner
from pplpd.core.precomputed.masks import CachedElements, HashedIds, MaskCache, whole_size
from pplpd.core.precomputed.stock import BatchCache
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.interface import BatchKind, MaskKind, Once, OneTimeBatch, OneTimeMask
from pplpd.core.protocol.registry import PROTOCOLS, allowed_protocols, choose_protocol
from pplpd.core.protocol.sealed import FILTERS, filter_cells
from pplpd.core.protocol.sets import padded_size
from pplpd.model.graph import Graph
from pplpd.model.rate import Wakeup
from pplpd.model.results import MaskStatus

_NODE_KINDS = {
    kind
    for protocol in PROTOCOLS
    for kind in (protocol.profile.asker_masks, protocol.profile.answerer_masks)
    if kind and kind.masker
}
_FILTERS_KEPT = 4
_BATCH_CELLS = 2048
_LARGEST_GUESS = 128


class PoolPlan(NamedTuple):
    """What the configuration asks of the pool."""

    memory: int
    kinds: frozenset[MaskKind]

    @classmethod
    def of(cls, memory: int, peers: Iterable[PeerSettings]) -> "PoolPlan":
        return cls(int(memory), frozenset(k for peer in peers for k in _expected(peer) if k))


def _expected(peer: PeerSettings) -> Iterator[MaskKind | None]:
    """A peer will most likely ask in the fastest protocol that it may, or as we ask it."""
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

    def count(self, hit: bool) -> None:
        self.hits += hit
        self.misses += not hit


class MaskPool:
    """A cache for each kind of mask, which share the memory and are filled in idle time.

    The memory is divided once, so a kind outside the plan takes none from the others when it starts
    at its first use. A slow one then serves only the nodes that were asked about last.
    """

    def __init__(
        self, graph: Graph, plan: PoolPlan, backend: Backend, workers: Workers, hits: HitCounter
    ) -> None:
        self.graph = graph
        self.plan = plan
        self._backend = backend
        self._workers = workers
        self._hit_counter = hits
        self._has_work = Wakeup()
        self._hashed_ids: dict[str, HashedIds] = {}  # by the group's name
        self._caches: dict[MaskKind, MaskCache] = {}

        small_share = plan.memory // 32
        for_filters = plan.memory // 4 if FILTERS in plan.kinds else small_share
        self._filters = FilterCache(graph, workers, for_filters, in_use=FILTERS in plan.kinds)
        self._batches = BatchCache(workers, small_share)
        self._shares = self._divide(plan.memory - for_filters - small_share, small_share)
        self._planned = [self._cache(kind) for kind in sorted(plan.kinds - {FILTERS})]

    def elements(self, kind: MaskKind) -> CachedElements:
        return self._cache(kind).elements

    def take(
        self, kind: MaskKind, nodes: Sequence[int | None], owner: Owner = None
    ) -> list[OneTimeMask]:
        taken = self._cache(kind).take(nodes, owner)
        for node, (_, missed) in zip(nodes, taken, strict=True):
            if node is not None:
                self._hit_counter.count(not missed)
        self._has_work.set()
        return [mask for mask, _ in taken]

    def take_filter(self, cells: int) -> Once[PrecomputedFilter]:
        taken, hit = self._filters.take(cells)
        self._hit_counter.count(hit)
        self._has_work.set()
        return taken

    def take_batch(self, kind: BatchKind) -> OneTimeBatch:
        taken, hit = self._batches.take(kind)
        self._hit_counter.count(hit)
        self._has_work.set()
        return taken

    def expect_batches(self, kind: BatchKind, owner: Owner = None) -> None:
        self._batches.want(kind, owner)
        self._has_work.set()

    def drop_batches(self, owner: Owner) -> None:
        self._batches.drop(owner)
        self._has_work.set()

    def expect(self, kind: MaskKind, nodes: list[tuple[int, int]]) -> None:
        """Queued queries will use each of these nodes so many times, the first ones soonest."""
        for node, uses in reversed(nodes):
            self._cache(kind).want(node, uses, None)
        self._has_work.set()

    def status(self) -> MaskStatus:
        used = sum(cache.memory_used for cache in self._caches.values())
        return MaskStatus(
            ready=min((cache.share_ready for cache in self._planned), default=1.0),
            sealed_ready=self._filters.ready,
            memory=used + self._filters.memory_used + self._batches.memory_used,
            memory_limit=self.plan.memory,
            hits=self._hit_counter.hits,
            misses=self._hit_counter.misses,
        )

    async def fill(self) -> None:
        """Precompute whatever is lacking, then sleep until something is taken."""
        while True:
            await self._workers.until_quiet()
            self._has_work.clear()
            caches: list[BatchCache | FilterCache | MaskCache]
            caches = [self._batches, self._filters, *self._caches.values()]
            if not any([await cache.fill_some() for cache in caches]):
                await self._has_work.wait()

    def _cache(self, kind: MaskKind) -> MaskCache:
        if kind not in self._caches:
            self._caches[kind] = MaskCache(
                self.graph,
                kind,
                self._backend,
                self._workers,
                self._hashed_ids,
                memory=self._shares[kind],
                every_node=self._covers_every_node(kind),
            )
        return self._caches[kind]

    def _covers_every_node(self, kind: MaskKind) -> bool:
        return kind in self.plan.kinds or not kind.slow

    def _divide(self, memory: int, least: int) -> dict[MaskKind, int]:
        """Every kind gets `least`. The plan comes first for the rest, and then all kinds alike."""
        shares = dict.fromkeys(_NODE_KINDS, least)
        # A quarter more, as some of each share goes on spares and dummies.
        needs = {
            kind: whole_size(self.graph, kind, self._backend) * 5 // 4 + 1
            for kind in filter(self._covers_every_node, _NODE_KINDS)
        }
        planned = {kind: need for kind, need in needs.items() if kind in self.plan.kinds}
        for weights, most in ((planned, sum(planned.values())), (needs, memory)):
            amount = min(most, memory - sum(shares.values()))
            for kind, weight in weights.items():
                shares[kind] += amount * weight // sum(weights.values())
        return shares


class PeerMasks:
    """The pool as one peer's queries use it: the spares that they take and want are that peer's."""

    def __init__(self, pool: MaskPool, peer: str) -> None:
        self.take = partial(pool.take, owner=peer)
        self.elements = pool.elements
        self.take_filter = pool.take_filter
        self.take_batch = pool.take_batch


class FilterCache:
    """Empty filters for `sealed`, as long as the longest of the last few. A short one helps too."""

    def __init__(self, graph: Graph, workers: Workers, memory: int, *, in_use: bool) -> None:
        self._workers = workers
        self._most_cells = memory // _FILTERS_KEPT // PRECOMPUTED_CELL_SIZE
        self._filters: list[PrecomputedFilter] = []
        self._recent: deque[int] = deque(maxlen=16)
        if in_use:
            guess = padded_size(min(int(graph.degrees().max(initial=0)), _LARGEST_GUESS))
            self._recent.append(filter_cells((guess, guess)))

    @property
    def memory_used(self) -> int:
        return sum(each.cells.nbytes for each in self._filters)

    @property
    def ready(self) -> int:
        return sum(len(each.cells) >= self._target for each in self._filters)

    @property
    def _target(self) -> int:
        return min(max(self._recent, default=0), self._most_cells)

    def take(self, cells: int) -> tuple[Once[PrecomputedFilter], bool]:
        """A filter, and whether it has all the cells asked for."""
        self._recent.append(cells)
        taken = self._filters.pop(0) if self._filters else PrecomputedFilter.make(0, serial)
        return Once(taken), len(taken.cells) >= cells

    async def fill_some(self) -> bool:
        """Lengthen one filter by a batch of cells. False means that none needs it."""
        if not self._target:
            return False
        short = next((each for each in self._filters if len(each.cells) < self._target), None)
        if short is None:
            if len(self._filters) == _FILTERS_KEPT:
                return False
            short = PrecomputedFilter.make(0, serial)
            self._filters.append(short)
        count = min(_BATCH_CELLS, self._target - len(short.cells))

        def extend() -> PrecomputedFilter:
            more = short.key.encrypt_zero_and_one(count, self._workers.when_idle)
            return PrecomputedFilter(short.key, np.concatenate([short.cells, more]))

        longer = await trio.to_thread.run_sync(extend)
        # A query may have taken the filter meanwhile. Its key is then spent, and stays out.
        self._filters = [longer if each is short else each for each in self._filters]
        return True
