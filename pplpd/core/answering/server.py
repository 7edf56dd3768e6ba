"""The TLS port: admitting paired peers, and passing their requests to the answerer.

A stranger gets no further than the handshake. A peer's greeting gets our protocol version, the
number of our replicas and the terms of its policy, or else our id scheme and why we turn it down.
The terms say whether we share an id prefix, so a peer can test any guess at ours. They are sent
again whenever they change. A peer also sees when we are busy with its query, shut down, or change
our certificate.
"""

import resource
from collections import Counter
from contextlib import suppress

import structlog
import trio

from pplpd.core.answering.answerer import Answerer
from pplpd.core.network.channel import STALL_SECONDS, Channel, ClosedError, SilenceError, handshake
from pplpd.core.network.listening import remote_host
from pplpd.core.network.outbound import IDLE_SECONDS, MAX_IN_FLIGHT
from pplpd.core.network.standby import MAX_CONNECTIONS_PER_PEER, Standbys
from pplpd.core.network.trust_store import Peer
from pplpd.core.protocol.framing import MAX_MESSAGE
from pplpd.core.protocol.interface import Query, QueryFootprint
from pplpd.core.protocol.messages import (
    VERSION,
    Goodbye,
    Hello,
    IndexRequest,
    Message,
    Ping,
    Refusal,
    Terms,
    Welcome,
    Working,
)
from pplpd.core.snapshot import QueryEvent
from pplpd.model.errors import PeerError, PplpdError, ProtocolError, ungrouped
from pplpd.model.rate import TokenBucket, Wakeup
from pplpd.model.text import MAX_ID_BYTES, printable

log = structlog.get_logger()

HANDSHAKE_SECONDS = 10
MAX_HANDSHAKES = 256
REBALANCE_SECONDS = 30
HANDOVER_SECONDS = 1
HEARTBEAT_SECONDS = 3


class InboundConnection:
    """A peer's connection to us, once it is authenticated. It serves many queries at once."""

    def __init__(self, channel: Channel, name: str, hello: Hello, answerer: Answerer) -> None:
        self.name = name
        self.began = trio.current_time()
        self.in_flight = 0
        self.stopping = False
        self.scope = trio.CancelScope()
        self._channel, self._hello = channel, hello
        self._answerer, self._snapshot = answerer, answerer.snapshot
        self.told_terms = self._terms() if hello.follows_terms else None
        self._own_certificate = self._snapshot().trust_store.own.certificate
        self._asked_to_redial = False
        self._bytes_in_flight = 0
        self._one_finished = Wakeup()

    @property
    def is_idle(self) -> bool:
        return not (self.in_flight or self._channel.in_message)

    @property
    def prefixes_differ(self) -> bool:
        """Whether we share no id prefix. A side without prefixes counts as having the empty one.

        A version 0.1 peer does not send its prefixes, so nothing is known to differ.
        """
        ours, theirs = self._snapshot().ids.prefixes, self._hello.prefixes
        return theirs is not None and set(theirs or [""]).isdisjoint(ours or [""])

    def trusted_peer(self) -> Peer | None:
        """Return the peer as it is configured now, if it may still use this connection."""
        peer = self._snapshot().trust_store.peers.get(self.name)
        same_ids = self._snapshot().ids.name == self._hello.ids
        return peer if peer and peer.accepts(self._channel.certificate) and same_ids else None

    def follow_reload(self) -> None:
        # A new connection leaves nothing in flight here when the peer unpins our old certificate.
        if self._snapshot().trust_store.own.certificate != self._own_certificate:
            self.ask_to_redial("it has a new certificate")
        self.tell_new_terms()

    def ask_to_redial(self, why: str) -> None:
        if not self._asked_to_redial:
            self._asked_to_redial = True
            self._channel.post(0, Goodbye(why))

    def tell_new_terms(self) -> None:
        if self.told_terms and self.trusted_peer() and self._terms() != self.told_terms:
            self.told_terms = self._terms()
            self._channel.post(0, self.told_terms)

    def _terms(self) -> Terms:
        policy = self._snapshot().trust_store.peer(self.name).settings.answer
        return self._answerer.terms(policy, prefixes_differ=self.prefixes_differ)

    async def run(self) -> None:
        self.tell_new_terms()  # a reload may have come during the greeting
        with self.scope, ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._channel.write_posted)
                nursery.start_soon(self._send_heartbeats)
                while True:
                    number, message, size = await self._channel.receive(self._longest_silence)
                    self.in_flight += 1
                    self._bytes_in_flight += size
                    nursery.start_soon(self._serve, number, message, size)
                    # A peer that sends without reading gets no further than this.
                    while self.in_flight >= MAX_IN_FLIGHT or self._bytes_in_flight > MAX_MESSAGE:
                        await self._one_finished.wait()

    def _longest_silence(self) -> float:
        # We idle twice as long as the asker does, so that it hangs up first and loses no query.
        return STALL_SECONDS if self._channel.in_message else 2 * IDLE_SECONDS

    async def _send_heartbeats(self) -> None:
        while True:
            await trio.sleep(HEARTBEAT_SECONDS)
            if not self.is_idle:
                await self._channel.send(0, Working())

    def _peer(self) -> Peer:
        if (peer := self.trusted_peer()) is None:
            raise PeerError("its certificate has expired or is no longer pinned")
        return peer

    async def _serve(self, number: int, message: Message, size: int) -> None:
        peer = self._peer()
        if number <= 0 or not isinstance(message, Ping | IndexRequest | Query):
            raise ProtocolError(f"unexpected message {message!r}")
        sender = self._answerer.index_sender
        if isinstance(message, Ping):
            terms = await self._answerer.answer_ping(peer, message, self._terms())
            await self._channel.send(number, terms)
        elif self.stopping:
            await self._channel.send(number, Refusal("stopping", "it is shutting down", 1.0))
        elif isinstance(message, IndexRequest):
            async with sender.turn(self.name):  # a reload may come meanwhile
                await self._channel.send(number, await sender.piece(self._peer(), message))
        else:
            await self._answer(peer, number, message)
        self.in_flight -= 1
        self._bytes_in_flight -= size
        self._one_finished.set()

    async def _answer(self, peer: Peer, number: int, query: Query) -> None:
        footprint, started = _checked_footprint(query), trio.current_time()
        outcomes, ready = ["failed"], None
        try:
            reply = await self._answerer.answer_query(peer, query, footprint)
            outcomes, ready = reply.outcomes, trio.current_time()
            await self._channel.send(number, reply)
        finally:
            seconds = (ready or trio.current_time()) - started
            about = "answered", self.name, number, footprint.kind
            for outcome, queries in Counter(outcomes).items():
                self._answerer.observe(QueryEvent(*about, outcome, seconds, queries))


class Server:
    """Accepts connections from peers, and keeps track of those that are open."""

    def __init__(self, answerer: Answerer, standbys: Standbys) -> None:
        self._standbys = standbys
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
            channel, name, hello = await self._admit_in_time(transport, host)
        except PeerError as error:
            self._warn("connection.rejected", address=host, cause=str(error))
        else:
            await self.serve(channel, name, hello, host)

    async def serve(self, channel: Channel, name: str, hello: Message, host: str) -> None:
        """Serve an authenticated peer that has sent its first message, whoever dialled."""
        try:
            if not isinstance(hello, Hello):
                raise ProtocolError(f"expected a hello, not {hello!r}")
            if objection := _objection(hello, self._snapshot().ids.name):
                await channel.send_greeting(Goodbye(objection[:500]))
                raise PeerError(objection)
            if hello.standby:
                return await self._hold(channel, name)
            connection = InboundConnection(channel, name, hello, self._answerer)
            await channel.send_greeting(Welcome(VERSION, self.replicas, connection.told_terms))
        except PplpdError as error:
            self._warn("connection.rejected", address=host, cause=f"{name}: {error}")
        else:
            await self._run(connection, host)

    async def _hold(self, channel: Channel, name: str) -> None:
        accepted = not self._snapshot().trust_store.is_shared
        await channel.send_greeting(Welcome(VERSION, standby=accepted))
        if not accepted:
            raise PeerError("it has `dial = true` for us, which cannot work with our `database`")
        with suppress(ClosedError):
            await self._standbys.hold(name, channel)

    async def _run(self, connection: InboundConnection, host: str) -> None:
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
        """Ask busy peers to dial again, since a load balancer only places new connections."""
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

    async def _admit_in_time(
        self, transport: trio.SocketStream, host: str
    ) -> tuple[Channel, str, Message]:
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

    async def _admit(self, transport: trio.SocketStream) -> tuple[Channel, str, Message]:
        trust_store = self._snapshot().trust_store
        channel = await handshake(
            transport, trust_store.own.contexts.server, trust_store.peers.values()
        )
        # A reload may have come during the handshake.
        if (peer := self._snapshot().trust_store.identify(channel.certificate)) is None:
            raise PeerError("unknown certificate, on no card that we added")
        try:
            return channel, peer.name, (await channel.receive(lambda: HANDSHAKE_SECONDS)).message
        except PplpdError as error:
            raise PeerError(f"{peer.name}: {error}") from None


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


def _checked_footprint(query: Query) -> QueryFootprint:
    footprint = query.footprint()
    if len(set(footprint.names)) < len(footprint.names):
        raise ProtocolError("a query names the same node twice")
    if any(len(name.encode()) > MAX_ID_BYTES or "\0" in name for name in footprint.names):
        raise ProtocolError("a query has an id that is too long, or holds a NUL")
    return footprint
