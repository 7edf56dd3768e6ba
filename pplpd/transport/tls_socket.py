"""A non-blocking TLS socket under trio.

Unlike `trio.SSLStream` it can write without yielding, which spares each query several turns of
the event loop. With trio's, an `x25519` query about nodes of ten neighbours takes 5.5% longer.
"""

import socket
import ssl
from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack

import trio

from pplpd.identity.certificates import tls_reason
from pplpd.identity.trust_store import Peer

_EXPIRED = 10
_NOT_YET_VALID = 9

# TLS may have to write before it can read, and the other way round.
_Wait = Callable[[ssl.SSLSocket], Awaitable[None]]
_WAITS: dict[type[OSError], _Wait] = {
    ssl.SSLWantReadError: trio.lowlevel.wait_readable,
    ssl.SSLWantWriteError: trio.lowlevel.wait_writable,
}
_NOT_YET = tuple(_WAITS)


class TlsSocket:
    """Every method raises OSError, of which SSLError is a kind, when the connection fails."""

    def __init__(self, transport: trio.SocketStream) -> None:
        self._plain = socket.socket(fileno=transport.socket.detach())
        self._plain.setblocking(False)
        self._socket: ssl.SSLSocket
        self._cleanup = ExitStack()
        self._cleanup.enter_context(self._plain)
        self._before_sending: _Wait = trio.lowlevel.wait_writable
        self._waiting: dict[_Wait, trio.Event] = {}

    def close(self) -> None:
        self._cleanup.close()

    async def handshake(self, context: ssl.SSLContext) -> bytes:
        """Call this first. Returns the peer's certificate."""
        is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._socket = self._cleanup.enter_context(
            context.wrap_socket(self._plain, is_server, do_handshake_on_connect=False)
        )
        self._cleanup.callback(trio.lowlevel.notify_closing, self._socket)
        while True:
            try:
                self._socket.do_handshake()
            except _NOT_YET as wanted:
                await self._wait(_WAITS[type(wanted)])
            else:
                return self._socket.getpeercert(binary_form=True) or b""

    async def receive(self, most: int) -> bytes:
        await trio.lowlevel.checkpoint_if_cancelled()
        waited = False
        while True:
            try:
                data = self._socket.recv(most)
            except _NOT_YET as wanted:
                await self._wait(_WAITS[type(wanted)])
                waited = True
            else:
                if not waited:  # a fast sender must not keep other tasks from their turn
                    await trio.lowlevel.cancel_shielded_checkpoint()
                return data

    def send_now(self, data: memoryview) -> memoryview:
        """Write what fits, and return the rest, which must be what is written next."""
        try:
            while data:
                data = data[self._socket.send(data) :]
        except _NOT_YET as wanted:
            self._before_sending = _WAITS[type(wanted)]
        else:
            self._before_sending = trio.lowlevel.wait_writable
        return data

    async def send_all(self, data: memoryview) -> None:
        while data:
            await self._wait(self._before_sending)
            data = self.send_now(data)

    async def _wait(self, wait: _Wait) -> None:
        """trio lets one task wait for each event, so a second waits for the first."""
        if wait in self._waiting:
            await self._waiting[wait].wait()
            return
        self._waiting[wait] = trio.Event()
        try:
            await wait(self._socket)
        finally:
            self._waiting.pop(wait).set()


def explain_failure(error: OSError, peers: Iterable[Peer]) -> str:
    """Why a handshake failed, with one of these peers or with a stranger."""
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code == _EXPIRED:
            return _what_expired(peers)
        if error.verify_code == _NOT_YET_VALID:
            return "its certificate, or its authority's, is not valid yet; check both clocks"
        return f"unknown certificate, on no card that we added ({error.verify_message})"
    known = {
        "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it sent no certificate",
        "WRONG_VERSION_NUMBER": "it sent plain text, not TLS",
        "HTTP_REQUEST": "it sent plain text (HTTP), not TLS",
        "UNSUPPORTED_PROTOCOL": "it does not offer TLS 1.3",
    }
    if isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError | ConnectionError):
        return "it closed the connection during the TLS handshake"
    return known.get(getattr(error, "reason", ""), f"TLS failed: {tls_reason(error)}")


def _what_expired(peers: Iterable[Peer]) -> str:
    """Python shows nothing of a chain that has failed, so this goes by the dates of our pins."""
    expired = [
        f"that of {peer.name}, which {peer.latest_pin.expiry_warning()}"
        for peer in peers
        if peer.latest_pin.has_expired
    ]
    if expired:
        return (
            f"it sent an expired certificate, probably {', or '.join(expired)}; it must renew it "
            "and send a new card"
        )
    return (
        "it sent an expired certificate, probably an authority's, since its card is still valid; "
        '"pplpd check" tells its holder which'
    )
