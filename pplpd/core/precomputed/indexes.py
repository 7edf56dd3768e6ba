"""Our own indexes for mode `blind`: one for each `blind_size` in use, built in the background.

An index's key is not one-time: it answers every query that names the index. It stays in memory, and
is dropped with the index when a reload changes the graph. So a peer sees each such reload, and each
restart, as a new index.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import structlog
import trio

from pplpd.core.crypto.zero_tests import IndexKey
from pplpd.core.policy import Policy
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.blind import BLIND
from pplpd.core.protocol.index import Index, IndexBuilder, UnluckySaltError, index_bytes
from pplpd.core.protocol.messages import IndexOffer
from pplpd.model.errors import ungrouped
from pplpd.model.graph import Graph
from pplpd.model.results import IndexStatus
from pplpd.model.text import counted

log = structlog.get_logger()

_RETRY_SECONDS = 60


@dataclass(frozen=True)
class BuiltIndex:
    """An index, and the key that answers its queries. The key exists nowhere else."""

    index: Index
    key: IndexKey
    large_nodes: int


class OwnIndex:
    """The index of one graph at one size, from the start of its building until it is dropped."""

    def __init__(self, graph: Graph, size: int, workers: Workers) -> None:
        self.graph = graph
        self.built: BuiltIndex | None = None
        self.progress = 0.0
        self.error: str | None = None
        self.abandoned = 0  # how many builds in a row a reload has cut short, before this one
        self._size, self._workers = size, workers
        self._scope = trio.CancelScope()

    async def build(self, on_built: Callable[[], None]) -> None:
        with self._scope:
            while not self.built:
                try:
                    with suppress(UnluckySaltError):
                        await self._build_once()
                except* MemoryError:
                    self.error = "there is too little memory to build it"
                    log.error("index.unbuilt", blind_size=self._size, error=self.error)
                except* Exception:  # A bug here should end this mode, but not the daemon.
                    self.error = "an internal error; see the log"
                    log.exception("internal_error")
                if self.error:
                    await trio.sleep(_RETRY_SECONDS)
            on_built()

    def drop(self) -> None:
        """Forget the index and its key at once, so that no opted-out node is answered for.

        The key's memory is not overwritten. Whoever finds it there can read a peer's copy.
        """
        self._scope.cancel()
        self.built = None

    def status(self) -> IndexStatus:
        return IndexStatus(
            peer=None,
            state="ready" if self.built else "failed" if self.error else "building",
            progress=self.progress,
            bytes=index_bytes(self.graph.edges),
            blind_size=self._size,
            large_nodes=self.built.large_nodes if self.built else None,
            error=self.error,
        )

    async def _build_once(self) -> None:
        started, workers, self.error = trio.current_time(), self._workers, None
        self.progress = 0.0
        async with workers.ahead_of_masks:
            builder = await trio.to_thread.run_sync(
                IndexBuilder, self.graph, self._size, workers.in_background
            )
            await self._solve(builder)
        index = await trio.to_thread.run_sync(builder.finish)
        # An index that was dropped meanwhile must not get its key back.
        await trio.lowlevel.checkpoint_if_cancelled()
        self.built, self.progress = BuiltIndex(index, builder.key, builder.large_nodes), 1.0
        log.info(
            "index.built",
            blind_size=self._size,
            bytes=len(index.data),
            large_nodes=builder.large_nodes,
            seconds=round(trio.current_time() - started, 2),
        )

    async def _solve(self, builder: IndexBuilder) -> None:
        unclaimed, solved = iter(range(builder.shards)), 0

        async def take_shards() -> None:
            nonlocal solved
            for shard in unclaimed:
                await trio.to_thread.run_sync(builder.solve, shard, self._workers.in_background)
                solved += 1
                self.progress = round(solved / (builder.shards + 1), 2)

        with ungrouped():
            async with trio.open_nursery() as nursery:
                for _ in range(self._workers.background_threads):
                    nursery.start_soon(take_shards)


class OwnIndexes:
    """All our indexes. Peers whose policies have the same `blind_size` share one."""

    def __init__(self, workers: Workers, nursery: trio.Nursery) -> None:
        self.after_build: list[Callable[[], None]] = []
        self._workers, self._nursery = workers, nursery
        self._by_size: dict[int, OwnIndex] = {}

    def update(self, graph: Graph, policies: Iterable[Policy]) -> None:
        """Keep the indexes of this graph that these policies need, and drop all others."""
        sizes = {policy.blind_size for policy in policies if BLIND.allowed_by(policy)}
        for size in self._by_size.keys() - sizes:
            self._by_size.pop(size).drop()
        for size in sorted(sizes):
            old = self._by_size.get(size)
            if old and old.graph.targets is graph.targets:
                continue
            index = self._by_size[size] = OwnIndex(graph, size, self._workers)
            if old:
                index.abandoned = 0 if old.built else old.abandoned + 1
                old.drop()
            self._nursery.start_soon(index.build, self._announce_build)

    def warnings(self) -> list[str]:
        return [
            f"the graph has changed {counted(index.abandoned, 'time')} before its index for "
            f"blind_size = {size} was built, and no peer can ask in mode blind until it is; "
            "reload a changed graph less often"
            for size, index in self._by_size.items()
            if index.abandoned and not index.built
        ]

    def under(self, policy: Policy) -> OwnIndex | None:
        return self._by_size.get(policy.blind_size) if BLIND.allowed_by(policy) else None

    def built(self, policy: Policy) -> BuiltIndex | None:
        return index.built if (index := self.under(policy)) else None

    def offer(self, policy: Policy) -> IndexOffer | None:
        built = self.built(policy)
        return IndexOffer(built.index.id, len(built.index.data)) if built else None

    def status(self) -> list[IndexStatus]:
        return [index.status() for index in self._by_size.values()]

    def _announce_build(self) -> None:
        for callback in self.after_build:
            callback()
