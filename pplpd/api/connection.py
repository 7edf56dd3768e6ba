"""JSON-RPC over the Unix socket, from the caller's side."""

import json
from collections.abc import Callable, Iterable
from numbers import Integral
from pathlib import Path
from time import monotonic
from typing import Any

from pplpd.api import rpc
from pplpd.api.outages import FreezeWatch
from pplpd.api.stream import Stream
from pplpd.api.timeouts import seconds_left
from pplpd.model.errors import (
    DaemonDownError,
    InputError,
    NotAllowedError,
    PplpdError,
    TimedOutError,
)
from pplpd.model.text import cause
from pplpd.model.unit import how_to_start

_REPLY_SECONDS = 3600
# A timeout ends the wait for a job. It leaves each call this long to queue the job, or to read it.
_QUEUING = ("submit_more", "send_part", "forecast", "recommend", "predict", "evaluate", "retry")
_READING = ("submit", "jobs", "wake", "results", "ranking", "rankings", "evaluation")
_GRACE_SECONDS = dict.fromkeys(_QUEUING, 30) | dict.fromkeys(_READING, 2)


class LineTooLongError(InputError):
    """The request does not fit a line, and was not sent."""


class SocketConnection:
    """A connection that opens at the first call, and again after the daemon has hung up."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stream: Stream | None = None

    def close(self) -> None:
        if self._stream:
            self._stream.close()
            self._stream = None

    def call(self, method: str, params: dict[str, object], on_wait: Callable[[], object]) -> Any:
        """`on_wait` is called now and then, for as long as the reply is outstanding."""
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        try:
            line = json.dumps(request, ensure_ascii=False, default=_plain).encode() + b"\n"
        except UnicodeEncodeError:
            raise InputError("the request holds text that is not valid Unicode") from None
        if len(line) > rpc.MAX_LINE:
            raise LineTooLongError(f"the request is over the limit of {rpc.MAX_LINE:,} bytes")
        allowed = max(seconds_left(), _GRACE_SECONDS.get(method, 0))
        try:
            received = self._exchange(line, monotonic() + min(allowed, _REPLY_SECONDS), on_wait)
            if received is None:
                raise self._silence(method, timed_out=allowed <= _REPLY_SECONDS)
            reply = json.loads(received)
        except BaseException:
            self.close()  # or the next call would read this one's reply
            raise
        if "error" in reply:
            raise rpc.decode_error(reply["error"])
        return reply["result"]

    def _silence(self, method: str, *, timed_out: bool) -> PplpdError:
        if not timed_out:
            return DaemonDownError(f"lost the daemon at {self._path}: timed out")
        effect = "; it may yet queue the job, so see `pplpd jobs`" if method in _QUEUING else ""
        return TimedOutError(f"timed out before the daemon had answered the call {method}{effect}")

    def _exchange(
        self, line: bytes, deadline: float, on_wait: Callable[[], object]
    ) -> bytes | None:
        """None if the deadline passes."""
        watch = FreezeWatch(self._path, deadline)

        def tick() -> None:
            on_wait()
            watch.check()

        try:
            if not (self._stream and self._stream.send(line, deadline, tick)):
                self.close()
                self._stream = Stream()
                self._stream.connect(self._path, deadline, tick)
                self._stream.send(line, deadline, tick)
            reply = self._stream.read_line(deadline, tick)
        except TimeoutError:
            return None
        except PermissionError:
            raise NotAllowedError(f"you may not use {self._path}; join its group") from None
        except (FileNotFoundError, ConnectionRefusedError):
            raise DaemonDownError(
                f"no daemon answers at {self._path}: it is not running, or still starting. "
                f"{how_to_start(self._path)}"
            ) from None
        except OSError as error:
            raise DaemonDownError(f"lost the daemon at {self._path}: {cause(error)}") from None
        if not reply.endswith(b"\n"):
            raise DaemonDownError("the daemon stopped before it answered; see its log")
        return reply


def _plain(value: object) -> object:
    """What JSON can hold, for numpy's integers and arrays."""
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return list(value)
    raise InputError(f"a parameter has the type {type(value).__name__}, which JSON cannot hold")
