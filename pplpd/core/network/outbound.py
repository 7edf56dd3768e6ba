"""Our connections to peers: one to each, or one for each of its replicas while a job runs."""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

import structlog
import trio

from pplpd.core.network.channel import Channel, ClosedError
from pplpd.core.network.dialling import CONNECT_SECONDS, dial, greet
from pplpd.core.network.standby import MAX_CONNECTIONS_PER_PEER, Standbys
from pplpd.core.network.trust_store import LocalIdentity, Peer, TrustStore
from pplpd.core.protocol.messages import (
    Goodbye,
    Hello,
    Message,
    Reply,
    Terms,
    Working,
)
from pplpd.model.errors import PeerError, ProtocolError, UnreachableError, ungrouped

log = structlog.get_logger()

SILENCE_SECONDS = 10
ANSWER_SECONDS = 600
IDLE_SECONDS = 300
# A firewall may forget an idle connection and tell neither side. A query that is lost there cannot
# be sent again, since it may have been charged. So after this long, a query gets a new connection.
REUSE_SECONDS = 5
MAX_IN_FLIGHT = 64
_MAX_LONG_IN_FLIGHT = 8


class _PendingReply:
    def __init__(self) -> None:
        self.settled = trio.Event()
        self.reply: Reply | None = None


class OutboundConnection:
    """Our connection to a peer, which carries many requests at once. It never reconnects."""

    def __init__(
        self,
        peer: Peer,
        own: LocalIdentity,
        hello: Hello,
        on_terms: Callable[[Terms | None], None],
        standbys: Standbys | None,
    ) -> None:
        """Call `on_terms` whenever the peer sends terms, and with None when the connection ends.

        If `standbys` is given, take one of those, and do not dial.
        """
        self.peer = peer
        self._standbys, self._address = standbys, None if standbys else peer.settings.address
        self._on_terms = on_terms
        self._hello = hello
        self.terms: Terms | None = None  # The peer keeps these current. Version 0.1 sends none.
        self.certificate = b""
        self.replicas = 1  # how many the peer claims to have behind its address
        self.heard_at = trio.current_time()
        self.round_trip = 0.0  # the time of the greeting, through any proxy or gateway
        self.replied_at: deque[float] = deque(maxlen=MAX_IN_FLIGHT)
        # Queries with long lists take seconds and megabytes each, however wide a job's window is.
        self.long_queries = trio.Semaphore(_MAX_LONG_IN_FLIGHT)
        self.ended = False
        self.failure: str | None = None
        self._own = own
        self._asked_to_redial = self._is_replaced = False
        self._warned_of_prefixes = False
        self._channel: Channel | None = None
        self._settled = trio.Event()
        self._scope = trio.CancelScope()
        self._slots = trio.Semaphore(MAX_IN_FLIGHT)
        self._pending: dict[int, _PendingReply] = {}
        self._last_number = 0

    @property
    def connected(self) -> bool:
        return self._channel is not None and not self.ended

    async def run(self) -> None:
        try:
            with self._scope, ungrouped():
                await self._connect_and_converse()
        except PeerError as error:
            if self._pending or not self._channel or isinstance(error, ProtocolError):
                # A peer that rejects our certificate only hangs up, and does not say why.
                expired = self._own.chain.why_expired() if isinstance(error, ClosedError) else None
                self.failure = expired or str(error)
                log.warning("link.failed", peer=self.peer.name, cause=self.failure)
        except Exception:  # A bug here should end this connection, but not the daemon.
            self.failure = "an internal error; see the log"
            log.exception("internal_error", peer=self.peer.name)
        finally:
            self.ended = True
            self._settled.set()
            for pending in self._pending.values():
                pending.settled.set()
            if not self._is_replaced:
                self._on_terms(None)

    def close(self, why: str) -> None:
        self.ended, self.failure = True, why
        self._scope.cancel()

    def close_as_replaced(self) -> None:
        """Close without reporting the terms as lost, since another connection will hear them."""
        self._is_replaced = True
        self.close("we hung up")

    def serves(self, peer: Peer, own: LocalIdentity, hello: Hello) -> bool:
        """Return whether a new query may use this connection, under the current settings."""
        if self.ended or self._asked_to_redial:
            return False
        dialled = self.peer.settings.route, self._own.certificate, self._hello
        same = dialled == (peer.settings.route, own.certificate, hello)
        return same and (not self.connected or peer.accepts(self.certificate))

    async def ready(self) -> Channel:
        if not self._settled.is_set():
            await self._settled.wait()
        if self.ended or not self._channel:
            raise self._error()
        return self._channel

    def next_number(self) -> int:
        self._last_number += 1
        return self._last_number

    async def request(self, number: int, message: Message) -> Reply:
        async with self._slots:
            channel = await self.ready()
            channel.post(number, message)
            channel.shorten_wait(SILENCE_SECONDS)
            pending = self._pending[number] = _PendingReply()
            try:
                with trio.move_on_after(ANSWER_SECONDS):
                    await pending.settled.wait()
            finally:
                self._pending.pop(number, None)
        if pending.reply is None:
            raise self._error(f"no answer in {ANSWER_SECONDS} s" if not self.ended else None)
        return pending.reply

    def _error(self, why: str | None = None) -> PeerError:
        why = why or self.failure or "it closed the connection"
        what = f"{self.peer.name}{f' at {self._address}' if self._address else ''}: {why}"
        if self._channel:
            return PeerError(f"lost {what}; ask again once it is back")
        return UnreachableError(f"cannot reach {what}")

    async def _connect_and_converse(self) -> None:
        deadline = trio.current_time() + CONNECT_SECONDS
        if not (self._standbys or self.peer.settings.address):
            raise PeerError(
                "it accepts no connections, and with `database` we cannot ask over one that it "
                "opens, since that would reach only one replica. Ask it for a card with an address"
            )
        async with (
            self._standbys.take(self.peer.name, deadline)
            if self._standbys
            else dial(self.peer, self._own, deadline)
        ) as channel:
            self.certificate, greeted_at = channel.certificate, trio.current_time()
            welcome = await greet(channel, self.peer, self._hello, deadline)
            self.replicas, self.round_trip = welcome.replicas, trio.current_time() - greeted_at
            self._take_terms(welcome.terms)
            self._channel, self.failure = channel, None
            self._settled.set()
            log.info("link.opened", peer=self.peer.name, address=self._address)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(channel.write_posted)
                await self._read_replies(channel)

    def _take_terms(self, terms: Terms | None) -> None:
        if terms and terms.prefixes_differ and not self._warned_of_prefixes:
            self._warned_of_prefixes = True
            log.warning("prefixes.differ", peer=self.peer.name)
        self.terms = terms
        self._on_terms(terms)

    async def _read_replies(self, channel: Channel) -> None:
        while True:
            self.heard_at = trio.current_time()
            number, message, _ = await channel.receive(
                lambda: SILENCE_SECONDS if self._pending else IDLE_SECONDS
            )
            if isinstance(message, Working | Goodbye):
                self._asked_to_redial |= isinstance(message, Goodbye)
                continue
            if isinstance(message, Terms) and number == 0:
                self._take_terms(message)
                continue
            if not isinstance(message, Reply) or not 0 < number <= self._last_number:
                raise ProtocolError(f"unexpected message {message!r}")
            self.replied_at.append(trio.current_time())
            if pending := self._pending.pop(number, None):  # A cancelled query has no entry.
                pending.reply = message
                pending.settled.set()


class ConnectionPool:
    """Lends out connections, and opens new ones as they are needed."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._by_peer: dict[str, list[OutboundConnection]] = {}  # oldest first
        self._borrowers = Counter[OutboundConnection]()
        self._current_terms: dict[str, Terms | None] = {}
        # Each is called with a peer's name when its terms change, or a connection to it ends.
        self.on_new_terms: list[Callable[[str], None]] = []
        self.standbys = Standbys()

    def connected(self, peer: str) -> bool:
        return any(connection.connected for connection in self._by_peer.get(peer, ()))

    def failure(self, peer: str) -> str | None:
        """Return why our latest connection ended, or None if another one is up."""
        connections = self._by_peer.get(peer)
        is_up = self.connected(peer) or self.standbys.has(peer)
        return connections[-1].failure if connections and not is_up else None

    def terms(self, peer: str) -> Terms | None:
        """Return the terms that the peer sent on the newest connection that got any."""
        return next((c.terms for c in reversed(self._by_peer.get(peer, ())) if c.terms), None)

    def usable_replicas(self, peer: str) -> int:
        """Return how many of the peer's replicas a job can keep busy."""
        told = (each.replicas for each in self._by_peer.get(peer, ()) if each.connected)
        return min(max(1, max(told, default=1)), MAX_CONNECTIONS_PER_PEER)

    def recent_replies(self, peer: str, seconds: float) -> int:
        """Count the peer's replies in the last round trip, and in `seconds` before that."""
        since = trio.current_time() - seconds
        return sum(
            len(each.replied_at) - bisect_left(each.replied_at, since - each.round_trip)
            for each in self._by_peer.get(peer, ())
        )

    @asynccontextmanager
    async def borrow(
        self, trust_store: TrustStore, hello: Hello, peer: str, *, bulk: bool = False
    ) -> AsyncIterator[OutboundConnection]:
        """Lend a connection that is ready. A ProtocolError in the borrower closes it."""
        connection = self._choose(trust_store, hello, peer, bulk)
        self._borrowers[connection] += 1
        try:
            await connection.ready()
            yield connection
        except ProtocolError as error:
            log.warning("link.failed", peer=peer, cause=str(error))
            connection.close(str(error))
            raise PeerError(f"{peer} broke the protocol: {error}") from None
        finally:
            self._borrowers[connection] -= 1
            if not self._borrowers[connection]:
                del self._borrowers[connection]

    def drop_outdated(self, trust_store: TrustStore) -> None:
        """Close the connections to peers that a reload has stopped trusting."""
        self.standbys.drop_outdated(trust_store)
        for name, connections in self._by_peer.items():
            peer = trust_store.peers.get(name)
            for each in connections:
                if peer is None or (each.connected and not peer.accepts(each.certificate)):
                    each.close("a reload removed it, or its certificate")

    def _choose(
        self, trust_store: TrustStore, hello: Hello, name: str, bulk: bool
    ) -> OutboundConnection:
        peer, usable, last_failure = trust_store.peer(name), [], self.failure(name)
        for connection in self._by_peer.get(name, ()):
            is_lent = connection in self._borrowers
            is_recent = trio.current_time() < connection.heard_at + REUSE_SECONDS
            if (is_lent or is_recent) and connection.serves(peer, trust_store.own, hello):
                usable.append(connection)
            elif not is_lent:
                connection.close_as_replaced()
        connections = self._by_peer[name] = [c for c in self._by_peer.get(name, ()) if not c.ended]
        # A balancer gives each connection to one replica, so only more of them reach the others.
        best = min(usable, key=lambda c: (not c.connected, self._borrowers[c]), default=None)
        wants_more = bulk and best in self._borrowers and len(usable) < self.usable_replicas(name)
        if best and not wants_more:
            return best
        on_terms = partial(self._note_terms, name)
        waits = self.standbys.has(name) if peer.settings.address else not trust_store.is_shared
        standbys = self.standbys if waits else None
        opened = OutboundConnection(peer, trust_store.own, hello, on_terms, standbys)
        opened.failure = last_failure  # The peer counts as out of reach until it greets us.
        connections.append(opened)
        self._nursery.start_soon(opened.run)
        return opened

    def _note_terms(self, peer: str, terms: Terms | None) -> None:
        if terms != self._current_terms.get(peer):
            self._current_terms[peer] = terms
            for callback in self.on_new_terms:
                callback(peer)
