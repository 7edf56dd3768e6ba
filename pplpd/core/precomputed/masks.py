"""The masks of one kind: how they are handed out, and which come next."""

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
    Owner,
    SmallNodeMasks,
    reserve_rows,
    small_nodes_size,
)
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.interface import Mask, MaskKind, Once, OneTimeMask
from pplpd.core.protocol.sets import padded
from pplpd.model.graph import Graph, Nodes

MAX_SPARES_PER_NODE = 32

_MAX_WANTED = 4096
_MAX_DUMMIES = 16384
_BATCH_NODES = 64
_BATCH_IDS = 2048
_BATCH_BYTES = 2**17


class HashedIds:
    """Each node's id hashed to the group, on first need. They are no secret, so they stay."""

    def __init__(self, graph: Graph, element_size: int) -> None:
        self._graph = graph
        self._rows = reserve_rows(graph.nodes, element_size)
        self._known = np.zeros(graph.nodes, np.bool_)
        self._hashed_up_to = 0

    @property
    def is_complete(self) -> bool:
        return self._hashed_up_to == self._graph.nodes

    async def fill_some(self, masker: Masker) -> None:
        stop = min(self._hashed_up_to + _BATCH_IDS, self._graph.nodes)
        nodes = np.arange(self._hashed_up_to, stop, dtype=np.int32)
        await trio.to_thread.run_sync(self.of, nodes, masker)
        self._hashed_up_to = stop

    def of(self, nodes: Nodes, masker: Masker) -> Rows:
        # Threads that race here write the same bytes, and mark them known only afterwards.
        known = self._known[nodes]
        if not known.all():
            missing = np.unique(nodes[~known])
            self._rows[missing] = masker.hash_ids(self._graph.encoded_names(missing))
            self._known[missing] = True
        return self._rows[nodes]


class DummyStack:
    """A stack of random elements. Each leaves it once."""

    def __init__(self, capacity: int, element_size: int) -> None:
        self._stack = reserve_rows(capacity, element_size)
        self._lock = threading.Lock()
        self.count = 0
        self.capacity = capacity

    def take(self, count: int) -> Rows:
        """As many as there are, up to `count`."""
        with self._lock:
            top, self.count = self.count, max(0, self.count - count)
            return self._stack[self.count : top].copy()

    def add(self, elements: Rows) -> None:
        with self._lock:
            self._stack[self.count : self.count + len(elements)] = elements
            self.count += len(elements)


class CachedElements:
    """A group with its hashed ids and dummies. What is not at hand is computed on the spot."""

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


def whole_size(graph: Graph, kind: MaskKind, backend: Backend) -> int:
    """The bytes of one mask for every node."""
    assert kind.masker
    masker = kind.masker(backend, serial)
    size = int(MaskLayout(graph, masker, padded=kind.padded).running_costs()[-1])
    return size + small_nodes_size(graph, masker) if kind.padded else size


class MaskCache:
    """Hands out the masks of one kind, and decides which to make next."""

    def __init__(
        self,
        graph: Graph,
        kind: MaskKind,
        backend: Backend,
        workers: Workers,
        hashed_ids: dict[str, HashedIds],
        *,
        memory: int,
        every_node: bool,
    ) -> None:
        assert kind.masker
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
        dummies = min(_MAX_DUMMIES * 32, memory // 16) // size if has_dummies else 0
        self._dummies = DummyStack(dummies, size)
        memory -= dummies * size
        slot_memory = memory * 7 // 8 if every_node else 0
        self._small_nodes, for_small_nodes = None, 0
        if kind.padded and whole_size(graph, kind, backend) <= slot_memory:
            self._small_nodes = SmallNodeMasks(graph, self._idle_masker)
            for_small_nodes = small_nodes_size(graph, self._masker)
        self._store = MaskStore(
            self._layout, slot_memory - for_small_nodes, memory - for_small_nodes
        )
        self.elements = CachedElements(self._masker, self._hashed_ids, self._dummies)

    @property
    def memory_used(self) -> int:
        dummies = self._dummies.count * self._masker.element_size
        small_nodes = self._small_nodes.memory_used if self._small_nodes else 0
        return self._store.memory_used + small_nodes + dummies

    @property
    def share_ready(self) -> float:
        return self._store.nodes_ready / self._graph.nodes if self._graph.nodes else 1.0

    def take(self, nodes: Sequence[int | None], owner: Owner) -> list[tuple[OneTimeMask, bool]]:
        """Each node's mask, and whether its own slot or spare lacked it. That waits for nothing."""
        small = [node for node in nodes if node is None or not self._layout.needed[node]]
        of_small = iter(self._small_nodes.take(small) if self._small_nodes else ())
        taken = []
        for node in nodes:
            if node is None or node in small:
                mask, missed = next(of_small, None), False
            else:
                missed = (mask := self._store.take(node, owner)) is None
                self.want(node, 1, owner)
            taken.append((Once(mask or Mask(self._masker.new_key())), missed))
        return taken

    def want(self, node: int, count: int, owner: Owner) -> None:
        """Put a node first in its owner's line, for so many masks. The last may be dropped."""
        if not self._layout.needed[node]:
            return
        wanted = self._wanted[owner]
        wanted[node] = min(max(count, wanted.pop(node, 0)), MAX_SPARES_PER_NODE)
        if len(wanted) > _MAX_WANTED:
            wanted.popitem(last=False)

    async def fill_some(self) -> bool:
        """Do one batch of the most urgent work. False means that there was none."""
        room = self._dummies.capacity - self._dummies.count
        if self._dummies.count < self._dummies.capacity // 8:
            await self._make_dummies(room)
        elif self._padded and not self._hashed_ids.is_complete:
            await self._hashed_ids.fill_some(self._idle_masker)
        elif batch := self._next_batch():
            nodes, owner = batch
            keys, masked = await trio.to_thread.run_sync(self._make_masks, nodes)
            self._store.put(nodes, keys, masked, owner)
        elif room > self._dummies.capacity // 8:
            await self._make_dummies(room)
        else:
            return bool(self._small_nodes and await self._small_nodes.fill_some())
        return True

    def _next_batch(self) -> tuple[list[int], Owner] | None:
        """The owners take turns. Empty slots come after all that they want."""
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
            # One node may not crowd all others out of the spares.
            room = store.has_slot(node) + store.spare_room // (2 * store.spare_cost(node))
            lacking = max(0, min(count, room) - store.count(node, owner))
            batch += [node] * lacking
            size += lacking * store.cost(node)
        return batch

    def _empty_slot_batch(self) -> list[int]:
        batch: list[int] = []
        size = 0
        for node in self._store.empty_slots(_BATCH_NODES):
            batch.append(node)
            size += self._store.cost(node)
            if size >= _BATCH_BYTES:
                break
        return batch

    def _make_masks(self, nodes: list[int]) -> tuple[list[bytes], list[Rows]]:
        masker = self._idle_masker
        neighbours = [self._graph.neighbours(node) for node in nodes]
        hashed = self._hashed_ids.of(np.concatenate(neighbours), masker)
        each = split_rows(hashed, map(len, neighbours))
        keys = [masker.new_key() for _ in nodes]
        rows = map(padded, each) if self._padded else each
        return keys, masker.mask(list(zip(keys, rows, strict=True)))

    async def _make_dummies(self, room: int) -> None:
        assert isinstance(self._idle_masker, Group)
        count = min(room, _BATCH_BYTES // self._idle_masker.element_size // 4)
        self._dummies.add(await trio.to_thread.run_sync(self._idle_masker.random_elements, count))
