"""The notify protocol of systemd. Nothing is sent unless NOTIFY_SOCKET is set."""

import os
import socket
import time

import trio

from pplpd.model.rate import Wakeup
from pplpd.model.text import printable

# systemd ignores the whole of a message that is over 4 KiB.
_LONGEST_STATUS = 500
_RETRY_SECONDS = 0.05


class Notifier:
    """Tells systemd how the daemon is, and feeds its watchdog."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        # The socket is opened once, so that the watchdog is fed even if descriptors run out.
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        # The latest unsent message of each kind, oldest first.
        self._unsent: dict[str, bytes] = {}
        self._queue_was_full = Wakeup()

    def close(self) -> None:
        self._socket.close()

    def ready(self, status: str) -> None:
        self._send("READY=1", f"STATUS={printable(status)[:_LONGEST_STATUS]}")

    def loading(self, rows: int) -> None:
        """Report progress in loading, and ask for more time to start."""
        self._send(f"STATUS=Loading the graph: {rows:,} rows", "EXTEND_TIMEOUT_USEC=120000000")

    def reloading(self) -> None:
        self._send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1", "STATUS=Finishing the queries in flight")

    async def feed_watchdog(self) -> None:
        """Feed the watchdog from the event loop itself, so that systemd notices a stuck loop."""
        interval, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        if interval.isdecimal() and int(interval) and os.environ.get("WATCHDOG_PID", pid) == pid:
            while True:
                self._send("WATCHDOG=1")
                await trio.sleep(int(interval) / 3e6)

    async def resend_forever(self) -> None:
        """Send again what did not fit systemd's queue, since a lost READY would fail the start."""
        while True:
            await self._queue_was_full.wait()
            await trio.sleep(_RETRY_SECONDS)
            self._flush()

    def _send(self, *lines: str) -> None:
        if self._address:
            kind = lines[0].partition("=")[0]
            self._unsent.pop(kind, None)
            self._unsent[kind] = "\n".join(lines).encode()
            self._flush()

    def _flush(self) -> None:
        for kind, message in list(self._unsent.items()):
            try:
                self._socket.sendto(message, self._address)
            except BlockingIOError:
                self._queue_was_full.set()
                return
            except OSError:
                pass  # Nobody listens at that address.
            del self._unsent[kind]
