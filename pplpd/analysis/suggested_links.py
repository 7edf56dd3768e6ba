"""The table of mode `suggest`: our own merits, plus the scores that the peers suggested.

No walk goes on from a suggested node. That would raise the precision a little, but a peer that
planted a node would then find most of our links to it in the table.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.analysis.shortlists import Chooser, Mask, Walks
from pplpd.core.protocol.suggest import Recognised
from pplpd.model.graph import EMPTY, Graph, Nodes, among, pack


class Table(NamedTuple):
    """A row for each node, with its best candidate first. EMPTY fills a short row."""

    candidates: Nodes
    scores: NDArray[np.floating]
    is_suggested: Mask
    local: NDArray[np.int64]  # the common neighbours in our graph


class Ranker:
    """Ranks a table of `table_size` nodes, a page at a time.

    `allowed` marks the candidates. It may be longer than the graph, whose nodes it then extends by
    ids without links. The next number, `len(allowed)`, stands for any other such id.
    """

    def __init__(self, graph: Graph, allowed: Mask, table_size: int) -> None:
        offsets = np.pad(graph.offsets, (0, len(allowed) + 1 - graph.nodes), "edge")
        self._graph = graph = Graph(b"", offsets, offsets, graph.targets)
        self._walks = Walks(graph, table_size)
        self._chooser = Chooser(graph, np.append(allowed, False))
        self._arcs = pack(np.arange(graph.nodes).repeat(graph.degrees()), graph.targets)

    def rank(self, nodes: Nodes, top: int, suggested: Recognised) -> Table:
        """Rank each node's candidates. The scores of several peers for one pair are added."""
        from scipy.sparse import csr_array  # It is slow to import.

        shape = len(nodes), self._graph.nodes + 1
        added = csr_array((suggested.scores, (suggested.rows, suggested.nodes)), shape)
        lists = self._chooser.best(nodes, top, self._walks.merits(nodes, added), np.float64)
        rows, columns = np.nonzero(is_used := lists.candidates != EMPTY)
        chosen, entries = lists.candidates[is_used], pack(suggested.rows, suggested.nodes)
        is_suggested, local = np.zeros_like(is_used), np.zeros(is_used.shape, np.int64)
        is_suggested[rows, columns] = among(pack(rows, chosen), np.sort(entries))
        local[rows, columns] = self._common_neighbours(nodes[rows], chosen)
        return Table(lists.candidates, lists.merits, is_suggested, local)

    def _common_neighbours(self, xs: Nodes, ys: Nodes) -> NDArray[np.int64]:
        """Look up the neighbours of the smaller end among those of the larger one."""
        graph = self._graph
        is_smaller = graph.degrees_of(xs) <= graph.degrees_of(ys)
        small, large = np.where(is_smaller, xs, ys), np.where(is_smaller, ys, xs)
        pairs = np.arange(len(xs)).repeat(graph.degrees_of(small))
        is_common = among(pack(large[pairs], graph.neighbours_of(small)), self._arcs)
        return np.bincount(pairs[is_common], minlength=len(xs))
