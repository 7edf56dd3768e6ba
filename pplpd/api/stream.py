"""A connection to the Unix socket, on which no wait is silent or endless."""

import socket
from collections.abc import Callable
from pathlib import Path
from time import monotonic, sleep
from typing import TypeVar

from pplpd.api import rpc

T = TypeVar("T")

_TICK_SECONDS = 0.5
_RECONNECT_SECONDS = 0.05
_READ_BYTES = 2**16


class Stream:
    """Each method raises TimeoutError at its deadline, and calls `on_wait` now and then before."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_UNIX)

    def close(self) -> None:
        self._socket.close()

    def connect(self, path: Path, deadline: float, on_wait: Callable[[], object]) -> None:
        def attempt() -> None:
            try:
                self._socket.connect(address)
            except BlockingIOError:  # the daemon's backlog is full, and there is nothing to poll
                sleep(_RECONNECT_SECONDS)
                raise TimeoutError from None

        with rpc.socket_address(path) as address:
            self._repeat(attempt, deadline, on_wait)

    def send(self, line: bytes, deadline: float, on_wait: Callable[[], object]) -> bool:
        """False if the daemon has closed its end, so that it cannot have acted on the line."""
        rest = memoryview(line)

        def attempt() -> int:
            return self._socket.send(rest, socket.MSG_NOSIGNAL)

        try:
            while rest:
                rest = rest[self._repeat(attempt, deadline, on_wait) :]
        except (BrokenPipeError, ConnectionResetError):
            return False
        return True

    def read_line(self, deadline: float, on_wait: Callable[[], object]) -> bytes:
        """Or what there is, at the end of the stream. A request has only one line of reply."""
        line = bytearray()
        while not line.endswith(b"\n") and (
            data := self._repeat(lambda: self._socket.recv(_READ_BYTES), deadline, on_wait)
        ):
            line += data
        return bytes(line)

    def _repeat(self, step: Callable[[], T], deadline: float, on_wait: Callable[[], object]) -> T:
        while True:
            self._socket.settimeout(min(max(0, deadline - monotonic()), _TICK_SECONDS))
            try:
                return step()
            except (TimeoutError, BlockingIOError):
                if monotonic() >= deadline:
                    raise TimeoutError from None
            on_wait()
