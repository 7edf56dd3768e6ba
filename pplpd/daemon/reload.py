"""The configuration, peers and graph that are in use, and the reload that replaces them."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import msgspec
import structlog
import trio

from pplpd.analysis.risk import ending_soon, policy_warnings
from pplpd.api.replies import ReloadReport
from pplpd.core.crypto.libraries import choose_backend
from pplpd.core.network.trust_store import TrustStore
from pplpd.core.policy import load_peer_settings
from pplpd.core.precomputed.indexes import OwnIndexes
from pplpd.core.precomputed.pool import HitCounter, MaskPool, PoolPlan
from pplpd.core.precomputed.workers import Workers, restarting
from pplpd.core.snapshot import Snapshot
from pplpd.daemon.graph_checks import Shrinkage, compare_protected
from pplpd.daemon.loader import LoadedGraph, fingerprint, load_graph, source_of
from pplpd.daemon.logs import configure_logging
from pplpd.daemon.systemd import Notifier
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.graph import ProtectedIds
from pplpd.model.ids import IdScheme
from pplpd.model.settings import Config, load_config
from pplpd.model.text import DAY, listed
from pplpd.readers.report import description_changes

log = structlog.get_logger()

_NEEDS_RESTART = ("listen", "state", "database", "database_may_disable", "socket", "metrics")
_PROGRESS_EVERY = 5
_DISK_SECONDS = 5
_NAMES_SHOWN = 5
_UNTIL = "until `pplpd reload`"


class Reloader:
    """Reads the operator's files, and holds the snapshot made from them. Call `start` first."""

    def __init__(
        self,
        path: Path,
        config: Config,
        workers: Workers,
        notifier: Notifier,
        nursery: trio.Nursery,
    ) -> None:
        self.config = config
        self.loaded: LoadedGraph
        self.loaded_at = time.time()
        self.error: str | None = None  # why the last reload failed
        self.shrinkage = Shrinkage(config.state)
        self.after_reload: list[Callable[[], None]] = []
        self.indexes = OwnIndexes(workers, nursery)
        self.backend, self._why_backend = choose_backend()
        self._path, self._workers, self._notifier, self._nursery = path, workers, notifier, nursery
        self._hit_counter = HitCounter()
        self._reloading = trio.Lock()
        self._filling = trio.CancelScope()
        self._snapshot: Snapshot | None = None

    def snapshot(self) -> Snapshot:
        assert self._snapshot
        return self._snapshot

    async def start(self, trust_store: TrustStore) -> None:
        log.info("backend.chosen", backend=self.backend.name, reason=self._why_backend)
        await trio.to_thread.run_sync(self.shrinkage.recall)
        loaded = await self._load_graph(self.config)
        size = loaded.report.summary()
        out_of_service = self.shrinkage.out_of_service(size, self.config.graph)
        self._adopt(self.config, trust_store, loaded, out_of_service)
        if out_of_service:
            log.error("graph.out_of_service", detail=out_of_service)
        else:
            await self.shrinkage.record(size, accepted=False)
        self._log_file_warnings()

    async def reload(self, *, accept_shrink: bool = False) -> ReloadReport:
        """Load the files and the graph as they are now. If a file is wrong, nothing changes."""
        async with self._reloading:
            self._notifier.reloading()
            kept = "keeps its old state"
            try:
                config, trust_store = await trio.to_thread.run_sync(self._read_settings)
                if self.config.graph.url:  # A database that is down must not keep a peer admitted.
                    old_graph = msgspec.structs.replace(config, graph=self.config.graph)
                    self._adopt(old_graph, trust_store, self.loaded, self.snapshot().out_of_service)
                    self._announce_reload()
                    kept = "keeps its old graph and protected list, but has read the peers' files"
                loaded = await self._reload_graph(config)
                changed = loaded.graph is not self.loaded.graph
                old, new = self.loaded.report.summary(), loaded.report.summary()
                if not accept_shrink:
                    self.shrinkage.check(new, config.graph)
                protected, doubts = await trio.to_thread.run_sync(
                    compare_protected,
                    loaded.graph.protected,
                    self.loaded.graph.protected.listed,
                    config.graph,
                )
                await self.shrinkage.record(new, accepted=accept_shrink)
                self._adopt(config, trust_store, loaded)
                configure_logging(config.log)
            except PplpdError as error:
                self.error = str(error)
                log.error("reload.failed", error=self.error)
                kind = InputError if isinstance(error, InputError) else PplpdError
                raise kind(f"{error}. The daemon {kept}") from None
            else:
                self.error = None
            finally:
                self._notifier.ready(self.headline())
        self._announce_reload()
        nodes, edges, peers = loaded.graph.nodes, loaded.graph.edges, len(trust_store.peers)
        log.info("reload.done", nodes=nodes, edges=edges, peers=peers, graph_changed=changed)
        self._log_expiry_warnings()
        self._log_file_warnings()
        doubts += description_changes(old, new)
        for warning in doubts:
            log.warning("graph.warning", detail=warning)
        return ReloadReport(nodes, edges, peers, changed, doubts + self.file_warnings(), protected)

    def _announce_reload(self) -> None:
        for callback in self.after_reload:
            callback()

    def headline(self) -> str:
        if why := self.snapshot().out_of_service:
            return f"Not serving: {why}"
        graph, peers = self.loaded.graph, len(self.snapshot().trust_store.peers)
        failure = f"; the last reload failed: {self.error}" if self.error else ""
        return f"Serving {graph.nodes:,} nodes and {graph.edges:,} links; peers: {peers}{failure}"

    def file_warnings(self) -> list[str]:
        """List what is probably wrong with the graph and the peer files that are in use."""
        shrunk = filter(None, [self.snapshot().out_of_service, self.shrinkage.warning])
        outrun = self.indexes.warnings()
        return [*shrunk, *self.loaded.report.warnings, *self._policy_warnings(), *outrun]

    async def changed_files(self) -> list[str]:
        """Warn of each change to the peer files or the protected list that awaits a reload.

        An operator who removes a peer, or lists an opt-out, may forget to reload.
        """
        in_use = self._path, self.config, self.snapshot().trust_store, self.loaded
        with trio.move_on_after(_DISK_SECONDS):
            return await trio.to_thread.run_sync(_changed_files, *in_use, abandon_on_cancel=True)
        return [
            f"the configuration could not be read in {_DISK_SECONDS} s, to see if it has changed"
        ]

    def ending_policies(self) -> list[str]:
        policies = self.snapshot().trust_store.policies.items()
        return [warning for name, policy in policies for warning in ending_soon(name, policy)]

    async def warn_of_expiry_daily(self) -> None:
        while True:
            self._log_expiry_warnings()
            await trio.sleep(DAY)

    def _read_settings(self) -> tuple[Config, TrustStore]:
        config = load_config(self._path)
        for key in _NEEDS_RESTART + (("name",) if self.config.database else ()):
            if getattr(config, key) != getattr(self.config, key):
                raise InputError(f"`{key}` has changed, which takes a restart, not a reload")
        return config, TrustStore(config)

    async def _reload_graph(self, config: Config) -> LoadedGraph:
        """Read the graph if its files have changed. If the links have not, keep the old arrays.

        The masks and the indexes belong to those arrays, and so are kept too.
        """
        if source_of(config.graph) == self.loaded.source:
            return self.loaded
        old, loaded = self.loaded.graph, await self._load_graph(config)
        if loaded.graph.digest != old.digest:
            return loaded
        protected = loaded.graph.protected
        graph = old if protected == old.protected else replace(old, protected=protected)
        return loaded._replace(graph=graph)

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

    def _adopt(
        self,
        config: Config,
        trust_store: TrustStore,
        loaded: LoadedGraph,
        out_of_service: str | None = None,
    ) -> None:
        """Swap in a new snapshot. This never awaits, so no query sees half of a change."""
        ids, graph = IdScheme.of(config.graph), loaded.graph
        plan = PoolPlan.of(config.masks.memory, [p.settings for p in trust_store.peers.values()])
        masks = self._snapshot and self._snapshot.masks
        if not masks or masks.graph is not graph:
            self.loaded_at = time.time()
        if not masks or masks.graph is not graph or masks.plan != plan:
            masks = MaskPool(graph, plan, self.backend, self._workers, self._hit_counter)
            self._filling.cancel()
            self._filling = trio.CancelScope()
            self._nursery.start_soon(_fill, masks, self._filling)
        policies = [] if out_of_service else list(trust_store.policies.values())
        self.indexes.update(graph, policies)
        self.config, self.loaded = config, loaded
        withheld = graph.protected if config.graph.protect_queries else ProtectedIds()
        self._snapshot = Snapshot(trust_store, ids, graph, masks, withheld, out_of_service)

    def _policy_warnings(self) -> Iterator[str]:
        for name, policy in self.snapshot().trust_store.policies.items():
            yield from policy_warnings(name, policy, self.loaded.graph)
        yield from self.snapshot().trust_store.peer_warnings()

    def _log_file_warnings(self) -> None:
        if self.shrinkage.warning:
            log.warning("graph.shrunk", detail=self.shrinkage.warning)
        for warning in self.loaded.report.warnings:
            log.warning("graph.warning", detail=warning)
        for warning in self._policy_warnings():
            log.warning("policy.warning", detail=warning)
        for warning in self.indexes.warnings():
            log.warning("index.warning", detail=warning)

    def _log_expiry_warnings(self) -> None:
        for warning in self.snapshot().trust_store.expiry_warnings():
            log.warning("certificate.expiring", detail=warning)
        for warning in self.ending_policies():
            log.warning("policy.expiring", detail=warning)


async def _fill(masks: MaskPool, scope: trio.CancelScope) -> None:
    with scope:
        await restarting(masks.fill)


def _changed_files(
    path: Path, config: Config, trust_store: TrustStore, loaded: LoadedGraph
) -> list[str]:
    warnings = []
    for compare in (_changed_protection(path, config, loaded), _changed_peers(config, trust_store)):
        try:
            warnings += list(compare)
        except PplpdError as error:
            warnings.append(
                f"a file has changed since it was loaded, and a reload would fail: {error}"
            )
    return warnings


def _changed_protection(path: Path, config: Config, loaded: LoadedGraph) -> Iterator[str]:
    if (file := config.graph.protected) and fingerprint(file) != loaded.protected_file:
        yield f"the protected list {file} has changed, but the old one is in force {_UNTIL}"
    old, new = config.graph, load_config(path).graph
    for key in ("protected", "protect_queries"):
        if getattr(old, key) != getattr(new, key):
            yield f"`{key}` has changed in {path}, but the old value is in force {_UNTIL}"


def _changed_peers(config: Config, trust_store: TrustStore) -> Iterator[str]:
    old = {name: peer.settings for name, peer in trust_store.peers.items()}
    new = load_peer_settings(config.peers)
    changed = {name for name in old.keys() & new.keys() if old[name] != new[name]}
    for names, sentence in (
        (old.keys() - new.keys(), "we have removed {}, but go on answering"),
        (changed, "our file for {} has changed, but the old one is in force"),
        (new.keys() - old.keys(), "we have added {}, but do not answer"),
    ):
        if names:
            shown, rest = sorted(names)[:_NAMES_SHOWN], len(names) - _NAMES_SHOWN
            yield f"{sentence.format(listed(shown + [f'{rest:,} more'] * (rest > 0)))} {_UNTIL}"
