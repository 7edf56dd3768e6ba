"""Padded masks for the nodes of up to 16 neighbours, and for unknown ids.

A peer must not tell the two apart by whether a mask was ready. So they share one pool, which serves
a query only while it is complete. Whichever of them a query names, its masks are ready or not
alike, and replacing them takes the same work.
"""

from collections.abc import Sequence

import numpy as np
import trio

from pplpd.core.crypto.batches import Rows, as_rows
from pplpd.core.crypto.group import Masker
from pplpd.core.precomputed.store import reserve_rows
from pplpd.core.protocol.interface import Mask
from pplpd.core.protocol.okvs_psi import padded_names
from pplpd.core.protocol.sets import SMALLEST_SIZE
from pplpd.model.graph import Graph

_UNKNOWN_SLOTS = 2  # for x and y
_BATCH_SLOTS = 32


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
