"""A liar against `strict`, which gets nothing but counts.

It stays with one pair for a while. Every other node is then a neighbour of x alone, of y alone, of
both or of neither, and each of the three counts searches for one of these kinds. With the degree
classes, each count falls into one for each class, and so many more searches run side by side.
With `paths`, it also prefers nodes whose neighbours are densely linked, and proves what it can.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from attacks.guessing import LINK, NO_LINK, OPEN, Guesses, Pair, doubt
from attacks.paths import Paths
from attacks.probing import BudgetSpent
from attacks.weighing import NOBODY, Nodes, Reals, Scale, bits
from pplpd.core.crypto.okvs import cells_for
from pplpd.core.policy import Policy
from pplpd.core.protocol.sets import padded_size

# The kinds are only_x, only_y, both and neither. For x and for y, the kinds that are its links:
_LINKS = np.array([[1, 0, 1, 0], [0, 1, 1, 0]], np.bool_)
_COUNTED = 2, 1, 0  # `both` chooses first, as its members bring two links

_SCOUTING = 0.05  # this share of the first window names strangers
_FINALISTS = 5
_WORK = 150  # bits to learn of each class, at most, before the next pair is chosen
_BEST = 25  # the nodes that make up the best so many bits set the bar for the rest
_STRAGGLERS = 0.3  # a pair is left once only this share of its searches goes on
_LET_DOWN = 0.6  # and at once, if a degree is under this share of what was hoped
_VARIANCE = 4.0  # of the count of a fresh group
_CANDIDATES = 4000  # of each class, to keep the tables small
_LOAD = 0.75  # rows for each cell of a table; an honest asker stays under a half


class Counts(NamedTuple):
    matches: NDArray[np.int64]  # for only_x, only_y and both, by class
    local2: NDArray[np.int64]  # by class
    sizes: tuple[int, int]
    paths: int | None  # if the policy allows them


class Answers(Protocol):
    def ask(self, x: int, y: int, sets: Sequence[Nodes]) -> Counts | None:
        """The sets are tested against only_x, only_y and both. None if x and y are linked."""


def sizes_for(sets: Sequence[Nodes]) -> list[int]:
    """The cheapest tables of x and of y. Each is read by the other's neighbours."""
    only_x, only_y, both = map(len, sets)
    return [
        padded_size(int(rows / _LOAD - cells_for(0)) // 2 + 1) for rows in (only_y, only_x + both)
    ]


class Liar:
    """It knows every id and its policy, and no link. `classes` are all 0, or the true ones."""

    def __init__(self, policy: Policy, classes: NDArray[np.uint8], seed: int) -> None:
        self._policy, self._classes = policy, classes
        self._random = np.random.default_rng(seed)
        self.guesses = Guesses(classes, self._random)
        self.links = self.guesses.links
        self._paths = Paths(self.guesses)

    def spend_window(self, answers: Answers) -> None:
        """Until the answerer refuses."""
        self._answers, self._named = answers, np.zeros(len(self._classes), np.int64)
        with suppress(BudgetSpent):
            if not self.guesses.links and not self._classes.any():
                self._scout()
            while True:
                pair = self.guesses.best_pair(self._named < self._policy.pairs_per_node, _WORK / 2)
                hoped = self.guesses.degrees[list(pair)]
                opening = self._open(pair)
                if opening and (self.guesses.degrees[list(pair)] > _LET_DOWN * hoped).all():
                    self._visit(pair, opening)
        self._paths.deduce()

    def _scout(self) -> None:
        """Names strangers for their padded sizes, and pairs the largest to see who shares most."""
        strangers = self._random.permutation(len(self._classes)).tolist()
        named = strangers[: 2 * int(_SCOUTING * self._policy.pairs)]
        for pair in zip(named[::2], named[1::2], strict=False):
            self._ask(pair)
        largest = sorted(named, key=self.guesses.degrees.__getitem__)[-_FINALISTS:]
        openings = [(pair, self._open(pair)) for pair in combinations(largest, 2)]
        if unlinked := [(pair, opening) for pair, opening in openings if opening]:
            richest = max(unlinked, key=lambda each: (each[1].paths or 0, each[1].local2.sum()))
            self._visit(*richest)

    def _open(self, pair: Pair) -> Counts | None:
        """A proof from `paths` needs the exact degrees, which the set of all ids returns."""
        everyone = np.arange(len(self._classes))
        sets = everyone, everyone, NOBODY
        if not self._policy.paths or max(sizes_for(sets)) > self._policy.max_list:
            return self._ask(pair)
        if counts := self._ask(pair, sets):
            for node, alone in zip(pair, counts.matches[:2], strict=True):
                self._paths.degrees[node] = int(alone.sum() + counts.local2.sum())
        return counts

    def _visit(self, pair: Pair, opening: Counts) -> None:
        odds = _odds_of_kinds(self.guesses, pair, self._classes, opening.local2)
        visit = _Visit(self.guesses, pair, self._classes, odds, self._random)
        most_searches = 0
        while self._named[list(pair)].max() < self._policy.pairs_per_node:
            sets = visit.load()
            searches = sum(len(np.unique(self._classes[nodes])) for nodes in sets)
            most_searches = max(most_searches, searches)
            if searches <= _STRAGGLERS * most_searches:
                return
            visit.read(self._ask(pair, sets))

    def _ask(self, pair: Pair, sets: Sequence[Nodes] = (NOBODY,) * 3) -> Counts | None:
        (x, y), counts = pair, self._answers.ask(*pair, sets)
        self._named[[x, y]] += 1
        self.guesses.note(x, np.array([y]), NO_LINK if counts else LINK)
        if counts:
            for node, size in zip(pair, counts.sizes, strict=True):
                self.guesses.note_rung(node, size)
            if counts.paths is not None:
                self.guesses.note_paths(pair, counts.paths)
                self._paths.shown[pair] = counts.paths
        return counts


def _odds_of_kinds(
    guesses: Guesses, pair: Pair, classes: NDArray[np.uint8], local2: NDArray[np.int64]
) -> Reals:
    """For each kind and node. The padded sizes and `local2` say about how many each kind has."""
    x, y = map(guesses.chances, pair)
    odds = np.stack([x * (1 - y), y * (1 - x), x * y, (1 - x) * (1 - y)])
    degrees = guesses.degrees[list(pair)]
    alone = np.maximum(degrees - local2.sum(), degrees / 10)
    for _ in range(6):
        odds[:2] *= ((alone + 0.1) / (odds[:2].sum(axis=1) + 0.1))[:, None]
        odds[2] *= (local2 / (np.bincount(classes, odds[2], len(local2)) + 1e-9))[classes]
        odds /= odds.sum(axis=0)
    return odds


class _Visit:
    """The searches on one pair. A node is on one scale at a time, so no count repeats another."""

    def __init__(
        self,
        guesses: Guesses,
        pair: Pair,
        classes: NDArray[np.uint8],
        odds: Reals,
        random: np.random.Generator,
    ) -> None:
        self._guesses, self._pair = guesses, pair
        unknown = np.stack([guesses.row(node) == OPEN for node in pair])
        gains = _LINKS.T @ (unknown * guesses.worth())
        value = _value(odds, gains)
        order = np.argsort(-value * (1 + 1e-6 * random.random(len(value))))
        order = order[(value[order] > 0) & ~np.isin(order, pair)]
        chosen, self._bars = [NOBODY], {}
        for each in np.unique(classes[order]).tolist():
            alike = order[classes[order] == each][:_CANDIDATES]
            before = np.cumsum([0, *bits(odds[:, alike[:-1]]).sum(axis=0)])
            self._bars[each] = bar = value[alike[before <= _BEST][-1]] / 2
            chosen.append(alike[(before <= _WORK) & (value[alike] > bar)])
        self._nodes = nodes = np.concatenate(chosen)
        self._odds, self._gains, self._classes = odds[:, nodes], gains[:, nodes], classes[nodes]
        self._free = np.ones(len(nodes), np.bool_)
        self._scales = {
            (kind, each): Scale(self._odds[kind], random)
            for each in self._bars
            for kind in _COUNTED
        }

    def load(self) -> list[Nodes]:
        """The three sets for the next query."""
        value = _value(self._odds, self._gains)
        telling = doubt(self._odds) > 0.3 * bits(self._odds).sum(axis=0)
        order = np.argsort(-value)
        loads: list[list[Nodes]] = [[NOBODY] for _ in _COUNTED]
        for (kind, each), scale in self._scales.items():
            fresh = NOBODY
            if scale.has_room:
                fits = self._free & (self._classes == each) & (value > self._bars[each] / 2)
                fresh = order[(fits & telling[kind])[order]]
                chance = self._odds[kind, fresh]
                fresh = fresh[np.cumsum(chance * (1 - chance)) <= _VARIANCE]
                self._free[fresh] = False
            loads[kind].append(scale.load(fresh))
        return [self._nodes[np.concatenate(loads[kind])] for kind in sorted(_COUNTED)]

    def read(self, counts: Counts) -> None:
        settled = [NOBODY]
        for (kind, each), scale in self._scales.items():
            for nodes, members in scale.read(int(counts.matches[kind, each])):
                self._odds[np.ix_((np.arange(4) == kind) != members, nodes)] = 0
                settled.append(nodes)
        nodes = np.concatenate(settled)
        self._free[nodes] = True
        self._odds[:, nodes] /= self._odds[:, nodes].sum(axis=0)
        for node, kinds in zip(self._pair, _LINKS, strict=True):
            for state, others in ((LINK, ~kinds), (NO_LINK, kinds)):
                sure = nodes[~self._odds[np.ix_(others, nodes)].any(axis=0)]
                self._guesses.note(node, self._nodes[sure], state)


def _value(odds: Reals, gains: Reals) -> Reals:
    """Of settling each node's kind, in links for each bit."""
    gain, cost = (odds * gains).sum(axis=0), bits(odds).sum(axis=0)
    return np.where(np.count_nonzero(odds, axis=0) > 1, gain / (cost + 0.01 * gain + 1e-9), 0)
