"""Errors worded for the user. Each names its cause and, where there is one, the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar


class PplpdError(Exception):
    """Something could not be done: the daemon is down, a peer is out of reach, a disk is full."""

    exit_status: ClassVar[int] = 1


class InputError(PplpdError):
    """The usage, configuration or input is wrong. Trying again unchanged will not help."""

    exit_status = 2


class BadPairError(InputError):
    """One of many pairs or candidates is unusable. `index` counts from 0."""

    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = index


class ProtectedError(InputError):
    """A pair names a protected id, and `protect_queries` keeps it from being sent."""

    limit = "protect_queries"


class PeerError(PplpdError):
    """The peer or the network is at fault."""


class UnreachableError(PeerError):
    """The peer cannot be asked at present, about any pair."""


class ProtocolError(PeerError):
    """The peer sent something that the protocol forbids. The connection ends."""


class PolicyError(PplpdError):
    """The peer's policy refuses the query."""

    exit_status = 3


class StorageError(PplpdError):
    """A database cannot be read or written."""


class UncertainCommitError(StorageError):
    """A write reported a failure, but the database may still have committed it."""


class DaemonDownError(PplpdError):
    """Nothing answers on the Unix socket."""


class TimedOutError(PplpdError, TimeoutError):
    """The caller's timeout has passed. If `job` is set, that job keeps running."""

    exit_status = 4

    def __init__(self, message: str, job: int | None = None) -> None:
        super().__init__(message)
        self.job = job


class NotAllowedError(PplpdError):
    """The call is reserved for root and the daemon's own user."""


def may_have_been_queued(job: int, why: Exception) -> str:
    return f"job {job} may have been queued, so look at `pplpd jobs` before you repeat it: {why}"


@contextmanager
def ungrouped() -> Iterator[None]:
    """Unwrap a nursery's exception group, and raise the first `PplpdError` in it.

    A group that also holds another `Exception` is raised whole, so that no bug is hidden.
    """
    try:
        yield
    except BaseExceptionGroup as group:
        ours, others = group.split(PplpdError)
        if ours is None or (others and others.subgroup(Exception)):
            raise
        first: BaseException = ours
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        raise first from None
