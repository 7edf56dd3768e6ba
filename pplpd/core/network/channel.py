"""One TLS connection: its handshake, and then messages in both directions at once."""

import ssl
from collections import deque
from collections.abc import Callable, Iterable

import trio

from pplpd.core.network.certificates import tls_reason
from pplpd.core.network.trust_store import Peer
from pplpd.core.protocol.framing import MAX_FRAME, Decoder, Received, encode
from pplpd.core.protocol.messages import Message
from pplpd.model.errors import PeerError, ProtocolError
from pplpd.model.rate import Wakeup
from pplpd.model.text import cause

STALL_SECONDS = 20
_FRAMES_PER_WRITE = 8
_EXPIRED = 10
_NOT_YET_VALID = 9
_CLOSED = ssl.SSLEOFError, ssl.SSLSyscallError, ssl.SSLZeroReturnError, ConnectionError


class ClosedError(PeerError):
    """The peer hung up between two messages."""


class SilenceError(PeerError):
    """Nothing arrived for as long as we would wait."""


async def handshake(
    transport: trio.SocketStream, context: ssl.SSLContext, peers: Iterable[Peer]
) -> "Channel":
    """Shake hands. The caller must still check the other side's certificate against a peer's pins.

    `peers` are those who may be at the other end, and serve only to explain a failure.
    """
    is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
    stream = trio.SSLStream(transport, context, server_side=is_server)
    try:
        await stream.do_handshake()
    except trio.BrokenResourceError as error:
        raise PeerError(_explain_failure(error.__cause__ or error, peers)) from None
    return Channel(stream, stream.getpeercert(binary_form=True) or b"")


def _explain_failure(error: BaseException, peers: Iterable[Peer]) -> str:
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
    if isinstance(error, _CLOSED):
        return "it closed the connection during the TLS handshake"
    return known.get(getattr(error, "reason", ""), f"TLS failed: {tls_reason(error)}")


def _what_expired(peers: Iterable[Peer]) -> str:
    """Guess from our pins which certificate has expired, as Python hides a failed chain."""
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


class Channel:
    """Sends and receives messages. One task does all the writing, so that no frame is torn."""

    def __init__(self, stream: trio.abc.Stream, certificate: bytes) -> None:
        self.certificate = certificate  # of the other side
        self._stream = stream
        self._decoder = Decoder()
        self._short: list[tuple[bytes, trio.Event]] = []
        self._long: deque[tuple[deque[bytes], trio.Event]] = deque()
        self._posted = Wakeup()
        self._waiting = trio.CancelScope()

    @property
    def in_message(self) -> bool:
        return self._decoder.in_message

    def post(self, number: int, message: Message) -> trio.Event:
        """Queue a message, and return an event for when it has been written."""
        frames, written = encode(number, message), trio.Event()
        if len(frames) == 1:
            self._short.append((frames[0], written))
        else:
            self._long.append((deque(frames), written))
        self._posted.set()
        return written

    async def send(self, number: int, message: Message) -> None:
        await self.post(number, message).wait()

    async def send_greeting(self, message: Message) -> None:
        """Write a message at once. That is safe only before `write_posted` starts."""
        await self._write(b"".join(encode(0, message)))

    async def write_posted(self) -> None:
        """Write the queued messages for ever. Short ones may pass between a long one's frames."""
        while True:
            await self._posted.wait()
            short, self._short = self._short, []
            for start in range(0, len(short), _FRAMES_PER_WRITE):
                messages, events = zip(*short[start : start + _FRAMES_PER_WRITE], strict=True)
                await self._write(b"".join(messages))
                for written in events:
                    written.set()
            if self._long:
                frames, written = self._long[0]
                await self._write(frames.popleft())
                if not frames:
                    self._long.popleft()
                    written.set()
            if self._long:
                self._posted.set()

    async def receive(self, longest_silence: Callable[[], float]) -> Received:
        """Wait for the next message. Before each read, `longest_silence` gives the timeout."""
        while (received := self._decoder.next_message()) is None:
            with trio.move_on_after(longest_silence()) as self._waiting:
                try:
                    data = await self._stream.receive_some(MAX_FRAME)
                except trio.BrokenResourceError:
                    data = b""
            if self._waiting.cancelled_caught:
                raise SilenceError("it has gone silent" + " in mid-frame" * self.in_message)
            if not data:
                if self.in_message:
                    raise ProtocolError("truncated frame: the connection ended inside a message")
                raise ClosedError("it closed the connection")
            self._decoder.feed(data)
        return received

    def shorten_wait(self, seconds: float) -> None:
        """Make a `receive` that is already waiting time out within `seconds`."""
        self._waiting.deadline = min(self._waiting.deadline, trio.current_time() + seconds)

    async def _write(self, data: bytes) -> None:
        try:
            with trio.fail_after(STALL_SECONDS):
                await self._stream.send_all(data)
        except trio.TooSlowError:
            raise PeerError(f"it has not read what we send for {STALL_SECONDS} s") from None
        except (trio.BrokenResourceError, trio.ClosedResourceError) as error:
            raise ClosedError(f"the connection broke: {cause(error.__cause__ or error)}") from None
