"""Masks that need no node, such as those of mode `blind`. A query takes a whole batch of them."""

import trio

from pplpd.core.crypto.arrays import Rows
from pplpd.core.precomputed.mask_store import Owner
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.interface import BatchKind, Once, OneTimeBatch

_BATCHES_KEPT = 16
_WIDEST_ROW = 128


class BatchCache:
    """A few batches of each wanted kind, in equal shares. Only the event loop may call it."""

    def __init__(self, workers: Workers, memory: int) -> None:
        self._workers, self._memory = workers, memory
        self._batches: dict[BatchKind, list[Rows]] = {}
        self._wanted: set[tuple[Owner, BatchKind]] = set()

    @property
    def memory_used(self) -> int:
        return sum(batch.nbytes for batches in self._batches.values() for batch in batches)

    def want(self, kind: BatchKind, owner: Owner) -> None:
        self._wanted.add((owner, kind))
        self._batches.setdefault(kind, [])
        self._trim()

    def drop(self, owner: Owner) -> None:
        """A kind stays if another owner wants it too, since a peer can copy another's key."""
        self._wanted = {(other, kind) for other, kind in self._wanted if other != owner}
        self._batches = {kind: self._batches[kind] for _, kind in self._wanted}

    def take(self, kind: BatchKind) -> tuple[OneTimeBatch, bool]:
        """A batch, and whether it was ready. No query adds a kind, which would cost the others."""
        if not self._batches.get(kind):
            return Once(kind.make), False
        batch = self._batches[kind].pop()
        return Once(lambda _: batch), True

    async def fill_some(self) -> bool:
        """Make one batch, of the kind that has fewest. False means that none is lacking."""
        for kind, batches in sorted(self._batches.items(), key=lambda item: len(item[1])):
            if len(batches) < self._target(kind):
                batches.append(await trio.to_thread.run_sync(kind.make, self._workers.when_idle))
                self._trim()  # a kind may have been added meanwhile
                return True
        return False

    def _target(self, kind: BatchKind) -> int:
        share = self._memory // len(self._batches)
        return min(_BATCHES_KEPT, share // (kind.rows * _WIDEST_ROW))

    def _trim(self) -> None:
        for kind, batches in self._batches.items():
            del batches[self._target(kind) :]
