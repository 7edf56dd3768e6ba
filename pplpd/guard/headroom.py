"""Knowing, without a look at the ledger, that a charge will fit."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from pplpd.config.policy import Policy
from pplpd.guard.budgets import Charge, Usage

_COMMIT_SECONDS = 60  # longer than any wait for the ledger


class Headroom:
    """Upper bounds on one peer's use: the most that the ledger has shown, plus what is in flight.

    They only decide whether the arithmetic may start beside the commit. The ledger alone decides
    whether an answer leaves.
    """

    def __init__(self) -> None:
        self.known = False
        self._most = Usage(0, 0, 0, 0)
        self._pairs_in_flight = self._probes_in_flight = 0

    def learn(self, usage: Usage) -> None:
        self._most = Usage(*map(max, self._most, usage))

    @contextmanager
    def renewing(self) -> Iterator[Self]:
        """Around a fresh look at the ledger. What receipts show meanwhile counts too."""
        self.known, self._most = False, Usage(0, 0, 0, 0)
        yield self
        self.known = True

    @contextmanager
    def claim(self, charge: Charge, policy: Policy) -> Iterator[bool]:
        """Count a charge as in flight, and say whether it is sure to fit."""
        self._pairs_in_flight += 1
        self._probes_in_flight += charge.probes
        pairs, left = self._pairs_in_flight, self._most.left(policy)
        needed = Usage(pairs, pairs, self._probes_in_flight, pairs)._asdict()
        try:
            yield (
                self.known
                and charge.x is not None  # checks of ids have a limit that is not followed here
                and time.time() + _COMMIT_SECONDS < policy.ends
                and all(room is None or needed[key] <= room for key, room in left.items())
            )
        finally:
            self._pairs_in_flight -= 1
            self._probes_in_flight -= charge.probes
