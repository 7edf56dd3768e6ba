"""Where the masks of one kind lie until a query takes them, within a limit of memory.

A node's mask is a one-time key, and the node's neighbours under that key. It is stored packed, as
the bytes of the key followed by those of the rows. Only the event loop may call into this module.
"""

import mmap
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import trio
from numpy.typing import NDArray

from pplpd.core.crypto.arrays import Rows, as_rows
from pplpd.core.crypto.group import KEY_SIZE, Masker
from pplpd.core.precomputed.stock import Owner
from pplpd.core.protocol.interface import Mask
from pplpd.core.protocol.okvs_psi import padded_names
from pplpd.core.protocol.sets import SMALLEST_SIZE, padded_sizes
from pplpd.model.graph import Graph

_SPARE_OVERHEAD = 320  # bytes of Python's objects around a spare
_UNKNOWN_SLOTS = 2  # one for x, and one for y
_SLOTS_AT_A_TIME = 32


def reserve_rows(count: int, width: int) -> Rows:
    """Map an array that takes memory only once written, and gives it all back at a reload."""
    pages = mmap.mmap(-1, max(1, count * width), mmap.MAP_PRIVATE)
    return np.frombuffer(pages, np.uint8, count * width).reshape(count, width)


def make_masks(masker: Masker, lists: Sequence[Rows]) -> list[bytes]:
    """Mask each list of elements under a new key, and pack it. This may run on any thread."""
    keys = [masker.new_key() for _ in lists]
    masked = masker.mask(list(zip(keys, lists, strict=True)))
    return [key + rows.tobytes() for key, rows in zip(keys, masked, strict=True)]


def unpack_mask(masker: Masker, packed: bytes) -> Mask:
    return Mask(packed[:KEY_SIZE], as_rows(packed[KEY_SIZE:], masker.masked_size))


class MaskLayout:
    """Where each mask would start, in bytes, if every node had one.

    Only a padded kind has *small* nodes, of up to 16 neighbours. Their rows lie in an array of
    their own, at `small_starts`.
    """

    def __init__(self, graph: Graph, masker: Masker, *, padded: bool) -> None:
        rows = padded_sizes(graph.degrees()) if padded else graph.degrees()
        self.is_small = (rows <= SMALLEST_SIZE) & padded
        sizes = KEY_SIZE + masker.masked_size * np.where(self.is_small, 0, rows)
        self.starts: NDArray[np.int64] = np.append(0, sizes.cumsum())

        small_slots = np.count_nonzero(self.is_small) + _UNKNOWN_SLOTS if padded else 0
        small_size = KEY_SIZE + masker.masked_size * SMALLEST_SIZE
        self.small_starts = small_size * np.arange(small_slots + 1)
        self.small_bytes = int(self.small_starts[-1])
        self.all_bytes = int(self.starts[-1]) + self.small_bytes

    def size(self, node: int) -> int:
        return self.starts.item(node + 1) - self.starts.item(node)


class _Slots:
    """An array with room for one packed mask between each two of `starts`."""

    def __init__(self, starts: NDArray[np.int64]) -> None:
        self.filled = np.zeros(len(starts) - 1, np.bool_)
        self.memory_used = 0
        self._starts = starts
        self._bytes: Rows = reserve_rows(1, starts.item(-1))[0]

    def put(self, slot: int, mask: bytes) -> None:
        self._bytes[self._span(slot)] = np.frombuffer(mask, np.uint8)
        self.filled[slot] = True
        self.memory_used += len(mask)

    def pop(self, slot: int) -> bytes:
        assert self.filled[slot]
        mask = self._bytes[self._span(slot)].tobytes()
        self._bytes[self._span(slot)] = 0
        self.filled[slot] = False
        self.memory_used -= len(mask)
        return mask

    def _span(self, slot: int) -> slice:
        return slice(self._starts.item(slot), self._starts.item(slot + 1))


class MaskStore:
    """One slot for each of the first nodes, as many as fit, and some spare masks.

    Spares serve busy nodes, and nodes that have no slot. A slot serves anyone, but a spare only its
    owner. When the spares are full, the owner with the most gives way, so nobody can push another
    below an equal share. Small nodes are never asked for here, and count as ready.
    """

    def __init__(self, layout: MaskLayout, slot_memory: int, memory: int) -> None:
        self._layout = layout
        self._slot_count = int(layout.starts.searchsorted(slot_memory, "right")) - 1
        self._slots = _Slots(layout.starts[: self._slot_count + 1])
        self._slots.filled |= layout.is_small[: self._slot_count]
        self._small_without_slot = int(np.count_nonzero(layout.is_small[self._slot_count :]))
        self._spares = defaultdict[Owner, OrderedDict[int, list[bytes]]](OrderedDict)
        self._spare_room = memory - layout.starts.item(self._slot_count)
        self._spares_used = Counter[Owner]()

    @property
    def memory_used(self) -> int:
        return self._slots.memory_used + self._spares_used.total()

    @property
    def nodes_ready(self) -> int:
        with_spare = {node for spares in self._spares.values() for node in spares}
        only_spare = sum(not self._in_slot(node) for node in with_spare)
        return int(np.count_nonzero(self._slots.filled)) + only_spare + self._small_without_slot

    def count(self, node: int, owner: Owner) -> int:
        return self._in_slot(node) + len(self._spares[owner].get(node, ()))

    def room_for(self, node: int) -> int:
        """Return the most masks to keep of one node: its slot, and half the room for spares."""
        return (node < self._slot_count) + self._spare_room // (2 * self._spare_size(node))

    def empty_slots(self, limit: int) -> Iterator[int]:
        filled = self._slots.filled
        if not filled.all():
            first = int(filled.argmin())
            window = filled[first : first + 16 * limit]
            yield from islice((np.flatnonzero(~window) + first).tolist(), limit)

    def pop(self, node: int, owner: Owner) -> bytes | None:
        if node in self._spares[owner]:
            return self._pop_spare(node, owner)
        return self._slots.pop(node) if self._in_slot(node) else None

    def put(self, nodes: Sequence[int], masks: Sequence[bytes], owner: Owner) -> None:
        for node, mask in zip(nodes, masks, strict=True):
            if node < self._slot_count and not self._in_slot(node):
                self._slots.put(node, mask)
            else:
                self._add_spare(node, owner, mask)

    def _in_slot(self, node: int) -> bool:
        return node < self._slot_count and bool(self._slots.filled[node])

    def _spare_size(self, node: int) -> int:
        return self._layout.size(node) + _SPARE_OVERHEAD

    def _add_spare(self, node: int, owner: Owner, spare: bytes) -> None:
        self._spares[owner].setdefault(node, []).append(spare)
        self._spares[owner].move_to_end(node)
        self._spares_used[owner] += self._spare_size(node)
        while self._spares_used.total() > self._spare_room:
            [(largest, _)] = self._spares_used.most_common(1)
            self._pop_spare(next(iter(self._spares[largest])), largest)

    def _pop_spare(self, node: int, owner: Owner) -> bytes:
        spares = self._spares[owner]
        spare = spares[node].pop()
        if not spares[node]:
            del spares[node]
        self._spares_used[owner] -= self._spare_size(node)
        return spare


class SmallNodeMasks:
    """One slot for each small node, and one for each unknown id that a query can name.

    A peer must not tell a small node from an unknown id by whether a mask was ready. So these slots
    serve a query only while all of them are filled. Whichever a query names, its masks are then
    ready or not alike, and replacing them takes the same work.
    """

    def __init__(self, graph: Graph, layout: MaskLayout, idle_masker: Masker) -> None:
        self._graph, self._masker = graph, idle_masker
        # Each slot has the number of its node. Those of unknown ids have negative numbers.
        self._nodes = np.append(np.arange(-_UNKNOWN_SLOTS, 0), np.flatnonzero(layout.is_small))
        self._slots = _Slots(layout.small_starts)
        self._empty: Sequence[int] = range(len(self._nodes))

    @property
    def memory_used(self) -> int:
        return self._slots.memory_used

    def pop(self, nodes: Sequence[int | None]) -> list[bytes]:
        """Remove a mask for each of one query's small or unknown nodes, or else for none."""
        if self._empty:
            return []
        numbers = [-place if node is None else node for place, node in enumerate(nodes, 1)]
        self._empty = self._nodes.searchsorted(numbers).tolist()
        return [self._slots.pop(slot) for slot in self._empty]

    async def fill_some(self) -> bool:
        """Fill a few slots. Return False if none was empty."""
        if not (slots := list(self._empty[:_SLOTS_AT_A_TIME])):
            return False
        for slot, mask in zip(slots, await trio.to_thread.run_sync(self._make, slots), strict=True):
            self._slots.put(slot, mask)
        self._empty = self._empty[len(slots) :]
        return True

    def _make(self, slots: list[int]) -> list[bytes]:
        names = []
        for node in self._nodes[slots].tolist():
            neighbours = self._graph.neighbours(None if node < 0 else node)
            names += padded_names(self._graph.encoded_names(neighbours), SMALLEST_SIZE)
        # Hash every name anew. The cache of hashed ids would save time only for real neighbours.
        return make_masks(self._masker, np.split(self._masker.hash_ids(names), len(slots)))
