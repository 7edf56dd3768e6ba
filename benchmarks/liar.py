"""A liar against `strict`, which gets nothing but counts.

It stays with one pair for a while. Every other node is then a neighbour of x alone, of y alone, of
both or of neither, and each of the three counts searches for one of these kinds. With the degree
classes, each count falls into one for each class, and so many more searches run side by side.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from benchmarks.guessing import LINK, NO_LINK, OPEN, Guesses, doubt
from benchmarks.probing import BudgetSpent
from benchmarks.weighing import NOBODY, Nodes, Reals, Scale, bits
from pplpd.config.policy import Policy
from pplpd.crypto.table import cells_for
from pplpd.protocol.padding import SMALLEST, ladder
from pplpd.protocol.scores import degree_of

# The kinds are only_x, only_y, both and neither. For x and for y, the kinds that are its links:
_LINKS = np.array([[1, 0, 1, 0], [0, 1, 1, 0]], np.bool_)
_COUNTED = range(3)

_SCOUTING = 0.04  # of the pairs name strangers, to find large rungs
_WORK = 60  # bits to learn of each node of a pair, before the next pair is chosen
_VARIANCE = 4.0  # of the count of a fresh group
_EARLY = 0.3
_CANDIDATES = 20_000
_LOAD = 0.75  # rows for each cell of a table; an honest asker stays under a half


class Counts(NamedTuple):
    matches: NDArray[np.int64]  # for only_x, only_y and both, by class
    local2: NDArray[np.int64]  # by class
    rungs: tuple[int, int]


class Answers(Protocol):
    def ask(self, x: int, y: int, sets: Sequence[Nodes]) -> Counts | None:
        """The sets are tested against only_x, only_y and both. None if x and y are linked."""


def rungs_for(sets: Sequence[Nodes]) -> list[int]:
    """The cheapest tables of x and of y. Each is read by the other's neighbours."""
    only_x, only_y, both = map(len, sets)
    return [ladder(int(rows / _LOAD - cells_for(0)) // 2 + 1) for rows in (only_y, only_x + both)]


class Liar:
    """It knows every id and its policy, and no link. `classes` are all 0, or the true ones."""

    def __init__(
        self, answers: Answers, policy: Policy, classes: NDArray[np.uint8], seed: int
    ) -> None:
        self._answers, self._policy, self._classes = answers, policy, classes
        self._random = np.random.default_rng(seed)
        degrees = degree_of(classes) if classes.any() else np.full(len(classes), float(SMALLEST))
        self.guesses = Guesses(degrees, self._random)
        self._pairs_left, self._probes_left = policy.pairs, policy.probes
        self._named = np.zeros(len(classes), np.int64)

    def spend_window(self) -> None:
        """Until the answerer refuses."""
        self._pairs_left, self._probes_left = self._policy.pairs, self._policy.probes
        self._named[:] = 0
        with suppress(BudgetSpent):
            if not self.guesses.links and not self._classes.any():
                self._scout()
            while True:
                self._visit(
                    *self.guesses.best_pair(self._named < self._policy.pairs_per_node, _WORK)
                )

    def _scout(self) -> None:
        strangers = self._random.permutation(len(self._classes))
        for x, y in zip(
            strangers[::2], strangers[1::2][: int(_SCOUTING * self._policy.pairs)], strict=False
        ):
            self._ask(int(x), int(y), [NOBODY] * 3)

    def _visit(self, x: int, y: int) -> None:
        visit = _Visit(self.guesses, (x, y), self._classes, self._random)
        while self._named[[x, y]].max() < self._policy.pairs_per_node:
            rows = _LOAD * self._probes_left / max(self._pairs_left, 1)
            if not (counts := self._ask(x, y, visit.load(int(rows)))):
                return
            visit.read(counts)
            if visit.over():
                return

    def _ask(self, x: int, y: int, sets: Sequence[Nodes]) -> Counts | None:
        counts = self._answers.ask(x, y, sets)
        self._pairs_left -= 1
        self._probes_left -= sum(map(cells_for, rungs_for(sets)))
        self._named[[x, y]] += 1
        self.guesses.note(x, np.array([y]), NO_LINK if counts else LINK)
        if counts:
            self.guesses.degrees[[x, y]] = [
                0.85 * r if r > SMALLEST else r / 2 for r in counts.rungs
            ]
        return counts


class _Visit:
    """The searches on one pair. A node is on one scale at a time, so no count repeats another."""

    def __init__(
        self,
        guesses: Guesses,
        pair: tuple[int, int],
        classes: NDArray[np.uint8],
        random: np.random.Generator,
    ) -> None:
        self._guesses, self._pair = guesses, pair
        x, y = map(guesses.chances, pair)
        everyone = np.stack([x * (1 - y), y * (1 - x), x * y, (1 - x) * (1 - y)])
        unknown = np.stack([guesses.row(node) == OPEN for node in pair])
        promise = ((x, y) * unknown).sum(axis=0) * (1 + 1e-6 * random.random(len(x)))
        self._nodes = np.argsort(-promise)[: min(_CANDIDATES, np.count_nonzero(promise))]
        self._nodes = self._nodes[~np.isin(self._nodes, pair)]
        self._odds = everyone[:, self._nodes]
        self._elsewhere = everyone.sum(axis=1) - self._odds.sum(axis=1)
        self._gains = _LINKS.T @ (unknown * guesses.worth())[:, self._nodes]
        self._classes = classes[self._nodes]
        self._free = np.ones(len(self._nodes), np.bool_)
        self._chance = self._odds.copy()
        self._scales = {
            (kind, int(each)): Scale(self._chance[kind], random)
            for kind in _COUNTED
            for each in np.unique(self._classes)
        }
        self._informed = False
        self._plan()

    def load(self, rows: int) -> list[Nodes]:
        """About `rows` nodes at most."""
        loads: list[list[Nodes]] = [[NOBODY] for _ in _COUNTED]
        room = max(2 * rows - np.count_nonzero(~self._free), 0) // 3
        wanted = self._wanted & (self._value > self._least)
        # While much is left to do, a scale with no wanted node takes the next best.
        early = self._doubt[wanted & self._free].sum() > _EARLY * _WORK
        order = np.flatnonzero(self._free & (wanted | early))
        order = order[np.lexsort((-self._value[order], ~wanted[order]))]
        for (kind, each), scale in sorted(
            self._scales.items(), key=lambda item: (-item[0][1], -item[0][0])
        ):
            fresh = NOBODY
            if scale.has_room:
                fits = (
                    self._free[order] & (self._classes[order] == each) & self._telling[kind, order]
                )
                fresh = self._group(order[fits][:room], kind)
                self._free[fresh] = False
            loads[kind].append(scale.load(fresh))
        return [self._nodes[np.concatenate(parts)] for parts in loads]

    def read(self, counts: Counts) -> None:
        settled = [NOBODY]
        for (kind, each), scale in self._scales.items():
            for nodes, members in scale.read(int(counts.matches[kind, each])):
                self._odds[np.ix_((np.arange(4) == kind) != members, nodes)] = 0
                self._free[nodes] = True
                settled.append(nodes)
        self._odds[2, counts.local2[self._classes] == 0] = 0
        nodes = np.concatenate(settled)
        for node, kinds in zip(self._pair, _LINKS, strict=True):
            for state, others in ((LINK, ~kinds), (NO_LINK, kinds)):
                sure = nodes[~self._odds[np.ix_(others, nodes)].any(axis=0)]
                self._guesses.note(node, self._nodes[sure], state)
        if self._informed:
            self._weigh()
        else:
            self._fit_to(counts.local2.sum())
            self._plan()
            self._informed = True

    def over(self) -> bool:
        return self._free.all() and not (self._wanted & (self._value > self._least)).any()

    def _group(self, nodes: Nodes, kind: int) -> Nodes:
        chance = self._chance[kind, nodes]
        return nodes[np.cumsum(chance * (1 - chance)) <= _VARIANCE]

    def _fit_to(self, local2: int) -> None:
        """The first answer says about how many there are of each kind."""
        degrees = self._guesses.degrees[list(self._pair)]
        totals = np.array([*np.maximum(degrees - local2, degrees / 10), local2])
        totals = np.maximum(totals - self._elsewhere[:3], totals / 10)
        for _ in range(8):
            self._odds /= self._odds.sum(axis=0)
            self._odds[:3] *= ((totals + 0.1) / (self._odds[:3].sum(axis=1) + 0.1))[:, None]

    def _weigh(self) -> None:
        self._chance[:] = self._odds / self._odds.sum(axis=0)
        self._doubt: Reals = bits(self._chance).sum(axis=0)
        self._telling = doubt(self._chance[:3]) > 0.3 * self._doubt
        gain = (self._chance * self._gains).sum(axis=0)
        self._value = np.where(self._doubt > 0, gain / (self._doubt + 0.01 * gain + 1e-9), 0)

    def _plan(self) -> None:
        self._weigh()
        order = np.argsort(-self._value)
        within = order[np.cumsum(self._doubt[order]) <= 2 * _WORK]
        self._wanted = np.isin(np.arange(len(order)), within)
        self._least = self._value[within].min(initial=np.inf) / 2
