"""Which nodes are in a hidden set, from counts over sets of our choice.

Groups are halved until each is full or empty. A count that served one halving alone would be worth
little more than a bit. So each count sums several, and every way to explain the sums so far is
kept until one is left. The odds only steer the questions: what is settled is certain.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Nodes = NDArray[np.intp]
Reals = NDArray[np.float64]

NOBODY: Nodes = np.empty(0, np.intp)

_MOST_EXPLANATIONS = 60
_SUMS_TRIED = 24
_FEW = 3
_FLATTEN = 0.5


class _Test(NamedTuple):
    """How many of `part` are members? That settles `rest` too, since the two hold `total`."""

    part: Nodes
    rest: Nodes
    total: int


class Scale:
    """Call `load`, have its nodes counted, and give the count to `read`."""

    def __init__(self, chance: Reals, random: np.random.Generator) -> None:
        self.chance = chance  # for each node, that it is a member
        self._random = random
        self._to_halve: list[tuple[Nodes, int]] = []
        self._tests: list[_Test] = []
        self._explanations = np.zeros((1, 0), np.intp)  # a count for each test
        self._weights = np.ones(1)
        self._summed, self._fresh = np.zeros(0, np.bool_), NOBODY

    @property
    def has_room(self) -> bool:
        """Whether too few halvings are at hand to make a telling sum."""
        return len(self._tests) + len(self._to_halve) < _FEW

    def load(self, fresh: Nodes) -> Nodes:
        """A fresh group, if there is one, is counted alone."""
        self._fresh = fresh
        if len(fresh):
            return fresh
        while self._to_halve and len(self._weights) <= _MOST_EXPLANATIONS:
            self._halve(*self._to_halve.pop(0))
        self._summed = self._most_telling_sum()
        parts = (test.part for test, on in zip(self._tests, self._summed, strict=True) if on)
        return np.concatenate([NOBODY, *parts])

    def read(self, count: int) -> list[tuple[Nodes, bool]]:
        """The groups that this settles, and whether they are members."""
        if len(self._fresh):
            return list(self._file(self._fresh, count))
        possible = self._explanations @ self._summed == count
        if not possible.any():
            raise ValueError("no set has these counts")
        self._explanations, self._weights = self._explanations[possible], self._weights[possible]
        self._weights /= self._weights.sum()
        return list(self._settle())

    def _halve(self, nodes: Nodes, total: int) -> None:
        # Of near-certain members it is the few strangers that are sought.
        mostly_members = 2 * total > len(nodes)
        rare = 1 - self.chance[nodes] if mostly_members else self.chance[nodes]
        order = np.argsort(-rare, kind="stable")
        shares = np.cumsum(rare[order] + rare.mean() / 4 + 1e-12)
        shares /= shares[-1]
        size = 1 + int(np.abs(shares[:-1] - 0.5).argmin())
        part, rest = np.split(nodes[order], [size])
        sought = min(total, len(nodes) - total)
        expected = sought * shares[size - 1]
        counts = np.arange(max(0, total - len(rest)), min(total, size) + 1)
        odds = _likelihood(counts, size - expected if mostly_members else expected, sought / 5)
        self._tests.append(_Test(part, rest, total))
        self._explanations = np.column_stack(
            [self._explanations.repeat(len(counts), axis=0), np.tile(counts, len(self._weights))]
        )
        self._weights = np.outer(self._weights, odds / odds.sum()).ravel()

    def _most_telling_sum(self) -> NDArray[np.bool_]:
        if not self._tests:
            return np.zeros(0, np.bool_)
        shape = (_SUMS_TRIED, len(self._tests))
        choices = self._random.random(shape) < np.linspace(0.3, 1, _SUMS_TRIED)[:, None]
        sums = choices @ self._explanations.T
        width = int(sums.max()) + 1
        cells = sums + width * np.arange(_SUMS_TRIED)[:, None]
        # Flattened, since an unlikely explanation must be ruled out too.
        weights = self._weights**_FLATTEN
        odds = np.bincount(
            cells.ravel(), np.tile(weights / weights.sum(), _SUMS_TRIED), width * _SUMS_TRIED
        )
        return choices[bits(odds).reshape(_SUMS_TRIED, width).sum(axis=1).argmax()]

    def _settle(self) -> Iterator[tuple[Nodes, bool]]:
        first = self._explanations[0]
        agreed = (self._explanations == first).all(axis=0)
        for index in np.flatnonzero(agreed):
            (part, rest, total), count = self._tests[index], int(first[index])
            yield from self._file(part, count)
            yield from self._file(rest, total - count)
        self._tests = [test for test, done in zip(self._tests, agreed, strict=True) if not done]
        self._explanations = self._explanations[:, ~agreed]

    def _file(self, nodes: Nodes, members: int) -> Iterator[tuple[Nodes, bool]]:
        if 0 < members < len(nodes):
            self._to_halve.append((nodes, members))
        else:
            yield nodes, members > 0


def bits(chance: Reals) -> Reals:
    """Each outcome's share of an entropy."""
    return -chance * np.log2(np.maximum(chance, 1e-30))


def _likelihood(counts: NDArray[np.intp], mean: float, variance: float) -> Reals:
    """With heavy tails, as the chances are only guesses."""
    return (1 + (counts - mean) ** 2 / (6 * variance + 1)) ** -3.5
