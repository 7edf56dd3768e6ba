"""Waiting: for a rate limit, for a retry, or for a wake-up."""

import math

import trio


class TokenBucket:
    """Allows so many events a second, and a burst of them after a pause."""

    def __init__(self, per_second: float, burst: float) -> None:
        self.per_second = per_second
        self._burst = self.tokens = burst
        self.updated = -math.inf

    def take(self, now: float | None = None) -> float:
        """Take a token and return 0, or take none and return the seconds until there is one.

        The time is trio's, unless it is given.
        """
        now = trio.current_time() if now is None else now
        self.tokens = min(self._burst, self.tokens + max(0, now - self.updated) * self.per_second)
        self.updated = now
        if self.tokens < 1 - 1e-9:
            return (1 - self.tokens) / self.per_second
        self.tokens -= 1
        return 0.0

    def take_up_to(self, count: int, now: float | None = None) -> tuple[int, float]:
        """Take at most `count` tokens. Return how many, and the wait if there was none."""
        if wait := self.take(now):
            return 0, wait
        more = min(count - 1, max(0, int(self.tokens)))
        self.tokens -= more
        return 1 + more, 0.0

    async def wait(self) -> None:
        """Take a token as soon as there is one."""
        while seconds := self.take():  # noqa: ASYNC110 (a rate, no event)
            await trio.sleep(seconds)


class Backoff:
    """Gives waits that double from `first` to `longest` seconds."""

    def __init__(self, first: float, longest: float = math.inf) -> None:
        self._first = self._next = first
        self._longest = longest

    def next_wait(self) -> float:
        wait, self._next = self._next, min(2 * self._next, self._longest)
        return wait

    def reset(self) -> None:
        self._next = self._first


class Wakeup:
    """An event that can be used again. If it is set while nobody waits, it ends the next wait."""

    def __init__(self) -> None:
        self._event = trio.Event()

    def set(self) -> None:
        self._event.set()

    def clear(self) -> None:
        """Forget an earlier `set`. The tasks that it has woken stay awake."""
        if self._event.is_set():
            self._event = trio.Event()

    async def wait(self) -> None:
        await (event := self._event).wait()
        if event is self._event:
            self.clear()
