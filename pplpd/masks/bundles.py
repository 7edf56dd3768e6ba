"""One recipe's bundles: handing them out, and deciding which to make next."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import trio

from pplpd.crypto.batches import Rows, Spread, split_rows
from pplpd.crypto.group import Group, Masker
from pplpd.graph.store import Graph
from pplpd.masks.stock import MAX_SPARES_PER_NODE, Layout, Stock
from pplpd.masks.supplies import Dummies, Points, Supplies
from pplpd.protocol.material import Bundle, Mask
from pplpd.protocol.once import Once
from pplpd.protocol.padding import padded
from pplpd.workers import Workers

_MAX_WANTED = 4096
_MAX_DUMMIES = 16384
_LIGHT_DEGREE = 256
_BATCH_NODES = 64
_BATCH_BYTES = 2**17


class Bundles:
    """It prepares nothing until it is given memory."""

    def __init__(
        self,
        graph: Graph,
        make_masker: Callable[[Spread], Masker],
        workers: Workers,
        points: dict[str, Points],
        *,
        padded: bool,
    ) -> None:
        self._graph = graph
        self._padded = padded
        self._masker, self._idle_masker = make_masker(workers.spread), make_masker(workers.in_gaps)
        if self._masker.name not in points:
            points[self._masker.name] = Points(graph, self._masker.element_size)
        self._points = points[self._masker.name]
        self._layout = Layout(graph, self._masker, padded=padded)
        self._wanted: OrderedDict[int, int] = OrderedDict()
        self.whole_size = int(self._layout.running_costs()[-1])
        self.give_memory(0, every_node=False)

    def give_memory(self, memory: int, *, every_node: bool) -> None:
        """Start again, within a new limit."""
        size = self._masker.element_size
        has_dummies = isinstance(self._masker, Group)
        dummies = min(_MAX_DUMMIES * 32, memory // 16) // size if has_dummies else 0
        self._dummies = Dummies(dummies, size)
        memory -= dummies * size
        self._stock = Stock(self._layout, memory * 7 // 8 if every_node else 0, memory)
        self.supplies = Supplies(self._masker, self._points, self._dummies)

    @property
    def memory_used(self) -> int:
        return self._stock.memory_used + self._dummies.count * self._masker.element_size

    @property
    def share_ready(self) -> float:
        return self._stock.nodes_ready / self._graph.nodes if self._graph.nodes else 1.0

    def take(self, node: int | None) -> tuple[Bundle, bool]:
        """A bundle, and whether it was ready or is never prepared. A miss waits for nothing."""
        if node is None or not self._layout.needed[node]:
            return Once(Mask(self._masker.new_key())), True
        mask = self._stock.take(node)
        self.want(node, 1)
        return Once(mask or Mask(self._masker.new_key())), mask is not None

    def is_light(self, nodes: Sequence[int | None]) -> bool:
        """Whether lists for these nodes are short, and take nothing but selecting and sorting."""
        return self._dummies.count >= 4 * _LIGHT_DEGREE and all(
            node is not None
            and len(self._graph.neighbours(node)) <= _LIGHT_DEGREE
            and self._stock.count(node)
            for node in nodes
        )

    def want(self, node: int, bundles: int) -> None:
        """Put a node first in line. The latest wishes are met first, and old ones dropped."""
        if not self._layout.needed[node]:
            return
        self._wanted[node] = min(max(bundles, self._wanted.pop(node, 0)), MAX_SPARES_PER_NODE)
        if len(self._wanted) > _MAX_WANTED:
            self._wanted.popitem(last=False)

    async def fill_some(self) -> bool:
        """Do one batch of the most urgent work. False means that there was none."""
        room = self._dummies.capacity - self._dummies.count
        if self._dummies.count < self._dummies.capacity // 8:
            await self._make_dummies(room)
        elif nodes := self._wanted_batch() or self._shelf_batch():
            keys, masked = await trio.to_thread.run_sync(self._make_bundles, nodes)
            self._stock.put(nodes, keys, masked)
        elif room > self._dummies.capacity // 8:
            await self._make_dummies(room)
        else:
            return False
        return True

    def _wanted_batch(self) -> list[int]:
        batch: list[int] = []
        size = 0
        while self._wanted and len(batch) < _BATCH_NODES and size < _BATCH_BYTES:
            node, bundles = self._wanted.popitem()
            # One node may not crowd all others out of the spares.
            room = self._stock.has_place(node) + self._stock.spare_room // (
                2 * self._stock.spare_cost(node)
            )
            lacking = max(0, min(bundles, room) - self._stock.count(node))
            batch += [node] * lacking
            size += lacking * self._stock.cost(node)
        return batch

    def _shelf_batch(self) -> list[int]:
        batch: list[int] = []
        size = 0
        for node in self._stock.empty_places(_BATCH_NODES):
            batch.append(node)
            size += self._stock.cost(node)
            if size >= _BATCH_BYTES:
                break
        return batch

    def _make_bundles(self, nodes: list[int]) -> tuple[list[bytes], list[Rows]]:
        masker = self._idle_masker
        neighbours = [self._graph.neighbours(node) for node in nodes]
        each = split_rows(self._points.of(np.concatenate(neighbours), masker), map(len, neighbours))
        keys = [masker.new_key() for _ in nodes]
        rows = map(padded, each) if self._padded else each
        return keys, masker.mask(list(zip(keys, rows, strict=True)))

    async def _make_dummies(self, room: int) -> None:
        assert isinstance(self._idle_masker, Group)
        count = min(room, _BATCH_BYTES // self._idle_masker.element_size // 4)
        dummies, make = self._dummies, partial(self._idle_masker.random_elements, count)
        dummies.add(await trio.to_thread.run_sync(make))  # the old stack, if the limit has changed
