"""Saying that the daemon is frozen or its database away, and waiting for them."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from pathlib import Path
from time import monotonic, sleep
from typing import Any

from pplpd.api.progress import warn
from pplpd.api.stream import Stream
from pplpd.api.timeouts import seconds_left
from pplpd.model.errors import StorageError, TimedOutError

_PROBE_SECONDS = 2  # between two probes, and for the answer to one
_PROBE = b"[]\n"  # every release refuses an empty batch at once
_RETRY_SECONDS = 0.25
# These are safe to repeat, even if the failure came half way.
_ABOUT_A_JOB = ("jobs", "wake", "results", "ranking", "rankings", "evaluation")

_outlasting = ContextVar("outlasting", default=False)


class FreezeWatch:
    """For one call. A slow call leaves the daemon free to answer a second connection."""

    def __init__(self, path: Path, deadline: float) -> None:
        self._path, self._deadline = path, deadline
        self._due = monotonic() + _PROBE_SECONDS
        self._has_warned = False

    def check(self) -> None:
        """Call this now and then, while the reply is outstanding."""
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
        except OSError as error:  # a daemon that is stopping refuses, but will end its calls
            return isinstance(error, TimeoutError)
        return False


@contextmanager
def outlasting_database(waits: bool = True) -> Iterator[None]:
    """Whoever `waits` for a job also waits for the database, both for its state and its results."""
    token = _outlasting.set(waits or _outlasting.get())
    try:
        yield
    finally:
        _outlasting.reset(token)


def call_through_outage(call: Callable[[], Any], method: str, job: Any) -> Any:
    """Under `outlasting_database`, repeat a call about a job until the caller's timeout."""
    has_warned = False
    while True:
        try:
            return call()
        except StorageError as error:
            if not (_outlasting.get() and method in _ABOUT_A_JOB):
                raise
            if seconds_left() <= 0:
                raise TimedOutError(f"timed out, and job {job} goes on: {error}", job) from None
            if not has_warned:
                has_warned = True
                warn(f"Job {job} is waiting for the daemon's database: {error}")
        sleep(_RETRY_SECONDS)
