"""Stocks of one-time material: their base, the filters of `sealed`, and the batches of `blind`.

The third stock, of the nodes' masks, is in `masks.py`.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import trio

from pplpd.core.crypto.arrays import Rows
from pplpd.core.crypto.elgamal import PRECOMPUTED_CELL_SIZE, PrecomputedFilter
from pplpd.core.crypto.secp256k1 import POINT_SIZE
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.interface import BatchKind, Once, OneTimeBatch
from pplpd.core.protocol.sealed import filter_cells
from pplpd.core.protocol.sets import padded_size
from pplpd.model.graph import Graph

T = TypeVar("T")

# Material is kept for a peer, by its name, or for our own queries, as None.
Owner = str | None
# A stock reports whether what it handed out was ready, or None if that should not be counted.
OnTake = Callable[[bool | None], None]

_FILTERS_KEPT = 4
_CELLS_AT_A_TIME = 2048
_LARGEST_GUESSED_DEGREE = 128
_BATCHES_KEPT = 16


class Stock(ABC):
    """Secret material that is made in idle time, and of which each item serves one query.

    Every stock has a method `take`, which removes an item from memory and passes it to `_hand_out`.
    If none is ready, it passes a fresh one that the query must finish itself, so `take` never
    waits. No item can leave twice, because only the event loop calls a stock, `take` never yields,
    and nothing is ever put back. The `Once` around the item then stops the query from reusing it.
    """

    def __init__(self, workers: Workers, memory: int, on_take: OnTake) -> None:
        self._workers, self._memory, self._on_take = workers, memory, on_take

    @property
    @abstractmethod
    def memory_used(self) -> int: ...

    @abstractmethod
    async def fill_some(self) -> bool:
        """Make a little of what is most needed. Return False if nothing was lacking."""

    def _hand_out(self, item: T, *, was_ready: bool | None) -> Once[T]:
        self._on_take(was_ready)
        return Once(item)


class FilterStock(Stock):
    """Empty filters for our own queries in `sealed`, as long as the longest of the last few.

    A filter that is too short still helps, because the query only adds the missing cells.
    """

    def __init__(self, workers: Workers, memory: int, on_take: OnTake) -> None:
        super().__init__(workers, memory, on_take)
        self._filters: list[PrecomputedFilter] = []
        self._recent_lengths: deque[int] = deque(maxlen=16)

    @property
    def memory_used(self) -> int:
        return sum(each.cells.nbytes for each in self._filters)

    @property
    def ready(self) -> int:
        return sum(len(each.cells) >= self._target for each in self._filters)

    def want_for(self, graph: Graph) -> None:
        """Start filling before the first query, with a length that is guessed from the graph."""
        guess = padded_size(min(int(graph.degrees().max(initial=0)), _LARGEST_GUESSED_DEGREE))
        self._recent_lengths.append(filter_cells((guess, guess)))

    def take(self, cells: int) -> Once[PrecomputedFilter]:
        self._recent_lengths.append(cells)
        taken = self._filters.pop(0) if self._filters else PrecomputedFilter.empty()
        return self._hand_out(taken, was_ready=len(taken.cells) >= cells)

    async def fill_some(self) -> bool:
        if not self._target:
            return False
        short = next((each for each in self._filters if len(each.cells) < self._target), None)
        if short is None:
            if len(self._filters) == _FILTERS_KEPT:
                return False
            short = PrecomputedFilter.empty()
            self._filters.append(short)
        count = min(_CELLS_AT_A_TIME, self._target - len(short.cells))

        def extend() -> PrecomputedFilter:
            more = short.key.encrypt_zero_and_one(count, self._workers.when_idle)
            return PrecomputedFilter(short.key, np.concatenate([short.cells, more]))

        longer = await trio.to_thread.run_sync(extend)
        # A query may have taken the filter meanwhile. Its key is then spent, and must stay out.
        self._filters = [longer if each is short else each for each in self._filters]
        return True

    @property
    def _target(self) -> int:
        most_cells = self._memory // _FILTERS_KEPT // PRECOMPUTED_CELL_SIZE
        return min(max(self._recent_lengths, default=0), most_cells)


class BatchStock(Stock):
    """Masks for our own queries in `blind`, each of which takes a whole batch.

    Each peer's index has a kind of its own, and each kind has an equal share of the memory.
    """

    def __init__(self, workers: Workers, memory: int, on_take: OnTake) -> None:
        super().__init__(workers, memory, on_take)
        self._batches: dict[BatchKind, list[Rows]] = {}
        self._wanted: dict[str, BatchKind | None] = {}  # by peer

    @property
    def memory_used(self) -> int:
        return sum(batch.nbytes for batches in self._batches.values() for batch in batches)

    def want(self, peer: str, kind: BatchKind | None) -> None:
        """Replace the peer's kind. A peer can copy another's key, so a kind may still be wanted."""
        self._wanted[peer] = kind
        kinds = filter(None, self._wanted.values())
        self._batches = {each: self._batches.get(each, []) for each in kinds}
        self._trim()

    def take(self, kind: BatchKind) -> OneTimeBatch:
        if not self._batches.get(kind):
            return self._hand_out(kind.make, was_ready=False)
        batch = self._batches[kind].pop()
        return self._hand_out(lambda _: batch, was_ready=True)

    async def fill_some(self) -> bool:
        for kind, batches in sorted(self._batches.items(), key=lambda item: len(item[1])):
            if len(batches) < self._target(kind):
                batches.append(await trio.to_thread.run_sync(kind.make, self._workers.when_idle))
                self._trim()  # A kind may have been added meanwhile.
                return True
        return False

    def _target(self, kind: BatchKind) -> int:
        share = self._memory // len(self._batches)
        return min(_BATCHES_KEPT, share // (kind.rows * 2 * POINT_SIZE))

    def _trim(self) -> None:
        for kind, batches in self._batches.items():
            del batches[self._target(kind) :]
