"""The Python client of the Unix socket."""

import json
import os
import socket
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from time import monotonic, sleep
from typing import Any, Self

import msgspec

from pplpd import rpc
from pplpd.config.daemon import config_path, socket_path
from pplpd.config.unit import how_to_start
from pplpd.errors import BadPairError, DaemonDownError, InputError, NotAllowedError, PplpdError
from pplpd.results import Job, Plan, Result
from pplpd.text import cause

_REPLY_SECONDS = 3600
_RESTART_SECONDS = 30
_POLL_SECONDS = 0.1
_PAIRS_PER_CALL = 2000


class Client:
    """A blocking connection to a daemon, for one thread at a time.

    Give the socket's path, or a configuration; with neither, the configuration is found as on
    the command line. Wrong input raises InputError, and any other failure PplpdError.
    """

    def __init__(
        self,
        socket: str | os.PathLike[str] | None = None,
        *,
        config: str | os.PathLike[str] | None = None,
    ) -> None:
        self._path = Path(socket) if socket else socket_path(config_path(config))
        self._connection: _Connection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def query(
        self, peer: str, x: str, y: str, *, mode: str | None = None, scores: Sequence[str] = ()
    ) -> Result:
        """A refusal, or a peer out of reach, is a result too: see its `status`."""
        return msgspec.convert(
            self.call("query", peer=peer, x=x, y=y, mode=mode, scores=scores), Result
        )

    def submit(
        self,
        peer: str,
        pairs: Iterable[tuple[str, str]],
        *,
        mode: str | None = None,
        scores: Sequence[str] = (),
        cover: bool = False,
    ) -> Job:
        """Queue all the pairs or none. The job is on disk when this returns."""
        job = self.call("submit", peer=peer, mode=mode, scores=scores, cover=cover, more=True)[
            "job"
        ]
        try:
            for chunk in _chunks(pairs):
                self.call("submit_more", job=job, pairs=chunk, more=True)
            self.call("submit_more", job=job)
        except BaseException:
            self.close()  # the daemon drops an unfinished upload with its connection
            raise
        return self.job(job)

    def job(self, job: int) -> Job:
        return msgspec.convert(self.call("jobs", job=job), Job)

    def jobs(self) -> list[Job]:
        return msgspec.convert(self.call("jobs"), list[Job])

    def watch(self, job: int) -> Iterator[Job]:
        """The job's state, again and again until it ends. Outlasts a restart of the daemon."""
        state, last_seen = self.job(job), monotonic()
        yield state
        while state.state not in ("done", "cancelled"):
            sleep(_POLL_SECONDS)
            try:
                state, last_seen = self.job(job), monotonic()
            except DaemonDownError:
                if monotonic() > last_seen + _RESTART_SECONDS:
                    raise
            yield state

    def results(self, job: int, *, wait: bool = False) -> Iterator[Result]:
        """The results so far, in the order submitted; with `wait`, all of them."""
        if wait:
            for _ in self.watch(job):
                pass
        start = 0
        while start is not None:
            page = self.call("results", job=job, start=start)
            yield from msgspec.convert(page["results"], list[Result])
            start = page["next"]

    def cancel(self, job: int) -> Job:
        return msgspec.convert(self.call("cancel", job=job), Job)

    def forget(self, job: int) -> None:
        """Delete a finished or cancelled job, with its results."""
        self.call("forget", job=job)

    def recommend(
        self,
        peer: str,
        x: str,
        *,
        top: int = 10,
        candidates: Iterable[str] | None = None,
        shortlist: int | None = None,
        decoys: int = 0,
        mode: str | None = None,
        scores: Sequence[str] = (),
        dry_run: bool = False,
    ) -> Plan:
        """Start a job that scores candidates for x. `ranking(plan.job)` gives the best."""
        plan = self.call(
            "recommend",
            peer=peer,
            x=x,
            top=top,
            candidates=None if candidates is None else list(candidates),
            shortlist=shortlist,
            decoys=decoys,
            mode=mode,
            scores=scores,
            dry_run=dry_run,
        )
        return msgspec.convert(plan, Plan)

    def ranking(self, job: int) -> list[Result]:
        """Wait for a job that `recommend` started, and return its results, best first."""
        for _ in self.watch(job):
            pass
        return msgspec.convert(self.call("ranking", job=job), list[Result])

    def call(self, method: str, /, **params: object) -> Any:
        """Any method of the socket, such as `status`, `budget` or `reload`."""
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        try:
            line = json.dumps(request, ensure_ascii=False).encode() + b"\n"
        except UnicodeEncodeError:
            raise InputError("the request holds text that is not valid Unicode") from None
        if len(line) > rpc.MAX_LINE:
            raise InputError(f"the request is over the limit of {rpc.MAX_LINE:,} bytes")
        try:
            reply = json.loads(self._exchange(line))
        except BaseException:
            self.close()  # or the next call would read this one's reply
            raise
        if "error" in reply:
            raise _as_exception(reply["error"])
        return reply["result"]

    def _exchange(self, line: bytes) -> bytes:
        try:
            if not (self._connection and self._connection.send(line)):
                self.close()
                self._connection = _Connection(self._path)
                self._connection.send(line)
            reply = self._connection.read_line()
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


class _Connection:
    def __init__(self, path: Path) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._reader = self._socket.makefile("rb")
        try:
            with rpc.socket_address(path) as address:
                self._socket.connect(address)
        except OSError:
            self.close()
            raise
        self._socket.settimeout(_REPLY_SECONDS)

    def send(self, line: bytes) -> bool:
        """False if the daemon has closed its end, so that it cannot have acted on the line."""
        try:
            self._socket.sendall(line, socket.MSG_NOSIGNAL)
        except BrokenPipeError:
            return False
        return True

    def read_line(self) -> bytes:
        return self._reader.readline()

    def close(self) -> None:
        self._reader.close()
        self._socket.close()


def _chunks(pairs: Iterable[tuple[str, str]]) -> Iterator[list[tuple[str, str]]]:
    chunk, characters = [], 0
    for pair in pairs:
        chunk.append(pair)
        characters += len(str(pair))
        if len(chunk) == _PAIRS_PER_CALL or characters > rpc.MAX_LINE // 16:
            yield chunk
            chunk, characters = [], 0
    if chunk:
        yield chunk


def _as_exception(error: dict[str, Any]) -> PplpdError:
    if "index" in error.get("data", ()):
        return BadPairError(error["message"], error["data"]["index"])
    kinds = {rpc.INVALID_PARAMS: InputError, rpc.NOT_ALLOWED: NotAllowedError}
    return kinds.get(error["code"], PplpdError)(error["message"])
