"""The daemon's parts, wired together, and the reload that swaps what they look at."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import structlog
import trio

from pplpd.config.daemon import Config, load_config
from pplpd.crypto.avx512 import choose_backend
from pplpd.daemon.loader import LoadedGraph, load_graph, source_of
from pplpd.daemon.shrink import Shrinkage, check_shrink
from pplpd.daemon.stores import Stores
from pplpd.daemon.systemd import Notifier
from pplpd.errors import InputError, PplpdError, StorageError
from pplpd.graph.ids import IdScheme
from pplpd.guard.advice import ending_soon, policy_warnings
from pplpd.guard.guard import Guard
from pplpd.identity.directory import Directory
from pplpd.jobs.queue import JobQueue
from pplpd.jobs.store import IdCheck
from pplpd.masks.pool import MaskPool, PoolPlan, Tally
from pplpd.peer.answerer import Answerer
from pplpd.peer.asker import Asker
from pplpd.peer.server import Server
from pplpd.peer.view import Observer, QueryEvent, View
from pplpd.replicas.roster import BEAT_SECONDS, Roster
from pplpd.workers import Workers

log = structlog.get_logger()

_NEEDS_RESTART = ("listen", "state", "database", "socket", "metrics", "log")
_PROGRESS_EVERY = 5
_TIDY_EVERY = 60
_UPLOAD_SILENCE = 7200  # longer than a client's connection may idle
_EXPIRY_WARNING_EVERY = 86400


class Service:
    """Call `start` before anything else."""

    def __init__(
        self,
        path: Path,
        config: Config,
        stores: Stores,
        workers: Workers,
        notifier: Notifier,
        nursery: trio.Nursery,
    ) -> None:
        self.config = config
        self.started = self.loaded_at = time.time()
        self.stopping = False
        self.reload_error: str | None = None
        self.observers: list[Observer] = [_log_query]
        self.backend, self._why_backend = choose_backend()
        self.roster = stores.roster
        self.guard = Guard(stores.ledger)
        self.asker = Asker(self.view, workers, nursery, self._observe)
        self.server = Server(self.view, Answerer(self.guard, workers), self._observe)
        self.queue = JobQueue(stores.jobs, self.asker, nursery)
        self.shrinkage = Shrinkage()
        self.id_checks: dict[str, IdCheck] = {}  # as last read from the store
        self._path = path
        self._workers = workers
        self._notifier = notifier
        self._nursery = nursery
        self._tally = Tally()
        self._reloading = trio.Lock()
        self._filling = trio.CancelScope()
        self._view: View | None = None
        self.loaded: LoadedGraph

    def view(self) -> View:
        assert self._view
        return self._view

    async def start(self, directory: Directory) -> None:
        log.info("backend.chosen", backend=self.backend.name, reason=self._why_backend)
        self._adopt(self.config, directory, await self._load_graph(self.config))
        self.shrinkage.record(self.loaded.graph.edges, accepted=True)
        self._log_file_warnings()
        self.id_checks = await self.queue.store.id_checks()
        if self.roster:
            await self._beat(self.roster)
            self._nursery.start_soon(self._beat_forever, self.roster)
            self._nursery.start_soon(self._resume_jobs_forever)
        else:
            await self.queue.drop_abandoned(-math.inf)  # no upload can be under way
            await self.queue.resume()
        self._nursery.start_soon(self._tidy_forever)
        self._nursery.start_soon(self._warn_of_expiry_forever)

    async def reload(self, *, accept_shrink: bool = False) -> dict[str, object]:
        """Take up the files as they now are. If anything is wrong with them, nothing changes."""
        async with self._reloading:
            self._notifier.reloading()
            try:
                config, directory = await trio.to_thread.run_sync(self._read_settings)
                changed = source_of(config.graph) != self.loaded.source
                loaded = await self._load_graph(config) if changed else self.loaded
                if not accept_shrink:
                    check_shrink(
                        self.loaded.report.summary(), loaded.report.summary(), config.graph
                    )
                self._adopt(config, directory, loaded)
                self.shrinkage.record(loaded.graph.edges, accepted=accept_shrink)
            except PplpdError as error:
                self.reload_error = str(error)
                log.error("reload.failed", error=self.reload_error)
                raise type(error)(f"{error}. The daemon keeps its old state") from None
            else:
                self.reload_error = None
            finally:
                self._notifier.ready(self.headline())
        self.server.drop_outdated()
        self.asker.drop_outdated()
        self.queue.wake_all()
        graph = self.loaded.graph
        outcome: dict[str, object] = {
            "nodes": graph.nodes,
            "edges": graph.edges,
            "peers": len(directory.peers),
            "graph_changed": changed,
        }
        log.info("reload.done", **outcome)
        self._warn_of_expiry()
        self._log_file_warnings()
        return outcome | {"warnings": self.file_warnings()}

    def file_warnings(self) -> list[str]:
        """What is probably wrong in the graph and the peers' files that are in use."""
        shrunk = [self.shrinkage.warning] if self.shrinkage.warning else []
        return [*shrunk, *self.loaded.report.warnings, *self._policy_warnings()]

    def _policy_warnings(self) -> Iterator[str]:
        for name, peer in self.view().directory.peers.items():
            yield from policy_warnings(name, peer.settings.answer, self.loaded.graph)

    def _log_file_warnings(self) -> None:
        if self.shrinkage.warning:
            log.warning("graph.shrunk", detail=self.shrinkage.warning)
        for warning in self.loaded.report.warnings:
            log.warning("graph.warning", detail=warning)
        for warning in self._policy_warnings():
            log.warning("policy.warning", detail=warning)

    @property
    def ledger_error(self) -> str | None:
        return (self.roster and self.roster.error) or self.guard.ledger_error

    @property
    def is_healthy(self) -> bool:
        """Whether a balancer should send peers here, and not to another replica."""
        return not (self.stopping or (self.roster and self.roster.error))

    def headline(self) -> str:
        graph, peers = self.loaded.graph, len(self.view().directory.peers)
        failure = f"; the last reload failed: {self.reload_error}" if self.reload_error else ""
        return f"Serving {graph.nodes:,} nodes and {graph.edges:,} links; peers: {peers}{failure}"

    def _read_settings(self) -> tuple[Config, Directory]:
        config = load_config(self._path)
        for key in _NEEDS_RESTART + (("name",) if self.roster else ()):
            if getattr(config, key) != getattr(self.config, key):
                raise InputError(f"`{key}` has changed, which takes a restart, not a reload")
        return config, Directory(config)

    async def _load_graph(self, config: Config) -> LoadedGraph:
        started = logged = trio.current_time()

        def progress(rows: int) -> None:
            nonlocal logged
            self._notifier.loading(rows)
            if trio.current_time() > logged + _PROGRESS_EVERY:
                logged = trio.current_time()
                log.info("graph.loading", rows=rows)

        loaded = await load_graph(config.graph, progress)
        seconds = round(trio.current_time() - started, 2)
        log.info("graph.loaded", **loaded.report.summary(), seconds=seconds)
        return loaded

    def _adopt(self, config: Config, directory: Directory, loaded: LoadedGraph) -> None:
        """With no await in here, no query sees half of a change."""
        ids, graph = IdScheme.of(config.graph), loaded.graph
        plan = PoolPlan.of(config.masks.memory, (p.settings for p in directory.peers.values()))
        masks = self._view and self._view.masks
        if not masks or masks.graph is not graph:
            self.loaded_at = time.time()
        if not masks or masks.graph is not graph or masks.plan != plan:
            masks = MaskPool(graph, plan, self.backend, self._workers, self._tally)
            self._filling.cancel()
            self._filling = trio.CancelScope()
            self._nursery.start_soon(_fill, masks, self._filling)
        self.config, self.loaded, self._view = config, loaded, View(directory, ids, graph, masks)

    def _observe(self, event: QueryEvent) -> None:
        for observer in self.observers:
            observer(event)

    async def _beat(self, roster: Roster) -> None:
        await roster.beat(self.config, self.view())
        if not roster.error:
            self.guard.ledger_error = None  # no peer may come to find that out
            self.server.replicas = len(roster.replicas)
        self.server.rebalance(at_once=not self.is_healthy)

    async def _beat_forever(self, roster: Roster) -> None:
        while True:
            await trio.sleep(BEAT_SECONDS)
            await self._beat(roster)

    async def _resume_jobs_forever(self) -> None:
        while True:
            with suppress(StorageError):  # the beat reports it
                await self.queue.resume()
            await trio.sleep(BEAT_SECONDS)

    async def _tidy_forever(self) -> None:
        while True:
            peers, retention = self.view().directory.peers, self.config.audit.retention
            try:
                await self.guard.tidy(
                    {name: peer.settings.answer for name, peer in peers.items()}, retention
                )
                await self.queue.drop_abandoned(_UPLOAD_SILENCE)
                await self.queue.store.scrub()  # in case a crash or a reader kept `forget` from it
            except StorageError as error:
                log.warning("ledger.failed", error=str(error))
            await trio.sleep(min(max(retention, 1), _TIDY_EVERY))

    async def _warn_of_expiry_forever(self) -> None:
        while True:
            self._warn_of_expiry()
            await trio.sleep(_EXPIRY_WARNING_EVERY)

    def _warn_of_expiry(self) -> None:
        for warning in self.view().directory.expiry_warnings():
            log.warning("certificate.expiring", detail=warning)
        for warning in self.ending_policies():
            log.warning("policy.expiring", detail=warning)

    def ending_policies(self) -> list[str]:
        peers = self.view().directory.peers.items()
        return [w for name, peer in peers for w in ending_soon(name, peer.settings.answer)]


async def _fill(masks: MaskPool, scope: trio.CancelScope) -> None:
    with scope:
        await masks.fill()


def _log_query(event: QueryEvent) -> None:
    if event.outcome != "slowed":  # the guard sums those up, since a peer can send any number
        log.info(
            f"query.{event.role}",
            peer=event.peer,
            request=event.request,
            mode=event.mode,
            outcome=event.outcome,
            duration_ms=round(1000 * event.seconds, 2),
        )
