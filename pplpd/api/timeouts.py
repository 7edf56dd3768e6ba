"""The time that a caller allows for waiting. It covers every wait inside the call."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from numbers import Real
from time import monotonic

from pplpd.model.errors import InputError

_deadline = ContextVar("deadline", default=math.inf)


def deadline_after(timeout: float | None) -> float:
    """On the monotonic clock. An enclosing limit still holds."""
    if timeout is None:
        return _deadline.get()
    if not isinstance(timeout, Real) or not float(timeout) >= 0:
        raise InputError("give the timeout as a number of seconds, from 0 up")
    return min(_deadline.get(), monotonic() + float(timeout))


@contextmanager
def until(deadline: float) -> Iterator[None]:
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def time_limit(timeout: float | None) -> AbstractContextManager[None]:
    return until(deadline_after(timeout))


def seconds_left() -> float:
    return _deadline.get() - monotonic()
