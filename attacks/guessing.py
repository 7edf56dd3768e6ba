"""What a liar has found of a graph so far, and where it expects to find more."""

import numpy as np
from numpy.typing import NDArray

from attacks.weighing import Nodes, Reals, bits
from pplpd.core.protocol.scores import degree_of
from pplpd.core.protocol.sets import SMALLEST_SIZE

LINK, OPEN, NO_LINK = 1, 0, -1

Pair = tuple[int, int]

_FOCUS = 300  # friends of friends are reckoned among this many nodes
_DOUBT = 1.0  # so many made-up observations say that two nodes do as their records do
_NEWCOMER = 1.5  # a link to a node out of focus is worth more, since it opens further links
_VISIT = 30  # queries on one pair, roughly
_THIRD = 0.4  # what the count of `both` adds, for a pair with much in common
_RECORD_DOUBT = 3  # so many made-up tests say that a node does as well as its friends
_SURE = 0.98
_HOPED_DEGREE = 150  # of a node that was found, but whose padded size is yet to be seen


class Guesses:
    def __init__(self, classes: NDArray[np.uint8], random: np.random.Generator) -> None:
        self._classes, self._unseen = classes, classes == 0
        self.degrees = np.where(self._unseen, SMALLEST_SIZE, degree_of(classes))
        sizes = np.bincount(classes)
        self._untested = np.tile(sizes, (len(classes), 1))  # by node, and class of the other end
        self._pull = np.bincount(classes, self.degrees) / sizes.clip(1) / self.degrees.mean()
        self.links: set[tuple[int, int]] = set()
        self._lots = 1e-6 * random.random(len(classes))  # to break ties
        self._found = np.zeros(len(classes))  # links at each node
        self._rows: dict[int, NDArray[np.int8]] = {}  # of the nodes that were noted
        self._densities: dict[Pair, float] = {}
        self._focus = np.empty(0, np.intp)
        self._chances = np.empty((0, 0))

    def row(self, node: int) -> NDArray[np.int8]:
        """LINK, NO_LINK or OPEN, for every other node."""
        row = self._rows.setdefault(node, np.zeros(len(self.degrees), np.int8))
        row[node] = NO_LINK
        for other, theirs in self._rows.items():
            row[other] = row[other] or theirs[node]
        return row

    def neighbours(self, node: int) -> Nodes:
        """Those found so far."""
        return np.flatnonzero(self.row(node) == LINK)

    def states(self, nodes: Nodes, others: Nodes) -> NDArray[np.int8]:
        """LINK, NO_LINK or OPEN, from each of `nodes` to each of `others`."""
        states = np.zeros((len(nodes), len(others)), np.int8)
        for view, ours, theirs in ((states, nodes, others), (states.T, others, nodes)):
            for index, node in enumerate(ours.tolist()):
                if node in self._rows:
                    view[index] |= self._rows[node][theirs]
        states[nodes[:, None] == others] = NO_LINK
        return states

    def note(self, node: int, others: Nodes, state: int) -> None:
        row = self.row(node)
        news = others[row[others] == OPEN]
        row[news] = state
        self._untested[news, self._classes[node]] -= 1
        np.subtract.at(self._untested[node], self._classes[news], 1)
        if state == LINK:
            self.links.update((min(node, other), max(node, other)) for other in news.tolist())
            self._found[news] += 1
            self._found[node] += len(news)
            self.degrees[news[self._unseen[news]]] = _HOPED_DEGREE

    def note_rung(self, node: int, size: int) -> None:
        self.degrees[node] = 0.85 * size if size > SMALLEST_SIZE else size / 2
        self._unseen[node] = False

    def note_paths(self, pair: Pair, paths: int) -> None:
        """They show what share of the links between the two nodes' neighbours exist."""
        self._densities[pair] = min(_SURE, paths / self.degrees[list(pair)].prod())

    def best_pair(self, askable: NDArray[np.bool_], work: float) -> tuple[int, int]:
        """The two strangers with the most links in reach of `work` bits for each class."""
        states = self._refocus()
        focus, chances = self._focus, self._chances
        reach = (
            self._reach(chances * (states == OPEN), each, work)
            for each in np.flatnonzero(self._pull)
        )
        worth = np.where(askable[focus], sum(reach), -1e9)
        # A linked pair gets no counts, and so costs a query for one link.
        wasted = np.where(states == OPEN, chances / (1 - chances), np.where(states > 0, 1e9, 0))
        scores = (worth[:, None] + worth) * (1 + _THIRD * chances) / (1 + wasted / _VISIT)
        np.fill_diagonal(scores, -np.inf)
        x, y = np.unravel_index(scores.argmax(), scores.shape)
        return int(focus[x]), int(focus[y])

    def chances(self, node: int) -> Reals:
        """That each other node is a neighbour."""
        chances = (self._blind(np.array([node])) * self.degrees / self.degrees.mean()).clip(0, 0.5)
        for index in np.flatnonzero(self._focus == node):
            chances[self._focus] = self._chances[index]
        row = self.row(node)
        return np.where(row == OPEN, chances, row == LINK)

    def worth(self) -> Reals:
        """Of a link to each node."""
        return np.where(self._found > 0, 1, _NEWCOMER)

    def _reach(self, chances: Reals, each: int, work: float) -> Reals:
        """For each node in focus, the links into one class that `work` bits would find."""
        best = -np.sort(-chances[:, self._classes[self._focus] == each])
        cost = doubt(best)
        # Bits that the focus cannot use better go into a blind search.
        blind = (self._blind(self._focus) * self._pull[each]).clip(0, 0.5)
        rate = _NEWCOMER * blind / doubt(blind)
        better = (best - rate[:, None] * cost).clip(0) * (cost.cumsum(axis=1) <= work)
        left = self._untested[self._focus, each] * doubt(blind)
        return better.sum(axis=1) + rate * np.minimum(work, left)

    def _lacking(self, nodes: Nodes | slice) -> Reals:
        return (self.degrees[nodes] - self._found[nodes]).clip(0.1)

    def _blind(self, nodes: Nodes) -> Reals:
        return (self._lacking(nodes) / len(self.degrees)).clip(0, 0.5)

    def _refocus(self) -> NDArray[np.int8]:
        rank = self._found + np.sqrt(self._lacking(slice(None))) + self._lots
        self._focus = focus = np.argpartition(-rank, min(_FOCUS, len(rank) - 1))[:_FOCUS]
        states = self.states(focus, focus)
        linked, apart = (np.float32(states == state) for state in (LINK, NO_LINK))
        np.fill_diagonal(apart, 0)
        # Of the friends of either that were tested against the other, the share that both have.
        shared, unshared = np.float64(linked @ linked), np.float64(linked @ apart)
        blind = np.outer(self._blind(focus), self.degrees[focus] / self.degrees.mean())
        blind = np.minimum(blind, blind.T).clip(0, 0.5)
        tested = shared + (unshared + unshared.T) / 2
        # Where little was tested, each node's record with its other friends of friends stands in.
        near = shared > 0
        hits, tries = ((near * each).sum(axis=1) for each in (linked, linked + apart))
        around = (linked @ hits + 1) / (linked @ tries + 2)
        record = (hits + _RECORD_DOUBT * around) / (tries + _RECORD_DOUBT)
        prior = np.where(near, np.sqrt(np.outer(record, record)), blind)
        prior = self._with_densities(prior)
        chances = (shared - near + _DOUBT * prior) / (tested - near + _DOUBT)
        # No node can have many more links than its degree leaves room for.
        room = 1.5 * self._lacking(focus) / (1e-9 + (chances * (states == OPEN)).sum(axis=1))
        self._chances = (chances * np.minimum.outer(room, room).clip(0, 1)).clip(1e-6, _SURE)
        return states

    def _with_densities(self, prior: Reals) -> Reals:
        """For each link in focus, the mean of `prior` and the densities that it is part of."""
        pairs = np.array(list(self._densities), np.intp).reshape(-1, 2)
        near_x, near_y = (np.float64(self.states(ends, self._focus) == LINK) for ends in pairs.T)
        sums = (near_x.T * list(self._densities.values())) @ near_y
        terms = near_x.T @ near_y
        return (prior + sums + sums.T) / (1 + terms + terms.T)


def doubt(chance: Reals) -> Reals:
    """The bits that it takes to settle a yes or no."""
    return bits(chance) + bits(1 - chance)
