"""The client's end of the Unix socket: JSON-RPC calls in which no wait is silent or endless.

A request and its reply are one line each. So long lists are sent in parts, and read in pages.
"""

import json
import socket
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from numbers import Integral
from pathlib import Path
from time import monotonic, sleep
from typing import Any, TypeVar

import msgspec

from pplpd.api import rpc
from pplpd.api.progress import pending, warn
from pplpd.api.replies import RankingsPage
from pplpd.api.rpc import Call, NoSuchMethodError
from pplpd.api.waiting import Waiting, timed_out
from pplpd.model.errors import (
    DaemonDownError,
    InputError,
    NotAllowedError,
    PplpdError,
    StorageError,
    TimedOutError,
)
from pplpd.model.results import Job, Result
from pplpd.model.text import cause
from pplpd.model.unit import how_to_start

T = TypeVar("T")

_QUEUING = ("submit_more", "send_part", "forecast", "recommend", "predict", "evaluate", "retry")
# These calls are safe to repeat, even after a failure half way.
_READING = ("jobs", "wake", "results", "ranking", "rankings", "evaluation")
# A timeout is meant to end the wait for a job. So a call that queues or reads the job still gets
# this long, however little time is left.
_GRACE_SECONDS = dict.fromkeys(_QUEUING, 30) | dict.fromkeys(("submit", *_READING), 2)
# Progress shows a method's name, unless the user knows it by another.
_LABELS = {"predict": "recommend"}
_REPLY_SECONDS = 3600
_OUTAGE_RETRY_SECONDS = 0.25

_TICK_SECONDS = 0.5
_RECONNECT_SECONDS = 0.05
_READ_BYTES = 2**16

# Characters are counted as `ascii` spells them. A third of a line leaves room for JSON, which may
# take twice as many, and for the last item of a chunk, which passes the limit.
_CHARACTERS_PER_CALL = rpc.MAX_LINE // 3

_PROBE_SECONDS = 2  # between two probes, and for the answer to one
_PROBE = b"[]\n"  # Every release refuses an empty batch at once.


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

    def call(self, method: str, params: dict[str, Any], waiting: Waiting) -> Any:
        """Return a method's result, or raise its error.

        If `waiting` says so, repeat a call that reads a job until the daemon's database is back.
        """
        line, has_warned = _request_line(method, params), False
        with pending(_LABELS.get(method, method), waiting.progress_after) as on_wait:
            while True:
                try:
                    return self._call_once(method, line, waiting, on_wait)
                except StorageError as error:
                    if not (waiting.through_outages and method in _READING):
                        raise
                    job: Any = params.get("job")
                    if waiting.seconds_left <= 0:
                        raise timed_out(job, f"waiting for the database ({error})") from None
                    if not has_warned:
                        has_warned = True
                        warn(f"Job {job} is waiting for the daemon's database: {error}")
                sleep(_OUTAGE_RETRY_SECONDS)

    def _call_once(
        self, method: str, line: bytes, waiting: Waiting, on_wait: Callable[[], object]
    ) -> Any:
        allowed = max(waiting.seconds_left, _GRACE_SECONDS.get(method, 0))
        deadline = monotonic() + min(allowed, _REPLY_SECONDS)
        try:
            reply = json.loads(self._exchange(line, deadline, on_wait))
        except BaseException as error:
            self.close()  # The next call must not read this one's reply.
            if isinstance(error, OSError):
                raise self._explain(error, method, has_timeout=allowed <= _REPLY_SECONDS) from None
            raise
        if "error" in reply:
            raise rpc.decode_error(reply["error"])
        return reply["result"]

    def _exchange(self, line: bytes, deadline: float, on_wait: Callable[[], object]) -> bytes:
        """Send a line, and return the reply."""
        watch = FreezeWatch(self._path, deadline)

        def tick() -> None:
            on_wait()
            watch.check()

        if not (self._stream and self._stream.send(line, deadline, tick)):
            self.close()
            self._stream = Stream()
            self._stream.connect(self._path, deadline, tick)
            self._stream.send(line, deadline, tick)
        reply = self._stream.read_line(deadline, tick)
        if not reply.endswith(b"\n"):
            raise DaemonDownError("the daemon stopped before it answered; see its log")
        return reply

    def _explain(self, error: OSError, method: str, *, has_timeout: bool) -> PplpdError:
        """Word an error for the user. `has_timeout` is set if the caller chose a deadline."""
        if isinstance(error, TimeoutError) and has_timeout:
            message = f"timed out before the daemon had answered the call {method}"
            effect = "; it may yet queue the job, so see `pplpd jobs`" if method in _QUEUING else ""
            return TimedOutError(message + effect)
        if isinstance(error, PermissionError):
            return NotAllowedError(f"you may not use {self._path}; join its group")
        if isinstance(error, FileNotFoundError | ConnectionRefusedError):
            return DaemonDownError(
                f"no daemon answers at {self._path}: it is not running, or still starting. "
                f"{how_to_start(self._path)}"
            )
        return DaemonDownError(f"lost the daemon at {self._path}: {cause(error)}")


def _request_line(method: str, params: dict[str, Any]) -> bytes:
    request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    try:
        line = json.dumps(request, ensure_ascii=False, default=_for_json).encode() + b"\n"
    except UnicodeEncodeError:
        raise InputError("the request holds text that is not valid Unicode") from None
    if len(line) > rpc.MAX_LINE:
        raise LineTooLongError(f"the request is over the limit of {rpc.MAX_LINE:,} bytes")
    return line


def _for_json(value: object) -> object:
    """Convert the likes of numpy's integers and arrays into values that JSON can hold."""
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return list(value)
    raise InputError(f"a parameter has the type {type(value).__name__}, which JSON cannot hold")


class FreezeWatch:
    """Warns, once in a call, if the daemon seems to be frozen.

    It probes on a second connection, which a daemon that is only busy with our call still answers.
    """

    def __init__(self, path: Path, deadline: float) -> None:
        self._path, self._deadline = path, deadline
        self._due = monotonic() + _PROBE_SECONDS
        self._has_warned = False

    def check(self) -> None:
        """Probe the daemon if that is due. Call this now and then, until the reply comes."""
        if self._has_warned or not self._due < monotonic() < self._deadline - _PROBE_SECONDS:
            return
        if self._is_frozen():
            self._has_warned = True
            warn(
                f"The daemon at {self._path} does not respond; it may be suspended or overloaded, "
                "so check its process. Still waiting."
            )
        self._due = monotonic() + _PROBE_SECONDS

    def _is_frozen(self) -> bool:
        patience = monotonic() + _PROBE_SECONDS, lambda: None
        try:
            with closing(Stream()) as stream:
                stream.connect(self._path, *patience)
                stream.send(_PROBE, *patience)
                stream.read_line(*patience)
        except OSError as error:
            # A daemon that is stopping refuses the probe, but still finishes our call.
            return isinstance(error, TimeoutError)
        return False


class Stream:
    """A socket whose methods call `on_wait` now and then, and raise TimeoutError at a deadline."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_UNIX)

    def close(self) -> None:
        self._socket.close()

    def connect(self, path: Path, deadline: float, on_wait: Callable[[], object]) -> None:
        def attempt() -> None:
            try:
                self._socket.connect(address)
            except BlockingIOError:  # The daemon's backlog is full, and there is nothing to poll.
                sleep(_RECONNECT_SECONDS)
                raise TimeoutError from None

        with rpc.socket_address(path) as address:
            self._repeat(attempt, deadline, on_wait)

    def send(self, line: bytes, deadline: float, on_wait: Callable[[], object]) -> bool:
        """Send a line. Return False if the daemon has hung up, and so cannot have acted on it."""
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
        """Read the one line of a reply, or as much of it as comes before the stream ends."""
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
                    raise TimeoutError("timed out") from None
            on_wait()


def chunks(items: Iterable[T], most: int) -> Iterator[list[T]]:
    """Split ids or pairs into lists that fit a line, and have at most `most` items."""
    chunk, characters = [], 0
    for item in items:
        chunk.append(item)
        characters += len(ascii(item))
        if len(chunk) == most or characters > _CHARACTERS_PER_CALL:
            yield chunk
            chunk, characters = [], 0
    if chunk:
        yield chunk


def call_with_lists(
    call: Call, method: str, lists: Mapping[str, list[str] | None], params: Mapping[str, object]
) -> Any:
    """Call a method whose `lists` of ids may be long.

    Send them ahead with `send_part` only if they do not fit the line, since old daemons lack it.
    """
    try:
        return call(method, **lists, **params)
    except LineTooLongError as too_long:
        given = {name: ids for name, ids in lists.items() if ids is not None}
        parts = [{name: ids} for name in given for ids in chunks(given[name], rpc.MAX_CANDIDATES)]
        try:
            for number, part in enumerate(parts):
                call("send_part", part=number, **part)
        except NoSuchMethodError:
            raise InputError(f"{too_long}; send fewer ids, or upgrade the daemon") from None
    return call(method, **{name: [] for name in given}, parts=len(parts), **params)


def pages(call: Call, method: str, **params: object) -> Iterator[dict[str, Any]]:
    """Yield each page of `results`, `rankings` or `audit`, as the daemon sent it."""
    cursor, position = "after" if method == "audit" else "start", 0
    while position is not None:
        page = call(method, **params, **{cursor: position})
        yield page
        position = page["next"]


def ranked_results(call: Call, job: Job, missing: list[str]) -> Iterator[Result]:
    """Yield a recommendation's ranking, and add to `missing` each node that lacks some answer."""
    if not job.nodes:
        yield from msgspec.convert(call("ranking", job=job.job), list[Result])
        return
    for reply in pages(call, "rankings", job=job.job):
        page = msgspec.convert(reply, RankingsPage)
        yield from page.results
        missing += page.missing
