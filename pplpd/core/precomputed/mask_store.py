"""Where the masks of one kind are kept, within a limit of memory."""

import mmap
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import trio
from numpy.typing import NDArray

from pplpd.core.crypto.arrays import Rows, as_rows
from pplpd.core.crypto.group import Masker
from pplpd.core.protocol.interface import Mask
from pplpd.core.protocol.okvs_psi import padded_names
from pplpd.core.protocol.sets import SMALLEST_SIZE, padded_sizes
from pplpd.model.graph import Graph

_SPARE_OVERHEAD = 320  # Python's objects around a spare's bytes
_UNKNOWN_SLOTS = 2  # for x and y
_BATCH_SLOTS = 32

# On whose account a mask is kept: a peer's, by its name, or None for our own.
Owner = str | None


def reserve_rows(count: int, width: int) -> Rows:
    """They take memory only once written, and give it all back at a reload, unlike the heap's."""
    pages = mmap.mmap(-1, max(1, count * width), mmap.MAP_PRIVATE)
    return np.frombuffer(pages, np.uint8, count * width).reshape(count, width)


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
    Spares serve busy nodes, and nodes that have no slot. A slot serves anyone, but a spare only its
    owner. When the spares are full, the owner with the most gives way, so nobody can push another
    below an equal share. Only the event loop calls into a store.
    """

    def __init__(self, layout: MaskLayout, slot_memory: int, memory: int) -> None:
        self._layout = layout
        cost = layout.running_costs()
        slots = int(cost.searchsorted(slot_memory, "right")) - 1
        self._elements = reserve_rows(layout.offsets.item(slots), layout.row_size)
        self._keys = reserve_rows(slots, layout.key_size)
        self._filled = ~layout.needed[:slots]
        self._ready_without_slot = int(np.count_nonzero(~layout.needed[slots:]))
        self._slots_used = 0
        self._spares = defaultdict[Owner, OrderedDict[int, list[bytes]]](OrderedDict)
        self.spare_room = memory - int(cost[slots])
        self._spares_used = Counter[Owner]()

    @property
    def memory_used(self) -> int:
        return self._slots_used + self._spares_used.total()

    @property
    def nodes_ready(self) -> int:
        with_spare = {node for spares in self._spares.values() for node in spares}
        only_spare = sum(not self._in_slot(node) for node in with_spare)
        return int(np.count_nonzero(self._filled)) + only_spare + self._ready_without_slot

    def count(self, node: int, owner: Owner) -> int:
        return self._in_slot(node) + len(self._spares[owner].get(node, ()))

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

    def take(self, node: int, owner: Owner) -> Mask | None:
        """Remove a mask for good."""
        if node in self._spares[owner]:
            spare, key_size = self._pop_spare(node, owner), self._layout.key_size
            return Mask(spare[:key_size], as_rows(spare[key_size:], self._layout.row_size))
        if not self._in_slot(node):
            return None
        mask = Mask(self._keys[node].tobytes(), self._slot(node).copy())
        self._filled[node] = False
        self._keys[node] = 0
        self._slots_used -= self.cost(node)
        return mask

    def put(
        self, nodes: Sequence[int], keys: Sequence[bytes], masked: Sequence[Rows], owner: Owner
    ) -> None:
        for node, key, elements in zip(nodes, keys, masked, strict=True):
            if self.has_slot(node) and not self._filled[node]:
                self._slot(node)[:] = elements
                self._keys[node] = np.frombuffer(key, np.uint8)
                self._filled[node] = True
                self._slots_used += self.cost(node)
            else:
                self._add_spare(node, owner, key + elements.tobytes())

    def _in_slot(self, node: int) -> bool:
        return self.has_slot(node) and bool(self._filled[node])

    def _slot(self, node: int) -> Rows:
        offsets = self._layout.offsets
        return self._elements[offsets.item(node) : offsets.item(node + 1)]

    def _add_spare(self, node: int, owner: Owner, spare: bytes) -> None:
        self._spares[owner].setdefault(node, []).append(spare)
        self._spares[owner].move_to_end(node)
        self._spares_used[owner] += self.spare_cost(node)
        while self._spares_used.total() > self.spare_room:
            [(largest, _)] = self._spares_used.most_common(1)
            self._pop_spare(next(iter(self._spares[largest])), largest)

    def _pop_spare(self, node: int, owner: Owner) -> bytes:
        spares = self._spares[owner]
        spare = spares[node].pop()
        if not spares[node]:
            del spares[node]
        self._spares_used[owner] -= self.spare_cost(node)
        return spare


def small_nodes_size(graph: Graph, masker: Masker) -> int:
    """The bytes of their pool."""
    slots = int(np.count_nonzero(graph.degrees() <= SMALLEST_SIZE)) + _UNKNOWN_SLOTS
    return slots * _slot_size(masker)


def _slot_size(masker: Masker) -> int:
    return masker.key_size + SMALLEST_SIZE * masker.masked_size


class SmallNodeMasks:
    """A slot for each unknown id of a query, and for each small node. Only the event loop calls."""

    def __init__(self, graph: Graph, idle_masker: Masker) -> None:
        self._graph, self._masker = graph, idle_masker
        small = np.flatnonzero(graph.degrees() <= SMALLEST_SIZE)
        self._nodes = np.concatenate([np.arange(-_UNKNOWN_SLOTS, 0), small])  # by slot
        self._slots = reserve_rows(len(self._nodes), _slot_size(idle_masker))
        self._empty: Sequence[int] = range(len(self._nodes))

    @property
    def memory_used(self) -> int:
        return (len(self._slots) - len(self._empty)) * _slot_size(self._masker)

    def take(self, nodes: Sequence[int | None]) -> list[Mask]:
        """For those of one query's nodes that are small or unknown. All get a mask, or none."""
        if self._empty:
            return []
        numbers = [-place if node is None else node for place, node in enumerate(nodes, 1)]
        self._empty = self._nodes.searchsorted(numbers).tolist()
        assert len(set(self._empty)) == len(nodes)
        taken, key_size = (
            [self._slots[slot].tobytes() for slot in self._empty],
            self._masker.key_size,
        )
        self._slots[self._empty] = 0
        return [Mask(m[:key_size], as_rows(m[key_size:], self._masker.masked_size)) for m in taken]

    async def fill_some(self) -> bool:
        """False means that the pool is complete."""
        if not (slots := list(self._empty[:_BATCH_SLOTS])):
            return False
        self._slots[slots] = await trio.to_thread.run_sync(self._make, slots)
        self._empty = self._empty[len(slots) :]
        return True

    def _make(self, slots: list[int]) -> Rows:
        graph, masker, names = self._graph, self._masker, []
        for node in self._nodes[slots].tolist():
            neighbours = graph.neighbours(None if node < 0 else node)
            names += padded_names(graph.encoded_names(neighbours), SMALLEST_SIZE)
        keys = [masker.new_key() for _ in slots]
        # Hashed anew, since the cache of hashed ids would spare only the real neighbours.
        points = np.split(masker.hash_ids(names), len(slots))
        masked = masker.mask(list(zip(keys, points, strict=True)))
        made = (key + rows.tobytes() for key, rows in zip(keys, masked, strict=True))
        return as_rows(b"".join(made), _slot_size(masker))
