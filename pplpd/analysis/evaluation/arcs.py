"""Two graphs under one numbering, in a form that is cheap to join and to take links out of."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pplpd.model.graph import STRIDE, Graph, among, pack, ranges

Numbers = NDArray[np.int64]
Pairs = NDArray[np.int64]  # one row (x, y) for each pair

_WALKS_AT_A_TIME = 10**7


@dataclass(frozen=True, eq=False)
class ArcSet:
    """A graph as sorted arcs: each link is x to y and y to x, packed into one number each."""

    arcs: Numbers

    def __or__(self, other: "ArcSet") -> "ArcSet":
        added = other.arcs[~among(other.arcs, self.arcs)]
        return ArcSet(np.insert(self.arcs, self.arcs.searchsorted(added), added))

    def without(self, links: Pairs) -> "ArcSet":
        """Return the graph without `links`, all of which must be in it."""
        x, y = links.T
        arcs = np.concatenate((pack(x, y), pack(y, x)))
        return ArcSet(np.delete(self.arcs, self.arcs.searchsorted(arcs)))

    def links(self) -> Pairs:
        """List each link once, with x < y, in ascending order."""
        x, y = np.divmod(self.arcs, STRIDE)
        return np.column_stack((x[x < y], y[x < y]))

    def linked_below(self, limit: int) -> int:
        """Count the nodes numbered below `limit` that have a link."""
        return int(np.count_nonzero(self.degree(np.arange(limit))))

    def has(self, pairs: Pairs) -> NDArray[np.bool_]:
        return among(pack(*pairs.T), self.arcs)

    def degree(self, nodes: Numbers) -> Numbers:
        starts, ends = self._spans(nodes)
        return ends - starts

    def degrees(self, pairs: Pairs) -> Pairs:
        """Return the degrees of x and y, less any link between them: that is being predicted."""
        return self.degree(pairs) - self.has(pairs)[:, np.newaxis]

    def neighbours(self, nodes: Numbers) -> Numbers:
        """Concatenate the neighbours of all the nodes, keeping repeats."""
        neighbours: Numbers = self.arcs[ranges(*self._spans(nodes))] % STRIDE
        return neighbours

    def common_neighbours(self, pairs: Pairs) -> tuple[Numbers, Numbers]:
        """List each pair's common neighbours, as two arrays: the pair's row, and the node."""
        shared = []
        for starts, ends in zip(*self._spans(pairs), strict=True):
            # Search the longer list for the items of the shorter, so that a hub costs little.
            few, many = sorted((self.arcs[s:e] for s, e in zip(starts, ends, strict=True)), key=len)
            shared.append(_shared_targets(few, many))
        rows = np.arange(len(pairs)).repeat([len(nodes) for nodes in shared])
        return rows, np.concatenate([self.arcs[:0], *shared])

    def paths(self, pairs: Pairs) -> Numbers:
        """Count the simple paths of three links between the ends of each pair."""
        # If the pair is linked, subtract the walks that use that link, since they repeat a node.
        paths: Numbers = self.walks(pairs) - self.has(pairs) * (self.degree(pairs).sum(1) - 1)
        return paths

    def walks(self, pairs: Pairs, *, weighted: bool = False) -> NDArray[Any]:
        """Count the walks of three links between the ends of each pair.

        A `weighted` walk is divided by the degrees of the two nodes that it passes.
        """
        step = matrix = self.matrix(int(pairs.max(initial=0)) + 1)
        degrees = np.diff(matrix.indptr)
        if weighted:
            weights = 1 / degrees[matrix.indices]
            step = csr_array((weights, matrix.indices, matrix.indptr), matrix.shape)
        reach = (matrix @ degrees)[pairs]
        # Start from the end that has fewer walks of two links.
        starts, ends = np.take_along_axis(pairs, reach.argsort(axis=1), axis=1).T
        cuts = np.flatnonzero(np.diff(reach.min(axis=1).cumsum() // _WALKS_AT_A_TIME)) + 1
        blocks = zip(np.split(starts, cuts), np.split(ends, cuts), strict=True)
        return np.concatenate([(step[x] @ step).multiply(matrix[y]).sum(axis=1) for x, y in blocks])

    def matrix(self, at_least: int) -> Any:
        """Build the adjacency matrix, with `at_least` rows or more."""
        graph, ones = self.unnamed_graph(at_least), np.ones(len(self.arcs), np.int64)
        return csr_array((ones, graph.targets, graph.offsets), (graph.nodes, graph.nodes))

    def unnamed_graph(self, at_least: int) -> Graph:
        """Build a graph without ids, with `at_least` nodes or more."""
        nodes = max(at_least, int(self.arcs.max(initial=0)) // STRIDE + 1)
        offsets = self.arcs.searchsorted(np.arange(nodes + 1) * STRIDE)
        return Graph(b"", np.zeros_like(offsets), offsets, (self.arcs % STRIDE).astype(np.int32))

    def _spans(self, nodes: Numbers) -> tuple[Numbers, Numbers]:
        """Find where each node's arcs start and end."""
        find = self.arcs.searchsorted
        return find(nodes * STRIDE), find((nodes + 1) * STRIDE)


def align(first: Graph, second: Graph) -> tuple[list[str], ArcSet, ArcSet]:
    """Give two graphs one numbering. Return the ids of the first graph's linked nodes, and both.

    The ids are sorted, and a node's number is its place among them. Other nodes get later numbers.
    """
    linked = first.degrees() > 0
    names = [first.name(node) for node in np.flatnonzero(linked).tolist()]
    known = {name: number for number, name in enumerate(names)}
    numbers = (known.get(second.name(node), len(names) + node) for node in range(second.nodes))
    return (
        names,
        _renumbered(first, linked.cumsum() - 1),
        _renumbered(second, np.fromiter(numbers, np.int64)),
    )


def _renumbered(graph: Graph, numbers: Numbers) -> ArcSet:
    arcs = pack(numbers.repeat(graph.degrees()), numbers[graph.targets])
    arcs.sort()
    return ArcSet(arcs)


def _shared_targets(few: Numbers, many: Numbers) -> Numbers:
    """Find the common neighbours of two nodes, given the arcs of each."""
    if not len(few):
        return few
    targets = few % STRIDE
    return targets[among(pack(many[0] // STRIDE, targets), many)]
