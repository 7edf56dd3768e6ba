"""The daemon's life cycle: wiring its parts, starting, handling signals, and stopping in order."""

import gc
import math
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, closing, suppress
from functools import partial
from pathlib import Path

import structlog
import trio

from pplpd.core.answering.answerer import Answerer
from pplpd.core.answering.dialler import Dialler
from pplpd.core.answering.guard import Guard
from pplpd.core.answering.server import Server
from pplpd.core.asking.asker import Asker
from pplpd.core.crypto.libraries import check_arithmetic
from pplpd.core.network.listening import accept_forever, listen, listen_for_peers
from pplpd.core.network.trust_store import TrustStore
from pplpd.core.precomputed.workers import Workers, restarting
from pplpd.core.snapshot import QueryEvent
from pplpd.daemon import state
from pplpd.daemon.buffers import MAX_UNUSED_PARTS, BufferLimit
from pplpd.daemon.control import ControlServer
from pplpd.daemon.id_checks import IdChecks
from pplpd.daemon.json_files import JsonFile, Speeds
from pplpd.daemon.logs import configure_logging, log_query
from pplpd.daemon.methods import Methods
from pplpd.daemon.reload import Reloader
from pplpd.daemon.replicas.heartbeat import HEARTBEAT_SECONDS, ReplicaRegistry
from pplpd.daemon.status_reports import Reports
from pplpd.daemon.systemd import Notifier
from pplpd.jobs.planner import Planner
from pplpd.jobs.queue import JobQueue
from pplpd.model.errors import PplpdError, StorageError, ungrouped
from pplpd.model.rate import Wakeup
from pplpd.model.settings import Config, load_config
from pplpd.model.system import release_free_memory
from pplpd.version import VERSION

log = structlog.get_logger()

DRAIN_SECONDS = 8
_TIDY_EVERY = 60
_UPLOAD_SILENCE = 7200  # longer than a client's connection may idle

# Each listening socket, with the function that serves its connections.
Listeners = dict[trio.SocketListener, Callable[[trio.SocketStream], Awaitable[None]]]


def run(path: Path) -> None:
    config = load_config(path)
    configure_logging(config.log)
    # By default a thread that is busy in Python may keep the event loop waiting for 5 ms.
    sys.setswitchinterval(0.0005)
    with ungrouped():
        trio.run(_run, path, config)
    log.info("daemon.stopped")


async def _run(path: Path, config: Config) -> None:
    async with AsyncExitStack() as stack:
        signals = stack.enter_context(
            trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
        )
        # The quick checks come before the graph, which may take minutes to load.
        check_arithmetic()
        trust_store = TrustStore(config)
        stack.enter_context(state.lock_state(config.state))
        state.check_socket_is_free(config.socket)
        peer_ports = await listen_for_peers(
            config.listen, lambda detail: log.warning("listen.ipv6_only", detail=detail)
        )
        scraped = config.metrics.listen
        metrics_ports = await listen(scraped, "metrics.listen") if scraped else []
        stores = await stack.enter_async_context(state.open_stores(config))
        workers = stack.enter_context(closing(Workers()))
        notifier = stack.enter_context(closing(Notifier()))

        async with trio.open_nursery() as nursery:
            daemon = Daemon(path, config, stores, workers, notifier, nursery)
            nursery.start_soon(daemon.watch, signals)
            nursery.start_soon(notifier.feed_watchdog)
            nursery.start_soon(notifier.resend_forever)
            listeners = daemon.listeners_for(peer_ports, metrics_ports)
            with daemon.until_told_to_stop:
                await daemon.start(trust_store)
                socket = stack.enter_context(state.listen_on_socket(config.socket))
                await daemon.serve(listeners, socket)
            await daemon.drain()
            nursery.cancel_scope.cancel()


class Daemon:
    """Makes the daemon's parts, hands each the others that it needs, and runs the upkeep."""

    def __init__(
        self,
        path: Path,
        config: Config,
        stores: state.Stores,
        workers: Workers,
        notifier: Notifier,
        nursery: trio.Nursery,
    ) -> None:
        self.until_told_to_stop = trio.CancelScope()
        self._notifier, self._nursery, self._registry = notifier, nursery, stores.registry
        self._observers = [log_query]
        self._token = trio.lowlevel.current_trio_token()
        self._hang_up = Wakeup()  # One waiting SIGHUP stands for any number.

        self._reloader = reloader = Reloader(path, config, workers, notifier, nursery)
        self._guard = guard = Guard(stores.ledger)
        self._asker = asker = Asker(
            reloader.snapshot,
            stores.ledger,
            workers,
            nursery,
            self._observe,
            config.state / "indexes",
        )
        self._speeds = JsonFile(config.state / "speeds.json", Speeds, "measure our jobs anew")
        asker.speedometer.latest = self._speeds.read().peers
        answerer = Answerer(reloader.snapshot, reloader.indexes, guard, workers, self._observe)
        self._server = server = Server(answerer, asker.connections.standbys)
        self._dialler = dialler = Dialler(
            reloader.snapshot, server, nursery, lambda: server.replicas == 1 or self._is_healthy()
        )
        self._queue = queue = JobQueue(stores.jobs, asker, nursery)
        self._id_checks = id_checks = IdChecks(stores.jobs, asker, server)
        self._reports = reports = Reports(
            reloader, guard, queue, asker, answerer, server, dialler, id_checks, stores.registry
        )
        planner = Planner(asker, queue, id_checks.current_warnings)
        parts_limit = BufferLimit(MAX_UNUSED_PARTS)
        methods = partial(Methods, reloader, asker, queue, planner, id_checks, reports, parts_limit)
        self._control = ControlServer(methods)
        reloader.after_reload += [server.drop_outdated, asker.follow_reload, queue.wake_all]
        reloader.after_reload += [queue.log_warnings, lambda: nursery.start_soon(self._note_peers)]
        reloader.after_reload.append(dialler.follow_reload)
        reloader.indexes.after_build.append(server.tell_new_terms)

    def listeners_for(
        self, peer_ports: list[trio.SocketListener], metrics_ports: list[trio.SocketListener]
    ) -> Listeners:
        listeners: Listeners = dict.fromkeys(peer_ports, self._server.handle)
        if metrics_ports:
            from pplpd.daemon.metrics import Metrics  # It is slow to import.

            metrics = Metrics(self._reports, self._is_healthy)
            self._observers.append(metrics.observe)
            listeners |= dict.fromkeys(metrics_ports, metrics.handle)
        return listeners

    async def start(self, trust_store: TrustStore) -> None:
        await self._reloader.start(trust_store)
        self._asker.follow_reload()
        await self._id_checks.load()
        if self._registry:
            await self._heartbeat(self._registry)
            self._nursery.start_soon(restarting, partial(self._heartbeat_forever, self._registry))
            self._nursery.start_soon(restarting, self._follow_database_forever)
        else:
            await self._queue.drop_abandoned(-math.inf)  # No upload is under way yet.
            await self._queue.resume()
        self._queue.log_warnings()
        self._nursery.start_soon(restarting, self._tidy_forever)
        self._nursery.start_soon(self._reloader.warn_of_expiry_daily)

    async def serve(self, listeners: Listeners, socket: trio.SocketListener) -> None:
        """Accept connections until cancelled. They run in the outer nursery, and so can drain."""
        gc.freeze()  # The collector need not scan what the start has built.
        async with trio.open_nursery() as accepting:
            for port, handle in [*listeners.items(), (socket, self._control.handle)]:
                accepting.start_soon(
                    accept_forever, port, handle, self._nursery, self._server.make_room
                )
            self._dialler.follow_reload()
            config = self._reloader.config
            log.info("daemon.ready", name=config.name, version=VERSION, listen=config.listen)
            self._notifier.ready(self._reloader.headline())
            while True:
                await self._hang_up.wait()
                await restarting(self._reload)

    async def _reload(self) -> None:
        with suppress(PplpdError):  # `reload` has logged the error.
            await self._reloader.reload()

    async def watch(self, signals: AsyncIterator[int]) -> None:
        async for number in signals:
            if number == signal.SIGHUP:
                self._hang_up.set()
            else:
                self.until_told_to_stop.cancel()

    async def drain(self) -> None:
        log.info("daemon.stopping")
        self._notifier.stopping()
        self._dialler.stop()
        with trio.move_on_after(DRAIN_SECONDS):
            async with trio.open_nursery() as nursery:
                for drain in (self._server.drain, self._queue.drain, self._control.drain):
                    nursery.start_soon(drain)
        if speeds := self._asker.speedometer.latest:
            with suppress(StorageError):  # The next job measures them again.
                await self._speeds.write(Speeds(peers=speeds))

    def _is_healthy(self) -> bool:
        """Tell whether a load balancer should send peers here, and not to another replica."""
        lost_database = self._registry and self._registry.error
        lacks_graph = self._reloader.snapshot().out_of_service
        return not (self.until_told_to_stop.cancel_called or lost_database or lacks_graph)

    def _observe(self, event: QueryEvent) -> None:
        """Log and count a query in the event loop's next turn, so that its reply leaves first."""
        for observer in self._observers:
            self._token.run_sync_soon(observer, event)

    async def _heartbeat(self, registry: ReplicaRegistry) -> None:
        await registry.heartbeat(self._reloader.config, self._reloader.snapshot())
        if not registry.error:
            # The ledger works again, and no query may come to show that.
            self._guard.ledger_error = None
            self._server.replicas = len(registry.replicas)
        self._server.rebalance(at_once=not self._is_healthy())

    async def _heartbeat_forever(self, registry: ReplicaRegistry) -> None:
        while True:
            await trio.sleep(HEARTBEAT_SECONDS)
            await self._heartbeat(registry)

    async def _follow_database_forever(self) -> None:
        while True:
            with suppress(StorageError):  # The heartbeat reports the error.
                await self._guard.ledger.watch_clock()
                await self._queue.resume()
            await trio.sleep(HEARTBEAT_SECONDS)

    async def _note_peers(self) -> None:
        with suppress(StorageError):  # The next `tidy` makes up for a failure.
            await self._guard.ledger.note_peers(self._reloader.snapshot().trust_store.peers)

    async def _tidy_forever(self) -> None:
        await self._note_peers()
        if self._registry:  # Other replicas may be about to record that the clock has jumped.
            await trio.sleep(3 * HEARTBEAT_SECONDS)
        while True:
            policies = self._reloader.snapshot().trust_store.policies
            retention = self._reloader.config.audit.retention
            try:
                await self._guard.ledger.tidy(policies, retention)
                await self._queue.drop_abandoned(_UPLOAD_SILENCE)
                await self._queue.store.scrub()  # The scrub after a `forget` may have failed.
            except StorageError as error:
                log.warning("ledger.failed", error=str(error))
            # A scrub copies a whole database in memory, so give that memory back.
            await trio.to_thread.run_sync(release_free_memory)
            shortest = min([retention, *(policy.window for policy in policies.values())])
            await trio.sleep(min(max(shortest, 1), _TIDY_EVERY))
