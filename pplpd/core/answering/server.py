"""The TLS port: admitting paired peers, and getting rid of everybody else cheaply."""

import resource
from collections import Counter

import structlog
import trio

from pplpd.core.answering.answerer import Answerer, InboundConnection
from pplpd.core.network.channel import Channel, ClosedError, SilenceError, handshake
from pplpd.core.network.listening import remote_host
from pplpd.core.network.outbound import MAX_CONNECTIONS_PER_PEER
from pplpd.core.protocol.messages import VERSION, Goodbye, Hello, Welcome
from pplpd.model.errors import PeerError, PplpdError, ProtocolError
from pplpd.model.rate import TokenBucket
from pplpd.model.text import printable

log = structlog.get_logger()

HANDSHAKE_SECONDS = 10
MAX_HANDSHAKES = 256
REBALANCE_SECONDS = 30
HANDOVER_SECONDS = 1


class Server:
    """Accepts connections from peers, and keeps track of those that are open."""

    def __init__(self, answerer: Answerer) -> None:
        self._connections: list[InboundConnection] = []
        self.replicas = 1
        self._answerer, self._snapshot = answerer, answerer.snapshot
        self._handshakes: dict[trio.CancelScope, str] = {}  # oldest first, with the remote host
        # Strangers must leave descriptors for the peers, the analysts and the databases.
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._max_handshakes = min(MAX_HANDSHAKES, max(2, descriptors // 4))
        self._log_allowance = TokenBucket(per_second=1, burst=50)
        self._unlogged = 0

    async def handle(self, transport: trio.SocketStream) -> None:
        host = remote_host(transport)
        try:
            connection = await self._admit_in_time(transport, host)
        except PeerError as error:
            self._warn("connection.rejected", address=host, cause=str(error))
            return
        others = self.connections_of(connection.name)
        if len(others) >= MAX_CONNECTIONS_PER_PEER:
            self._end(min(others, key=lambda other: other.in_flight))
        self._connections.append(connection)
        log.info("connection.opened", peer=connection.name, address=host)
        if connection.prefixes_differ:
            self._warn("prefixes.differ", peer=connection.name)
        try:
            await connection.run()
        except PplpdError as error:
            if isinstance(error, ClosedError | SilenceError) and connection.is_idle:
                log.info("connection.closed", peer=connection.name)
            else:
                self._warn("connection.dropped", peer=connection.name, cause=str(error))
        finally:
            self._end(connection)

    def connections_of(self, peer: str) -> list[InboundConnection]:
        return [connection for connection in self._connections if connection.name == peer]

    def make_room(self) -> None:
        """Drop the oldest handshake of the host that has the most."""
        if self._handshakes:
            [(greediest, _)] = Counter(self._handshakes.values()).most_common(1)
            scope = next(scope for scope, host in self._handshakes.items() if host == greediest)
            del self._handshakes[scope]
            scope.cancel()

    def drop_outdated(self) -> None:
        for connection in [each for each in self._connections if not each.trusted_peer()]:
            cause = "a reload removed the peer, its certificate or our id scheme"
            log.warning("connection.dropped", peer=connection.name, cause=cause)
            self._end(connection)
        for connection in self._connections:
            connection.follow_reload()

    def tell_new_terms(self) -> None:
        for connection in self._connections:
            connection.tell_new_terms()

    def rebalance(self, *, at_once: bool) -> None:
        """A balancer only places new connections, so busy ones are asked to come again."""
        long_ago = trio.current_time() - REBALANCE_SECONDS
        for connection in self._connections if self.replicas > 1 else ():
            if at_once or (connection.in_flight and connection.began < long_ago):
                connection.ask_to_redial("another replica may serve it better")

    async def drain(self) -> None:
        """Turn new queries away, and wait for those that have begun."""
        if self.replicas > 1 and self._connections:
            # The port is closed. Queries on their way are answered, and the next go elsewhere.
            self.rebalance(at_once=True)
            await trio.sleep(HANDOVER_SECONDS)
        while True:
            for connection in self._connections:
                connection.stopping = True
            if not any(connection.in_flight for connection in self._connections):
                return
            await trio.sleep(0.02)

    def _end(self, connection: InboundConnection) -> None:
        connection.scope.cancel()
        if connection in self._connections:
            self._connections.remove(connection)

    def _warn(self, event: str, **fields: object) -> None:
        if self._log_allowance.take():
            self._unlogged += 1
        else:
            log.warning(event, **fields, suppressed=self._unlogged)
            self._unlogged = 0

    async def _admit_in_time(self, transport: trio.SocketStream, host: str) -> InboundConnection:
        if len(self._handshakes) >= self._max_handshakes:
            self.make_room()
        with trio.move_on_after(HANDSHAKE_SECONDS) as scope:
            self._handshakes[scope] = host
            try:
                return await self._admit(transport)
            finally:
                crowded_out = self._handshakes.pop(scope, None) is None
        if crowded_out:
            raise PeerError("silent client, dropped to make room for others")
        raise PeerError(f"silent client: timed out after {HANDSHAKE_SECONDS} s without a hello")

    async def _admit(self, transport: trio.SocketStream) -> InboundConnection:
        trust_store = self._snapshot().trust_store
        stream, certificate = await handshake(
            transport, trust_store.own.contexts.server, trust_store.peers.values()
        )
        # A reload may have come during the handshake.
        if (peer := self._snapshot().trust_store.identify(certificate)) is None:
            raise PeerError("unknown certificate, on no card that we added")
        channel = Channel(stream)
        try:
            hello = (await channel.receive(lambda: HANDSHAKE_SECONDS)).message
            if not isinstance(hello, Hello):
                raise ProtocolError(f"expected a hello, not {hello!r}")
            connection = InboundConnection(channel, peer.name, certificate, hello, self._answerer)
            if objection := _objection(hello, self._snapshot().ids.name):
                await channel.send_greeting(Goodbye(objection[:500]))
                raise PeerError(objection)
            await channel.send_greeting(Welcome(VERSION, self.replicas, connection.told_terms))
        except PplpdError as error:
            raise PeerError(f"{peer.name}: {error}") from None
        return connection


def _objection(hello: Hello, ids: str) -> str | None:
    if VERSION not in hello.versions:
        return (
            f"no common protocol version: the asker speaks {hello.versions} and the answerer "
            f"[{VERSION}]; upgrade the older daemon"
        )
    if hello.ids != ids:
        return (
            f"the id schemes differ: the asker uses `{printable(hello.ids)}` and the answerer "
            f"`{ids}`; agree on one `ids` in [graph]"
        )
    return None
