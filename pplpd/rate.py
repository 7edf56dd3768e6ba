"""A token bucket."""

import math

import trio


class TokenBucket:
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
