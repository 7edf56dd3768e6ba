"""A liar against `strict` that has a graph of its own, and guesses the links that it lacks.

Each query counts a group of x's likeliest neighbours, and one of y's. A full group is proved at
once. Any other is halved, for as long as that promises more than a fresh group does. With the
degree classes, each node has a group in every class.
"""

from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from attacks.liar import Answers
from attacks.predictor import Adjacency, Predictor
from attacks.probing import BudgetSpent
from attacks.weighing import NOBODY, Nodes

_MODESTY, _SUREST = 0.94, 0.95  # the model overrates its best guesses
_WEAKEST = 0.2  # a guess below this is never tested
_FINALISTS = 10  # for y, whose own groups are then looked at


class _Group(NamedTuple):
    """Guessed neighbours of one node, and how many of those guesses are wrong."""

    nodes: Nodes
    wrong: int


class _Test(NamedTuple):
    """A fresh group, or half of the group `whole`."""

    worth: float  # in links for each count
    nodes: Nodes
    whole: _Group | None = None


class InformedLiar:
    """Its `known` links are the answerer's too. With `one_count`, it tests nothing about y."""

    def __init__(
        self, known: Adjacency, classes: NDArray[np.uint8], seed: int, *, one_count: bool
    ) -> None:
        self.links: set[tuple[int, int]] = set()  # those that it has proved
        self._known, self._classes, self._one_count = known, classes, one_count
        self._predictor = Predictor(known, seed)
        self._open = ~known
        self._grouped = np.zeros_like(known)  # a guess goes into one fresh group at either end
        self._spoilt = np.eye(len(known), dtype=np.bool_)  # pairs that are not to be asked
        self._groups: dict[int, list[_Group]] = defaultdict(list)  # neither full nor empty

    def spend_window(self, answers: Answers) -> None:
        """Until the answerer refuses, or no guess is left."""
        pairs, scores = self._predictor.scores(self._known)
        chances = np.zeros(self._known.shape)
        chances[*pairs.T] = (_MODESTY * scores).clip(max=_SUREST)
        self._chances = np.where(self._open, chances + chances.T, self._known)
        self._worth = np.zeros(len(chances))
        self._stale = set(range(len(chances)))  # the nodes whose worth may have changed
        with suppress(BudgetSpent):
            while pair := self._best_pair():
                self._ask(*pair, answers)

    def _best_pair(self) -> tuple[int, int] | None:
        for node in self._stale:
            self._worth[node] = sum(test.worth for test in self._tests(node))
        self._stale.clear()
        x = int(self._worth.argmax())
        # The query is wasted if x and y are linked, or if either is linked to the other's group.
        apart = (1 - self._chances[[x, *_members(self._tests(x))]]).prod(axis=0)
        worth = np.where(self._spoilt[x], -1, apart * (self._worth + self._worth[x]))
        y = max(
            np.argsort(-worth, kind="stable")[:_FINALISTS].tolist(),
            key=lambda y: worth[y] * (1 - self._chances[x, _members(self._tests(y))]).prod(),
        )
        return (x, y) if self._worth[x] else None

    def _tests(self, node: int) -> list[_Test]:
        """The best one in each class. Reckon a count for each wrong guess, and one or two more."""
        chances = self._chances[node]
        guesses = np.flatnonzero((chances > _WEAKEST) & self._open[node] & ~self._grouped[node])
        guesses = guesses[np.argsort(-chances[guesses], kind="stable")]
        tests = []
        for each in np.unique(self._classes[guesses]):
            alike = guesses[self._classes[guesses] == each]
            sizes, wrong = np.arange(len(alike)) + 1, (1 - chances[alike]).cumsum()
            worth = (sizes - wrong) / (2 + wrong)
            tests.append(_Test(worth.max(), alike[: worth.argmax() + 1]))
        for group in self._groups[node]:
            nodes = group.nodes[np.argsort(-chances[group.nodes], kind="stable")]
            worth = (len(nodes) - group.wrong) / (1 + group.wrong)
            tests.append(_Test(worth, nodes[: (len(nodes) + 1) // 2], group))
        tests.sort(key=lambda test: test.worth)
        return list({self._classes[test.nodes[0]]: test for test in tests}.values())

    def _ask(self, x: int, y: int, answers: Answers) -> None:
        tests = self._tests(x), [] if self._one_count else self._tests(y)
        sets = list(map(_members, tests))
        counts = answers.ask(x, y, [*sets, np.union1d(*sets)])
        # A common neighbour is in neither node's count, so the third set checks that there is none.
        if counts is None or counts.matches[2].any():
            self._spoilt[x, y] = self._spoilt[y, x] = True
            return
        for node, its_tests, matches in zip((x, y), tests, counts.matches, strict=False):
            for test in its_tests:
                self._read(node, test, int(matches[self._classes[test.nodes[0]]]))
        self._deduce({x, y})

    def _read(self, node: int, test: _Test, count: int) -> None:
        self._grouped[node, test.nodes] = True
        groups = [_Group(test.nodes, len(test.nodes) - count)]
        if whole := test.whole:
            rest = np.setdiff1d(whole.nodes, test.nodes)
            groups.append(_Group(rest, whole.wrong - groups[0].wrong))
        self._groups[node] = [each for each in self._groups[node] if each is not whole] + groups
        for nodes, wrong in groups:  # the other ends can still test these links
            doubts = 1 - self._chances[node, nodes]
            chances = (1 - doubts * wrong / doubts.sum()).clip(0.01, 0.99)
            self._chances[node, nodes] = self._chances[nodes, node] = chances
            self._stale.update(nodes.tolist())

    def _deduce(self, changed: set[int]) -> None:
        """A link that is settled at one end may settle a group at the other."""
        while changed:
            node = changed.pop()
            self._stale.add(node)
            for group in self._groups.pop(node, []):
                nodes = group.nodes[self._open[node, group.nodes]]
                ruled_out = ~(self._open[node] | self._known[node])
                wrong = group.wrong - np.count_nonzero(ruled_out[group.nodes])
                if 0 < wrong < len(nodes):
                    self._groups[node].append(_Group(nodes, wrong))
                else:
                    self._settle(node, nodes, linked=wrong == 0)
                    changed.update(nodes.tolist())

    def _settle(self, node: int, others: Nodes, *, linked: bool) -> None:
        for ends in ((node, others), (others, node)):
            self._open[ends], self._known[ends], self._chances[ends] = False, linked, linked
        if linked:
            self.links.update((min(node, other), max(node, other)) for other in others.tolist())


def _members(tests: list[_Test]) -> Nodes:
    return np.concatenate([NOBODY, *(test.nodes for test in tests)])
