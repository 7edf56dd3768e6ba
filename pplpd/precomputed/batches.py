"""Masks that need no node, such as those of mode `blind`. A query takes a whole batch of them."""

from collections import OrderedDict

import trio

from pplpd.crypto.batches import Rows
from pplpd.protocol.interface import BatchKind, Once, OneTimeBatch
from pplpd.workers import Workers

_BATCHES_KEPT = 16
_WIDEST_ROW = 128


class BatchCache:
    """A few batches of each kind that was wanted lately. Only the event loop may call it."""

    def __init__(self, workers: Workers, memory: int) -> None:
        self._workers, self._memory = workers, memory
        self._batches: OrderedDict[BatchKind, list[Rows]] = OrderedDict()

    @property
    def memory_used(self) -> int:
        return sum(batch.nbytes for batches in self._batches.values() for batch in batches)

    def want(self, kind: BatchKind) -> None:
        self._batches.setdefault(kind, [])
        self._batches.move_to_end(kind)
        while sum(self._target(k) * k.rows * _WIDEST_ROW for k in self._batches) > self._memory:
            self._batches.popitem(last=False)

    def drop(self, kind: BatchKind) -> None:
        self._batches.pop(kind, None)

    def take(self, kind: BatchKind) -> tuple[OneTimeBatch, bool]:
        """A batch, and whether it was ready."""
        self.want(kind)
        if not self._batches[kind]:
            return Once(kind.make), False
        batch = self._batches[kind].pop()
        return Once(lambda _: batch), True

    async def fill_some(self) -> bool:
        """Make one batch. False means that none is lacking."""
        for kind, batches in reversed(self._batches.items()):
            if len(batches) < self._target(kind):
                batches.append(await trio.to_thread.run_sync(kind.make, self._workers.when_idle))
                return True
        return False

    def _target(self, kind: BatchKind) -> int:
        """So that the two roles both find room."""
        return min(_BATCHES_KEPT, self._memory // (2 * kind.rows * _WIDEST_ROW))
