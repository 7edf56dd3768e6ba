"""What `paths` proves. It counts the links from a neighbour of x to a neighbour of y.

The paths that are known may leave no room for another, which rules links out. Once all neighbours
of x and y are known, the number may also be out of reach without a link, which proves that link
though neither of its ends was named.
"""

import numpy as np

from attacks.guessing import LINK, NO_LINK, OPEN, Guesses, Pair
from pplpd.core.protocol.scores import SHOWN_BITS


class Paths:
    """Keeps every number, since links that are found later may make it telling."""

    def __init__(self, guesses: Guesses) -> None:
        self._guesses = guesses
        self.shown: dict[Pair, int] = {}  # of pairs that are not linked
        self.degrees: dict[int, int] = {}  # exact ones

    def deduce(self) -> None:
        """Until nothing more follows."""
        while sum(self._settle(pair, shown) for pair, shown in self.shown.items()):
            pass

    def _settle(self, pair: Pair, shown: int) -> int:
        """The number of paths that this proves or rules out."""
        near_x, near_y = map(self._guesses.neighbours, pair)
        states = self._guesses.states(near_x, near_y)
        # A link between two common neighbours makes a path in each direction.
        weights = 1 + np.outer(np.isin(near_x, near_y), np.isin(near_y, near_x))
        known, unknown = np.count_nonzero(states == LINK), states == OPEN
        most = shown + (1 << max(0, shown.bit_length() - SHOWN_BITS)) - 1
        verdicts = {NO_LINK: unknown & (known + weights > most)}
        if [self.degrees.get(node) for node in pair] == [len(near_x), len(near_y)]:
            verdicts[LINK] = unknown & (known + unknown.sum() - weights < shown)
        for state, settled in verdicts.items():
            for index in np.flatnonzero(settled.any(axis=1)):
                self._guesses.note(int(near_x[index]), near_y[settled[index]], state)
        return sum(map(np.count_nonzero, verdicts.values()))
