"""Keeping a standby connection open to each peer that has `dial = true`, so that it can ask us.

The peer thereby sees whenever we are running, and our id scheme. Once it greets us over the
connection, `server.py` serves that like any other, and we open the next.
"""

from collections.abc import Callable
from functools import partial

import structlog
import trio

from pplpd.core.answering.server import Server
from pplpd.core.network.dialling import CONNECT_SECONDS, dial, greet
from pplpd.core.network.standby import KEEPALIVE_SECONDS, MAX_CONNECTIONS_PER_PEER
from pplpd.core.precomputed.workers import restarting
from pplpd.core.protocol.messages import VERSION, Hello, Working
from pplpd.core.snapshot import CurrentSnapshot
from pplpd.model.errors import PeerError
from pplpd.model.rate import Backoff, TokenBucket

log = structlog.get_logger()

# The longest wait is less than the time for which the peer waits for a connection.
_FIRST_WAIT, _LONGEST_WAIT = 0.1, 5
_DIALS_PER_SECOND = 2
_WHY_DECLINED = {
    None: "its pplpd is too old to ask over a connection of ours. Have it upgraded, or remove "
    "`dial` and let it reach our port",
    False: "it has replicas, and only one of them could ask over a connection of ours. Remove "
    "`dial`, and let it reach our port",
}


class Dialler:
    """Runs one task for each peer that we dial.

    `is_fit` says whether peers should come to us, and not to another replica.
    """

    def __init__(
        self,
        snapshot: CurrentSnapshot,
        server: Server,
        nursery: trio.Nursery,
        is_fit: Callable[[], bool],
    ) -> None:
        self.failures: dict[str, str | None] = {}  # by peer; None while a connection stands by
        self._snapshot, self._server, self._nursery = snapshot, server, nursery
        self._is_fit, self._is_stopped = is_fit, False
        self._tasks: dict[str, tuple[object, trio.CancelScope]] = {}

    def follow_reload(self) -> None:
        """Dial again wherever the route, a certificate or the id scheme has changed."""
        snapshot = self._snapshot()
        ours = snapshot.trust_store.own.certificate, snapshot.ids.name
        wanted = {
            name: (peer.settings.route, peer.pins, ours)
            for name, peer in snapshot.trust_store.peers.items()
            if peer.settings.dial and not self._is_stopped
        }
        for name in [name for name, (route, _) in self._tasks.items() if wanted.get(name) != route]:
            self._tasks.pop(name)[1].cancel()
            self.failures.pop(name, None)
        for name in wanted.keys() - self._tasks.keys():
            self._tasks[name] = wanted[name], (scope := trio.CancelScope())
            self._nursery.start_soon(self._run, name, scope)

    def stop(self) -> None:
        self._is_stopped = True
        if self._tasks:
            self.follow_reload()

    async def _run(self, name: str, scope: trio.CancelScope) -> None:
        with scope:
            await restarting(partial(self._dial_forever, name))

    async def _dial_forever(self, name: str) -> None:
        backoff = Backoff(_FIRST_WAIT, _LONGEST_WAIT)
        rate = TokenBucket(_DIALS_PER_SECOND, burst=2 * MAX_CONNECTIONS_PER_PEER)
        while True:
            await rate.wait()
            await trio.lowlevel.checkpoint()
            try:
                if self._is_fit():
                    await self._nursery.start(self._stand_by, name, backoff)
            except PeerError as error:
                if self.failures.get(name) != str(error):
                    log.warning("dial.failed", peer=name, cause=str(error))
                self.failures[name] = str(error)
                await trio.sleep(backoff.next_wait())

    async def _stand_by(self, name: str, backoff: Backoff, task_status: trio.TaskStatus) -> None:
        """Dial, and wait for the peer's greeting. Then serve the peer as a task of its own."""
        snapshot, deadline = self._snapshot(), trio.current_time() + CONNECT_SECONDS
        peer = snapshot.trust_store.peer(name)
        hello = Hello([VERSION], snapshot.ids.name, standby=True)
        async with dial(peer, snapshot.trust_store.own, deadline) as channel:
            if not (accepted := (await greet(channel, peer, hello, deadline)).standby):
                raise PeerError(_WHY_DECLINED[accepted])
            if self.failures.get(name, "at first"):
                log.info("dial.ready", peer=name)
            self.failures[name] = None
            backoff.reset()
            silence = partial(float, 3 * KEEPALIVE_SECONDS)
            while isinstance(message := (await channel.receive(silence)).message, Working):
                await channel.send_greeting(Working())
            task_status.started()
            try:
                await self._server.serve(channel, name, message, str(peer.settings.address))
            except Exception:  # A bug should end this connection, but not the daemon.
                log.exception("internal_error", peer=name)
