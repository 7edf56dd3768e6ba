"""The TLS port: admitting paired peers, and getting rid of everybody else cheaply."""

import resource
from collections import Counter
from contextlib import closing

import structlog
import trio

from pplpd.errors import PeerError, PplpdError, ProtocolError
from pplpd.peer.answerer import Answerer
from pplpd.peer.session import Session
from pplpd.peer.view import CurrentView, Observer
from pplpd.protocol.messages import VERSION, Goodbye, Hello, Welcome
from pplpd.rate import TokenBucket
from pplpd.text import printable
from pplpd.transport.channel import Channel, ClosedError, SilenceError
from pplpd.transport.listening import remote_host
from pplpd.transport.tls_socket import TlsSocket, explain_failure

log = structlog.get_logger()

HANDSHAKE_SECONDS = 10
MAX_HANDSHAKES = 256
MAX_SESSIONS_PER_PEER = 8
REBALANCE_SECONDS = 30
HANDOVER_SECONDS = 1


class Server:
    def __init__(self, view: CurrentView, answerer: Answerer, observe: Observer) -> None:
        self.sessions: list[Session] = []
        self.replicas = 1
        self._view = view
        self._answerer = answerer
        self._observe = observe
        self._handshakes: dict[trio.CancelScope, str] = {}  # oldest first, with the remote host
        # Strangers must leave descriptors for the peers, the analysts and the databases.
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._max_handshakes = min(MAX_HANDSHAKES, max(2, descriptors // 4))
        self._log_allowance = TokenBucket(per_second=1, burst=50)
        self._unlogged = 0

    async def handle(self, transport: trio.SocketStream) -> None:
        host = remote_host(transport)
        with closing(TlsSocket(transport)) as socket:
            await self._serve(socket, host)

    async def _serve(self, socket: TlsSocket, host: str) -> None:
        try:
            session = await self._admit_in_time(socket, host)
        except PeerError as error:
            self._warn("connection.rejected", address=host, cause=str(error))
            return
        others = [other for other in self.sessions if other.name == session.name]
        if len(others) >= MAX_SESSIONS_PER_PEER:
            self._end(min(others, key=lambda other: other.in_flight))
        self.sessions.append(session)
        log.info("connection.opened", peer=session.name, address=host)
        if session.prefixes_differ(self._view()):
            self._warn("prefixes.differ", peer=session.name)
        try:
            await session.run()
        except PplpdError as error:
            if isinstance(error, ClosedError | SilenceError) and session.is_idle:
                log.info("connection.closed", peer=session.name)
            else:
                self._warn("connection.dropped", peer=session.name, cause=str(error))
        finally:
            self._end(session)

    def make_room(self) -> None:
        """Drop the oldest handshake of the host that has the most."""
        if self._handshakes:
            [(greediest, _)] = Counter(self._handshakes.values()).most_common(1)
            scope = next(scope for scope, host in self._handshakes.items() if host == greediest)
            del self._handshakes[scope]
            scope.cancel()

    def drop_outdated(self) -> None:
        view = self._view()
        for session in [each for each in self.sessions if not each.trusted_peer(view)]:
            cause = "a reload removed the peer, its certificate or our id scheme"
            log.warning("connection.dropped", peer=session.name, cause=cause)
            self._end(session)
        for session in self.sessions:
            session.ask_to_redial_if_renewed(view)
            session.tell_new_terms(view)

    def rebalance(self, *, at_once: bool) -> None:
        """A balancer only places new connections, so busy ones are asked to come again."""
        for session in self.sessions if self.replicas > 1 else ():
            is_due = session.in_flight and trio.current_time() > session.began + REBALANCE_SECONDS
            if at_once or is_due:
                session.ask_to_redial("another replica may serve it better")

    async def drain(self) -> None:
        """Turn new queries away, and wait for those that have begun."""
        if self.replicas > 1 and self.sessions:
            # The port is closed. Queries on their way are answered, and the next go elsewhere.
            self.rebalance(at_once=True)
            await trio.sleep(HANDOVER_SECONDS)
        while True:
            for session in self.sessions:
                session.stopping = True
            if not any(session.in_flight for session in self.sessions):
                return
            await trio.sleep(0.02)

    def _end(self, session: Session) -> None:
        session.scope.cancel()
        if session in self.sessions:
            self.sessions.remove(session)

    def _warn(self, event: str, **fields: object) -> None:
        if self._log_allowance.take():
            self._unlogged += 1
        else:
            log.warning(event, **fields, suppressed=self._unlogged)
            self._unlogged = 0

    async def _admit_in_time(self, socket: TlsSocket, host: str) -> Session:
        if len(self._handshakes) >= self._max_handshakes:
            self.make_room()
        with trio.move_on_after(HANDSHAKE_SECONDS) as scope:
            self._handshakes[scope] = host
            try:
                return await self._admit(socket)
            finally:
                crowded_out = self._handshakes.pop(scope, None) is None
        if crowded_out:
            raise PeerError("silent client, dropped to make room for others")
        raise PeerError(f"silent client: timed out after {HANDSHAKE_SECONDS} s without a hello")

    async def _admit(self, socket: TlsSocket) -> Session:
        try:
            certificate = await socket.handshake(self._view().directory.own.contexts.server)
        except OSError as error:
            raise PeerError(explain_failure(error)) from None
        if (peer := self._view().directory.identify(certificate)) is None:
            raise PeerError("unknown certificate, on no card that we added")
        channel = Channel(socket)
        try:
            hello = (await channel.receive(lambda: HANDSHAKE_SECONDS)).message
            if not isinstance(hello, Hello):
                raise ProtocolError(f"expected a hello, not {hello!r}")
            session = Session(
                channel, peer.name, certificate, hello, self._view, self._answerer, self._observe
            )
            if objection := _objection(hello, self._view().ids.name):
                await channel.send_greeting(Goodbye(objection[:500]))
                raise PeerError(objection)
            await channel.send_greeting(Welcome(VERSION, self.replicas, session.told_terms))
        except PplpdError as error:
            raise PeerError(f"{peer.name}: {error}") from None
        return session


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
