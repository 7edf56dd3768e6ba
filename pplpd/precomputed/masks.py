"""The masks of one kind: where they are kept, how they are handed out, and which come next."""

import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np
import trio
from numpy.typing import NDArray

from pplpd.crypto.batches import Rows, as_rows, split_rows
from pplpd.crypto.group import Group, Masker
from pplpd.crypto.x25519 import Backend
from pplpd.graph.store import Graph, Nodes
from pplpd.protocol.interface import Mask, MaskKind, Once, OneTimeMask
from pplpd.protocol.sets import SMALLEST_SIZE, padded, padded_sizes
from pplpd.workers import Workers

MAX_SPARES_PER_NODE = 32
_SPARE_OVERHEAD = 320  # Python's objects around a spare's bytes

_MAX_WANTED = 4096
_MAX_DUMMIES = 16384
_SHORT_LIST = 256
_BATCH_NODES = 64
_BATCH_BYTES = 2**17


class HashedIds:
    """Each node's id hashed to the group, on first need. They are no secret, so they stay."""

    def __init__(self, graph: Graph, element_size: int) -> None:
        self._graph = graph
        self._rows = np.empty((graph.nodes, element_size), np.uint8)
        self._known = np.zeros(graph.nodes, np.bool_)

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
        self._stack = np.empty((capacity, element_size), np.uint8)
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

    def hashed_ids(self, nodes: Nodes) -> Rows:
        return self._hashed_ids.of(nodes, self.masker)

    def dummies(self, count: int) -> Rows:
        assert isinstance(self.masker, Group)
        ready = self._dummies.take(count)
        if len(ready) == count:
            return ready
        return np.concatenate([ready, self.masker.random_elements(count - len(ready))])


class MaskLayout:
    """Where each node's rows would lie, if every node had a mask."""

    def __init__(self, graph: Graph, masker: Masker, *, padded: bool) -> None:
        self.key_size, self.row_size = masker.key_size, masker.masked_size
        self.offsets = graph.offsets
        self.needed = np.ones(graph.nodes, np.bool_)
        if padded:
            sizes = padded_sizes(graph.degrees())
            self.needed = sizes > SMALLEST_SIZE
            self.offsets = np.concatenate([[0], (sizes * self.needed).cumsum()])

    def rows(self, node: int) -> int:
        return self.offsets.item(node + 1) - self.offsets.item(node)

    def running_costs(self) -> NDArray[np.int64]:
        return self.offsets * self.row_size + np.arange(len(self.offsets)) * self.key_size


class MaskStore:
    """An array with one slot for each of the first nodes, as many as fit, and some spare masks.

    The array is laid out like the graph's own, so it costs nothing but the elements and keys.
    Spares serve busy nodes, and nodes that have no slot. Only the event loop calls into a store.
    """

    def __init__(self, layout: MaskLayout, slot_memory: int, memory: int) -> None:
        self._layout = layout
        cost = layout.running_costs()
        slots = int(cost.searchsorted(slot_memory, "right")) - 1
        self._elements = np.empty((layout.offsets[slots], layout.row_size), np.uint8)
        self._keys = np.empty((slots, layout.key_size), np.uint8)
        self._filled = ~layout.needed[:slots]
        self._ready_without_slot = int(np.count_nonzero(~layout.needed[slots:]))
        self._slots_used = 0
        self._spares: OrderedDict[int, list[bytes]] = OrderedDict()
        self.spare_room = memory - int(cost[slots])
        self._spares_used = 0

    @property
    def memory_used(self) -> int:
        return self._slots_used + self._spares_used

    @property
    def nodes_ready(self) -> int:
        only_spare = sum(not self._in_slot(node) for node in self._spares)
        return int(np.count_nonzero(self._filled)) + only_spare + self._ready_without_slot

    def count(self, node: int) -> int:
        return self._in_slot(node) + len(self._spares.get(node, ()))

    def has_slot(self, node: int) -> bool:
        return node < len(self._filled)

    def empty_slots(self, limit: int) -> Iterator[int]:
        if not self._filled.all():
            first = int(self._filled.argmin())
            window = self._filled[first : first + 16 * limit]
            yield from islice((np.flatnonzero(~window) + first).tolist(), limit)

    def cost(self, node: int) -> int:
        return self._layout.key_size + self._layout.rows(node) * self._layout.row_size

    def spare_cost(self, node: int) -> int:
        return self.cost(node) + _SPARE_OVERHEAD

    def take(self, node: int) -> Mask | None:
        """Remove a mask for good."""
        if node in self._spares:
            spare, key_size = self._pop_spare(node), self._layout.key_size
            return Mask(spare[:key_size], as_rows(spare[key_size:], self._layout.row_size))
        if not self._in_slot(node):
            return None
        mask = Mask(self._keys[node].tobytes(), self._slot(node).copy())
        self._filled[node] = False
        self._keys[node] = 0
        self._slots_used -= self.cost(node)
        return mask

    def put(self, nodes: Sequence[int], keys: Sequence[bytes], masked: Sequence[Rows]) -> None:
        for node, key, elements in zip(nodes, keys, masked, strict=True):
            if self.has_slot(node) and not self._filled[node]:
                self._slot(node)[:] = elements
                self._keys[node] = np.frombuffer(key, np.uint8)
                self._filled[node] = True
                self._slots_used += self.cost(node)
            else:
                self._spares.setdefault(node, []).append(key + elements.tobytes())
                self._spares.move_to_end(node)
                self._spares_used += self.spare_cost(node)
                while self._spares_used > self.spare_room:
                    self._pop_spare(next(iter(self._spares)))

    def _in_slot(self, node: int) -> bool:
        return self.has_slot(node) and bool(self._filled[node])

    def _slot(self, node: int) -> Rows:
        offsets = self._layout.offsets
        return self._elements[offsets.item(node) : offsets.item(node + 1)]

    def _pop_spare(self, node: int) -> bytes:
        spare = self._spares[node].pop()
        if not self._spares[node]:
            del self._spares[node]
        self._spares_used -= self.spare_cost(node)
        return spare


class MaskCache:
    """Hands out the masks of one kind, and decides which to make next, once it has memory."""

    def __init__(
        self,
        graph: Graph,
        kind: MaskKind,
        backend: Backend,
        workers: Workers,
        hashed_ids: dict[str, HashedIds],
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
        self._wanted: OrderedDict[int, int] = OrderedDict()
        self.whole_size = int(self._layout.running_costs()[-1])
        self.give_memory(0, every_node=False)

    def give_memory(self, memory: int, *, every_node: bool) -> None:
        """Start again, within a new limit."""
        size = self._masker.element_size
        has_dummies = isinstance(self._masker, Group)
        dummies = min(_MAX_DUMMIES * 32, memory // 16) // size if has_dummies else 0
        self._dummies = DummyStack(dummies, size)
        memory -= dummies * size
        self._store = MaskStore(self._layout, memory * 7 // 8 if every_node else 0, memory)
        self.elements = CachedElements(self._masker, self._hashed_ids, self._dummies)

    @property
    def memory_used(self) -> int:
        return self._store.memory_used + self._dummies.count * self._masker.element_size

    @property
    def share_ready(self) -> float:
        return self._store.nodes_ready / self._graph.nodes if self._graph.nodes else 1.0

    def take(self, node: int | None) -> tuple[OneTimeMask, bool]:
        """A mask, and whether it was ready or is never precomputed. A miss waits for nothing."""
        if node is None or not self._layout.needed[node]:
            return Once(Mask(self._masker.new_key())), True
        mask = self._store.take(node)
        self.want(node, 1)
        return Once(mask or Mask(self._masker.new_key())), mask is not None

    def has_short_lists_ready(self, nodes: Sequence[int | None]) -> bool:
        """Whether these nodes have few neighbours, and their masks and dummies are at hand."""
        return self._dummies.count >= 4 * _SHORT_LIST and all(
            node is not None
            and len(self._graph.neighbours(node)) <= _SHORT_LIST
            and self._store.count(node)
            for node in nodes
        )

    def want(self, node: int, count: int) -> None:
        """Put a node first in line, for so many masks. The oldest such request may be dropped."""
        if not self._layout.needed[node]:
            return
        self._wanted[node] = min(max(count, self._wanted.pop(node, 0)), MAX_SPARES_PER_NODE)
        if len(self._wanted) > _MAX_WANTED:
            self._wanted.popitem(last=False)

    async def fill_some(self) -> bool:
        """Do one batch of the most urgent work. False means that there was none."""
        room = self._dummies.capacity - self._dummies.count
        if self._dummies.count < self._dummies.capacity // 8:
            await self._make_dummies(room)
        elif nodes := self._wanted_batch() or self._empty_slot_batch():
            keys, masked = await trio.to_thread.run_sync(self._make_masks, nodes)
            self._store.put(nodes, keys, masked)
        elif room > self._dummies.capacity // 8:
            await self._make_dummies(room)
        else:
            return False
        return True

    def _wanted_batch(self) -> list[int]:
        batch: list[int] = []
        size, store = 0, self._store
        while self._wanted and len(batch) < _BATCH_NODES and size < _BATCH_BYTES:
            node, count = self._wanted.popitem()
            # One node may not crowd all others out of the spares.
            room = store.has_slot(node) + store.spare_room // (2 * store.spare_cost(node))
            lacking = max(0, min(count, room) - store.count(node))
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
        dummies, make = self._dummies, partial(self._idle_masker.random_elements, count)
        dummies.add(await trio.to_thread.run_sync(make))  # the old stack, if the limit has changed
