"""The stock of the nodes' masks, and the other group elements that their queries need."""

import threading
from collections import OrderedDict, defaultdict
from collections.abc import Sequence

import numpy as np
import trio

from pplpd.core.crypto.arrays import Rows, serial, split_rows
from pplpd.core.crypto.group import Group, Masker
from pplpd.core.crypto.x25519 import Backend
from pplpd.core.precomputed.mask_store import (
    MaskLayout,
    MaskStore,
    SmallNodeMasks,
    make_masks,
    reserve_rows,
    unpack_mask,
)
from pplpd.core.precomputed.stock import OnTake, Owner, Stock
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.interface import Mask, MaskKind, OneTimeMask
from pplpd.core.protocol.sets import padded
from pplpd.model.graph import Graph, Nodes

MAX_SPARES_PER_NODE = 32

_MAX_WANTED = 4096
_MAX_DUMMY_BYTES = 2**19
_BATCH_NODES = 64
_BATCH_IDS = 2048
_BATCH_BYTES = 2**17


class HashedIds:
    """Each node's id, hashed to the group when first needed. These are not one-time secrets."""

    def __init__(self, graph: Graph, element_size: int) -> None:
        self._graph = graph
        self._rows = reserve_rows(graph.nodes, element_size)
        self._known = np.zeros(graph.nodes, np.bool_)
        self._hashed_up_to = 0
        self._lock = threading.Lock()

    @property
    def is_complete(self) -> bool:
        return self._hashed_up_to == self._graph.nodes

    async def fill_some(self, masker: Masker) -> None:
        stop = min(self._hashed_up_to + _BATCH_IDS, self._graph.nodes)
        nodes = np.arange(self._hashed_up_to, stop, dtype=np.int32)
        await trio.to_thread.run_sync(self.of, nodes, masker)
        self._hashed_up_to = stop

    def of(self, nodes: Nodes, masker: Masker) -> Rows:
        with self._lock:
            missing = nodes[~self._known[nodes]]
        if len(missing):  # Two threads may hash the same id. They then write the same bytes.
            missing = np.unique(missing)
            hashed = masker.hash_ids(self._graph.encoded_names(missing))
            with self._lock:
                self._rows[missing], self._known[missing] = hashed, True
        return self._rows[nodes]


class DummyStack:
    """Random elements that pad a list. Each leaves the stack once, on any thread."""

    def __init__(self, capacity: int, element_size: int) -> None:
        self._stack = reserve_rows(capacity, element_size)
        self._lock = threading.Lock()
        self.count = 0
        self.capacity = capacity

    def take(self, count: int) -> Rows:
        """Remove `count` elements, or all if there are fewer."""
        with self._lock:
            top, self.count = self.count, max(0, self.count - count)
            return self._stack[self.count : top].copy()

    def add(self, elements: Rows) -> None:
        with self._lock:
            self._stack[self.count : self.count + len(elements)] = elements
            self.count += len(elements)


class CachedElements:
    """A group's hashed ids and dummies. Any that are not ready are computed on the spot."""

    def __init__(self, masker: Masker, hashed_ids: HashedIds, dummies: DummyStack) -> None:
        self.masker = masker
        self._hashed_ids = hashed_ids
        self._dummies = dummies

    @property
    def has_hashed_all(self) -> bool:
        return self._hashed_ids.is_complete

    def hashed_ids(self, nodes: Nodes) -> Rows:
        return self._hashed_ids.of(nodes, self.masker)

    def dummies(self, count: int) -> Rows:
        assert isinstance(self.masker, Group)
        ready = self._dummies.take(count)
        if len(ready) == count:
            return ready
        return np.concatenate([ready, self.masker.random_elements(count - len(ready))])


def bytes_for_every_node(graph: Graph, kind: MaskKind, backend: Backend) -> int:
    return MaskLayout(graph, kind.masker(backend, serial), padded=kind.padded).all_bytes


class MaskStock(Stock):
    """The masks of one kind. It hands them out, and decides which to make next."""

    def __init__(
        self,
        workers: Workers,
        memory: int,
        on_take: OnTake,
        *,
        graph: Graph,
        kind: MaskKind,
        backend: Backend,
        hashed_ids: dict[str, HashedIds],
        every_node: bool,
    ) -> None:
        """Divide `memory` among dummies, slots and spares. Only `every_node` gives slots."""
        super().__init__(workers, memory, on_take)
        self._graph = graph
        self._padded = kind.padded
        self._masker = kind.masker(backend, workers.parallel)
        self._idle_masker = kind.masker(backend, workers.when_idle)
        if self._masker.name not in hashed_ids:
            hashed_ids[self._masker.name] = HashedIds(graph, self._masker.element_size)
        self._hashed_ids = hashed_ids[self._masker.name]
        self._layout = MaskLayout(graph, self._masker, padded=kind.padded)
        self._wanted = defaultdict[Owner, OrderedDict[int, int]](OrderedDict)

        size = self._masker.element_size
        has_dummies = isinstance(self._masker, Group)
        dummies = min(_MAX_DUMMY_BYTES, memory // 16) // size if has_dummies else 0
        self._dummies = DummyStack(dummies, size)
        memory -= dummies * size
        slot_memory = memory * 7 // 8 if every_node else 0
        self._small_nodes = None
        if kind.padded and self._layout.all_bytes <= slot_memory:
            self._small_nodes = SmallNodeMasks(graph, self._layout, self._idle_masker)
            slot_memory -= self._layout.small_bytes
            memory -= self._layout.small_bytes
        self._store = MaskStore(self._layout, slot_memory, memory)
        self.elements = CachedElements(self._masker, self._hashed_ids, self._dummies)

    @property
    def memory_used(self) -> int:
        dummies = self._dummies.count * self._masker.element_size
        small_nodes = self._small_nodes.memory_used if self._small_nodes else 0
        return self._store.memory_used + small_nodes + dummies

    @property
    def share_ready(self) -> float:
        return self._store.nodes_ready / self._graph.nodes if self._graph.nodes else 1.0

    def take(self, nodes: Sequence[int | None], owner: Owner) -> list[OneTimeMask]:
        """Hand out a mask for each node of one query. One that is not ready is only a new key."""
        small = [node for node in nodes if node is None or self._layout.is_small[node]]
        masks_of_small = iter(self._small_nodes.pop(small) if self._small_nodes else ())
        masker, taken = self._masker, []
        for node in nodes:
            if node is None or node in small:
                # The status counts a small node as always ready, and leaves an unknown id out.
                packed, was_ready = next(masks_of_small, None), None if node is None else True
            else:
                packed = self._store.pop(node, owner)
                was_ready = packed is not None
                self.want(node, 1, owner)
            mask = Mask(masker.new_key()) if packed is None else unpack_mask(masker, packed)
            taken.append(self._hand_out(mask, was_ready=was_ready))
        return taken

    def want(self, node: int, count: int, owner: Owner) -> None:
        """Ask for `count` masks of a node, ahead of all that this owner wanted before."""
        if self._layout.is_small[node]:
            return
        wanted = self._wanted[owner]
        wanted[node] = min(max(count, wanted.pop(node, 0)), MAX_SPARES_PER_NODE)
        if len(wanted) > _MAX_WANTED:
            wanted.popitem(last=False)

    async def fill_some(self) -> bool:
        room = self._dummies.capacity - self._dummies.count
        if self._dummies.count < self._dummies.capacity // 8:
            await self._make_dummies(room)
        elif self._padded and not self._hashed_ids.is_complete:
            await self._hashed_ids.fill_some(self._idle_masker)
        elif batch := self._next_batch():
            nodes, owner = batch
            self._store.put(nodes, await trio.to_thread.run_sync(self._make_masks, nodes), owner)
        elif room > self._dummies.capacity // 8:
            await self._make_dummies(room)
        else:
            return bool(self._small_nodes and await self._small_nodes.fill_some())
        return True

    def _next_batch(self) -> tuple[list[int], Owner] | None:
        """Choose the nodes to mask next. The owners take turns, and empty slots come last."""
        for owner in list(self._wanted):
            if nodes := self._wanted_batch(owner):
                self._wanted[owner] = self._wanted.pop(owner)
                return nodes, owner
        return (nodes, None) if (nodes := self._empty_slot_batch()) else None

    def _wanted_batch(self, owner: Owner) -> list[int]:
        batch: list[int] = []
        size, store, wanted = 0, self._store, self._wanted[owner]
        while wanted and len(batch) < _BATCH_NODES and size < _BATCH_BYTES:
            node, count = wanted.popitem()
            lacking = max(0, min(count, store.room_for(node)) - store.count(node, owner))
            batch += [node] * lacking
            size += lacking * self._layout.size(node)
        return batch

    def _empty_slot_batch(self) -> list[int]:
        batch: list[int] = []
        size = 0
        for node in self._store.empty_slots(_BATCH_NODES):
            batch.append(node)
            size += self._layout.size(node)
            if size >= _BATCH_BYTES:
                break
        return batch

    def _make_masks(self, nodes: list[int]) -> list[bytes]:
        neighbours = [self._graph.neighbours(node) for node in nodes]
        hashed = self._hashed_ids.of(np.concatenate(neighbours), self._idle_masker)
        lists = split_rows(hashed, map(len, neighbours))
        return make_masks(self._idle_masker, list(map(padded, lists)) if self._padded else lists)

    async def _make_dummies(self, room: int) -> None:
        assert isinstance(self._idle_masker, Group)
        count = min(room, _BATCH_BYTES // self._idle_masker.element_size // 4)
        self._dummies.add(await trio.to_thread.run_sync(self._idle_masker.random_elements, count))
