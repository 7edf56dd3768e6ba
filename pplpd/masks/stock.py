"""One recipe's prepared bundles. Only the event loop calls into a stock."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pplpd.crypto.batches import Rows, as_rows
from pplpd.crypto.group import Masker
from pplpd.graph.store import Graph
from pplpd.protocol.material import Mask
from pplpd.protocol.padding import SMALLEST, ladder_each

MAX_SPARES_PER_NODE = 32
_SPARE_OVERHEAD = 320  # Python's objects around a spare's bytes


class Layout:
    """Where each node's rows would lie, if all nodes had a bundle."""

    def __init__(self, graph: Graph, masker: Masker, *, padded: bool) -> None:
        self.key_size, self.row_size = masker.key_size, masker.masked_size
        self.offsets = graph.offsets
        self.needed = np.ones(graph.nodes, np.bool_)
        if padded:
            rungs = ladder_each(graph.degrees())
            self.needed = rungs > SMALLEST
            self.offsets = np.concatenate([[0], (rungs * self.needed).cumsum()])

    def rows(self, node: int) -> int:
        return self.offsets.item(node + 1) - self.offsets.item(node)

    def running_costs(self) -> NDArray[np.int64]:
        return self.offsets * self.row_size + np.arange(len(self.offsets)) * self.key_size


class Stock:
    """A shelf with one place for each of the first nodes, as many as fit, and a box of spares.

    The shelf is laid out like the graph's own adjacency array, so it costs nothing but the
    elements and keys. Spares serve busy nodes, and nodes beyond the shelf.
    """

    def __init__(self, layout: Layout, shelf_memory: int, memory: int) -> None:
        self._layout = layout
        cost = layout.running_costs()
        places = int(cost.searchsorted(shelf_memory, "right")) - 1
        self._elements = np.empty((layout.offsets[places], layout.row_size), np.uint8)
        self._keys = np.empty((places, layout.key_size), np.uint8)
        self._filled = ~layout.needed[:places]
        self._needless_beyond = int(np.count_nonzero(~layout.needed[places:]))
        self._shelf_used = 0
        self._spares: OrderedDict[int, list[bytes]] = OrderedDict()
        self.spare_room = memory - int(cost[places])
        self._spares_used = 0

    @property
    def memory_used(self) -> int:
        return self._shelf_used + self._spares_used

    @property
    def nodes_ready(self) -> int:
        only_spare = sum(not self._on_shelf(node) for node in self._spares)
        return int(np.count_nonzero(self._filled)) + only_spare + self._needless_beyond

    def count(self, node: int) -> int:
        return self._on_shelf(node) + len(self._spares.get(node, ()))

    def has_place(self, node: int) -> bool:
        return node < len(self._filled)

    def empty_places(self, limit: int) -> Iterator[int]:
        if not self._filled.all():
            first = int(self._filled.argmin())
            window = self._filled[first : first + 16 * limit]
            yield from islice((np.flatnonzero(~window) + first).tolist(), limit)

    def cost(self, node: int) -> int:
        return self._layout.key_size + self._layout.rows(node) * self._layout.row_size

    def spare_cost(self, node: int) -> int:
        return self.cost(node) + _SPARE_OVERHEAD

    def take(self, node: int) -> Mask | None:
        """Remove a bundle for good."""
        if node in self._spares:
            spare, key_size = self._pop_spare(node), self._layout.key_size
            return Mask(spare[:key_size], as_rows(spare[key_size:], self._layout.row_size))
        if not self._on_shelf(node):
            return None
        mask = Mask(self._keys[node].tobytes(), self._place(node).copy())
        self._filled[node] = False
        self._keys[node] = 0
        self._shelf_used -= self.cost(node)
        return mask

    def put(self, nodes: Sequence[int], keys: Sequence[bytes], masked: Sequence[Rows]) -> None:
        for node, key, elements in zip(nodes, keys, masked, strict=True):
            if self.has_place(node) and not self._filled[node]:
                self._place(node)[:] = elements
                self._keys[node] = np.frombuffer(key, np.uint8)
                self._filled[node] = True
                self._shelf_used += self.cost(node)
            else:
                self._spares.setdefault(node, []).append(key + elements.tobytes())
                self._spares.move_to_end(node)
                self._spares_used += self.spare_cost(node)
                while self._spares_used > self.spare_room:
                    self._pop_spare(next(iter(self._spares)))

    def _on_shelf(self, node: int) -> bool:
        return self.has_place(node) and bool(self._filled[node])

    def _place(self, node: int) -> Rows:
        offsets = self._layout.offsets
        return self._elements[offsets.item(node) : offsets.item(node + 1)]

    def _pop_spare(self, node: int) -> bytes:
        spare = self._spares[node].pop()
        if not self._spares[node]:
            del self._spares[node]
        self._spares_used -= self.spare_cost(node)
        return spare
