"""Messages over one TLS stream, in both directions at once."""

from collections import deque
from collections.abc import Callable

import trio

from pplpd.core.protocol.framing import MAX_FRAME, Decoder, Received, encode
from pplpd.core.protocol.messages import Message
from pplpd.model.errors import PeerError, ProtocolError
from pplpd.model.text import cause

STALL_SECONDS = 20


class ClosedError(PeerError):
    """The peer hung up between two messages."""


class SilenceError(PeerError):
    """Nothing arrived for as long as we would wait."""


class Channel:
    """Sends and receives messages. One task does all the writing, so that no frame is torn."""

    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream = stream
        self._decoder = Decoder()
        self._short: deque[tuple[bytes, trio.Event]] = deque()
        self._long: deque[tuple[deque[bytes], trio.Event]] = deque()
        self._posted = trio.Event()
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
        """Only for use before `write_posted` runs."""
        await self._write(b"".join(encode(0, message)))

    async def write_posted(self) -> None:
        """Short messages slip in between the parts of a long one."""
        while True:
            await self._posted.wait()
            for _ in range(len(self._short)):
                frame, written = self._short.popleft()
                await self._write(frame)
                written.set()
            if self._long:
                frames, written = self._long[0]
                await self._write(frames.popleft())
                if not frames:
                    self._long.popleft()
                    written.set()
            if not (self._short or self._long):
                self._posted = trio.Event()

    async def receive(self, longest_silence: Callable[[], float]) -> Received:
        """The next message. `longest_silence` gives the seconds to wait, before each read."""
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
        self._waiting.deadline = min(self._waiting.deadline, trio.current_time() + seconds)

    async def _write(self, data: bytes) -> None:
        try:
            with trio.fail_after(STALL_SECONDS):
                await self._stream.send_all(data)
        except trio.TooSlowError:
            raise PeerError(f"it has not read what we send for {STALL_SECONDS} s") from None
        except trio.BrokenResourceError as error:
            raise ClosedError(f"the connection broke: {cause(error.__cause__ or error)}") from None
