"""The daemon's life: start, signals and an orderly end."""

import gc
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, closing, suppress
from pathlib import Path

import structlog
import trio

from pplpd.config.daemon import Config, load_config
from pplpd.daemon import places
from pplpd.daemon.control import Control
from pplpd.daemon.logs import configure_logging
from pplpd.daemon.service import Service
from pplpd.daemon.stores import open_stores
from pplpd.daemon.systemd import Notifier
from pplpd.errors import PplpdError, ungrouped
from pplpd.identity.directory import Directory
from pplpd.transport.listening import accept_forever, listen, listen_for_peers
from pplpd.version import VERSION
from pplpd.workers import Workers

log = structlog.get_logger()

DRAIN_SECONDS = 8

Door = tuple[trio.SocketListener, Callable[[trio.SocketStream], Awaitable[None]]]


def run(path: Path) -> None:
    config = load_config(path)
    configure_logging(config.log.format)
    # By default a thread that is busy in Python may keep the event loop waiting for 5 ms.
    sys.setswitchinterval(0.0005)
    with ungrouped():
        trio.run(_Life(path, config).live)
    log.info("daemon.stopped")


class _Life:
    def __init__(self, path: Path, config: Config) -> None:
        self._path = path
        self._config = config
        self._serving = trio.CancelScope()
        # One waiting SIGHUP stands for any number.
        self._hang_up, self._hang_ups = trio.open_memory_channel[None](1)

    async def live(self) -> None:
        config = self._config
        async with AsyncExitStack() as stack:
            signals = stack.enter_context(
                trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
            )
            # What fails fast comes before the graph, which may take minutes.
            directory = Directory(config)
            stack.enter_context(places.lock_state(config.state))
            places.check_socket_is_free(config.socket)
            ports = await listen_for_peers(
                config.listen, lambda detail: log.warning("listen.ipv6_only", detail=detail)
            )
            scraped = config.metrics.listen
            metrics_ports = await listen(scraped, "metrics.listen") if scraped else []
            stores = await stack.enter_async_context(open_stores(config))
            workers = stack.enter_context(closing(Workers()))
            notifier = stack.enter_context(closing(Notifier()))

            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch, signals)
                nursery.start_soon(notifier.feed_watchdog)
                nursery.start_soon(notifier.resend_forever)
                service = Service(self._path, config, stores, workers, notifier, nursery)
                control = Control(service)
                doors: list[Door] = [(port, service.server.handle) for port in ports]
                doors += _metrics_doors(service, metrics_ports)
                with self._serving:
                    await service.start(directory)
                    socket = stack.enter_context(places.listen_on_socket(config.socket))
                    await self._serve(
                        service, [*doors, (socket, control.handle)], notifier, nursery
                    )
                await _drain(service, control, notifier)
                nursery.cancel_scope.cancel()

    async def _watch(self, signals: AsyncIterator[int]) -> None:
        async for number in signals:
            if number == signal.SIGHUP:
                with suppress(trio.WouldBlock):
                    self._hang_up.send_nowait(None)
            else:
                self._serving.cancel()

    async def _serve(
        self, service: Service, doors: list[Door], notifier: Notifier, connections: trio.Nursery
    ) -> None:
        """Until cancelled. The connections live in an outer nursery, and outlast this."""
        gc.freeze()  # spare the collector everything that the start has built
        async with trio.open_nursery() as accepting:
            for listener, handle in doors:
                accepting.start_soon(
                    accept_forever, listener, handle, connections, service.server.make_room
                )
            name, address = self._config.name, str(self._config.listen)
            log.info("daemon.ready", name=name, version=VERSION, listen=address)
            notifier.ready(service.headline())
            async for _ in self._hang_ups:
                with suppress(PplpdError):  # `reload` has logged it
                    await service.reload()


def _metrics_doors(service: Service, ports: list[trio.SocketListener]) -> list[Door]:
    if not ports:
        return []
    from pplpd.daemon.metrics import Metrics

    metrics = Metrics(service)
    service.observers.append(metrics.observe)
    return [(port, metrics.handle) for port in ports]


async def _drain(service: Service, control: Control, notifier: Notifier) -> None:
    log.info("daemon.stopping")
    notifier.stopping()
    service.stopping = True
    with trio.move_on_after(DRAIN_SECONDS):
        async with trio.open_nursery() as nursery:
            for drain in (service.server.drain, service.queue.drain, control.drain):
                nursery.start_soon(drain)
