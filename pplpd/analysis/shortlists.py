"""Which pairs are worth asking about. Only our own graph decides that, never an answer.

Nodes are given by number. Numbers from `graph.nodes` upwards stand for ids that the graph lacks.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.model.graph import EMPTY, NO_NODES, Graph, Nodes, among, pack

Mask = NDArray[np.bool_]
Merits = Iterable[tuple[Nodes, NDArray[np.float64]]]  # for each node, its candidates and theirs

# The third steps of all walks may follow this many links in total, which takes some seconds.
# Below this limit, the merits are exact.
_THIRD_STEPS = 10**9
_ENTRIES_AT_A_TIME = 10**6


class Shortlists(NamedTuple):
    """A row of candidates for each node, in order of merit: their score in our own graph."""

    nodes: Nodes
    candidates: Nodes
    merits: NDArray[np.floating]  # 0 for a candidate that no short walk reaches


def kinds_of(graph: Graph, prefixes: Sequence[str], unknown: Sequence[str] = ()) -> Mask | None:
    """Mark the nodes, and then the `unknown` ids, that have the later of two prefixes.

    Return None unless the prefixes make two kinds of node.
    """
    if len(set(prefixes)) < 2:
        return None
    first = bisect_left(range(graph.nodes), max(prefixes), key=graph.name)
    others = np.array([name.startswith(max(prefixes)) for name in unknown], np.bool_)
    return np.concatenate([np.arange(graph.nodes) >= first, others])


def by_common_neighbours(
    graph: Graph, node: int, size: int, *, most_neighbours: int | None = None
) -> Shortlists:
    """Shortlist one node's candidates by common neighbours, and fill up the list by degree."""
    shared = np.zeros(graph.nodes)
    for neighbour in _neighbours(graph, node).tolist():
        shared[graph.neighbours(neighbour)] += 1
    reached = np.flatnonzero(shared).astype(np.int32)
    nodes, everyone = np.array([node], np.int32), np.ones(graph.nodes, np.bool_)
    chooser = Chooser(graph, everyone, most_neighbours)
    return chooser.best(nodes, size, [(reached, shared[reached])])


def by_walks(
    graph: Graph,
    nodes: Nodes,
    size: int,
    *,
    allowed: Mask | None = None,
    kinds: Mask | None = None,
    most_neighbours: int | None = None,
    checkpoint: Callable[[], object] = lambda: None,
) -> Shortlists:
    """Shortlist each node's candidates by merit. `Chooser` explains the options.

    `checkpoint` is called often, and may raise.
    """
    allowed = np.ones(graph.nodes, np.bool_) if allowed is None else allowed
    merits = Walks(graph, len(nodes)).merits(nodes, checkpoint=checkpoint)
    return Chooser(graph, allowed, most_neighbours, kinds).best(nodes, size, merits)


class Walks:
    """Computes merits: resource allocation over walks of two and three links.

    The merits are A·D⁻¹·A + A·D⁻¹·A·D⁻¹·A, where A is the adjacency matrix and D has the degrees.
    `table_size` is the number of nodes that share the allowance of third steps.
    """

    def __init__(self, graph: Graph, table_size: int) -> None:
        from scipy.sparse import csr_array  # It is slow to import.

        degrees = graph.degrees()
        # `step` is D⁻¹·A, with an empty last row for the unknown nodes.
        offsets = np.append(graph.offsets, graph.offsets[-1])
        offsets = offsets.astype(np.promote_types(np.int32, np.min_scalar_type(-offsets[-1] - 1)))
        chances = (1 / np.maximum(degrees, 1)).repeat(degrees)
        self._step = csr_array((chances, graph.targets, offsets), (graph.nodes + 1,) * 2)
        self._degrees = degrees = np.append(degrees, 0)
        self._allowance = _THIRD_STEPS / table_size
        self._reach = self._step @ degrees * degrees + min(self._allowance, graph.nodes)

    def merits(
        self, nodes: Nodes, added: Any = None, checkpoint: Callable[[], object] = lambda: None
    ) -> Merits:
        """Yield, for each node in turn, the nodes that its walks reach and their merits.

        `added` is a sparse matrix of further merits. It has a row for each of `nodes`, and a column
        for each node of the graph and one more.
        """
        step, rows = self._step, np.minimum(nodes, len(self._degrees) - 1)
        scales = np.maximum(self._degrees[rows], 1)
        ends = np.flatnonzero(np.diff(self._reach[rows].cumsum() // _ENTRIES_AT_A_TIME)) + 1
        for block in np.split(np.arange(len(rows)), ends):
            checkpoint()
            two = step[rows[block]] @ step
            three = _worth_following(two, self._degrees, self._allowance) @ step
            if added is not None:  # It joins after the third step, so that no walk follows it.
                two += added[block] / scales[block, np.newaxis]
            walks = two + three
            for row, scale in enumerate(scales[block].tolist()):
                span = slice(*walks.indptr[row : row + 2])
                yield walks.indices[span], walks.data[span] * scale


def _worth_following(two: Any, degrees: NDArray[np.int64], allowance: float) -> Any:
    """Drop the unlikely two-step walks from each row whose third step exceeds `allowance` links.

    An entry stays if it gives each of its node's links a chance of at least 1 / `allowance`. A row
    sums to 1, so the entries that stay have at most `allowance` links in all.
    """
    links, counts = degrees[two.indices], np.diff(two.indptr)
    totals = np.diff(np.append(0, links.cumsum())[two.indptr])
    kept = two.copy()
    kept.data[(totals > allowance).repeat(counts) & (two.data * allowance < links)] = 0
    kept.eliminate_zeros()
    return kept


class Chooser:
    """Chooses each node's candidates by merit, and breaks a tie by the higher degree.

    Only `allowed` nodes are candidates. With `kinds`, which marks one of two kinds of node, a
    node's candidates are of the other kind.

    If a candidate and the node have over `most_neighbours` between them, the candidate is taken
    only as a last resort. Leaving it out would let the list's length reveal the node's degree.
    """

    def __init__(
        self,
        graph: Graph,
        allowed: Mask,
        most_neighbours: int | None = None,
        kinds: Mask | None = None,
    ) -> None:
        self._graph, self._most_neighbours, self._kinds = graph, most_neighbours, kinds
        self._degrees = graph.degrees()
        by_degree = np.argsort(-self._degrees, kind="stable").astype(np.int32)
        # These factors are too close to 1 to reorder unequal merits, but exceed any rounding error.
        tie_breakers = np.empty(graph.nodes)
        tie_breakers[by_degree] = np.linspace(1 + 1e-7, 1, graph.nodes)
        masks = [allowed]
        if kinds is not None:
            masks = [allowed & kinds[: graph.nodes], allowed & ~kinds[: graph.nodes]]
        # Each kind of node gets two arrays. A merit times the first is a sort key, which is zero
        # for a node that is no candidate. The second lists the candidates by falling degree.
        self._for_kind = [(-tie_breakers * mask, by_degree[mask[by_degree]]) for mask in masks]

    def best(
        self, nodes: Nodes, size: int, merits: Merits, dtype: type[np.floating] = np.float32
    ) -> Shortlists:
        shape = len(nodes), min(size, self._graph.nodes)
        lists = Shortlists(nodes, np.full(shape, EMPTY, np.int32), np.zeros(shape, dtype))
        for row, (node, (reached, merit)) in enumerate(zip(nodes.tolist(), merits, strict=True)):
            chosen, top = self._choose(node, size, reached, merit)
            lists.candidates[row, : len(chosen)], lists.merits[row, : len(top)] = chosen, top
        return lists

    def _choose(
        self, node: int, size: int, reached: Nodes, merit: NDArray[np.float64]
    ) -> tuple[Nodes, NDArray[np.float64]]:
        graph, degrees, near = self._graph, self._degrees, _neighbours(self._graph, node)
        factors, ranked = self._for_kind[0 if self._kinds is None else self._kinds.item(node)]
        enough, order, fillers = size + len(near) + 1, merit * factors[reached], [ranked]
        if self._most_neighbours is not None and (room := self._most_neighbours - len(near)) >= 0:
            order *= _further_neighbours(graph, near, reached) <= room
            fillers.insert(0, ranked[bisect_left(ranked.data, -room, key=lambda n: -degrees[n]) :])
        top = order.argpartition(enough)[:enough] if len(order) > enough else np.arange(len(order))
        top = top[order[top].argsort()]
        top = top[(order[top] < 0) & (reached[top] != node) & ~among(reached[top], near)][:size]
        chosen = reached[top]
        for rest in (each[:enough] for each in fillers):
            if len(chosen) < size:
                is_new = ~among(rest, np.sort(np.concatenate([chosen, near, [node]])))
                chosen = np.concatenate([chosen, rest[is_new]])[:size]
        return chosen, merit[top]


def _further_neighbours(graph: Graph, near: Nodes, nodes: Nodes) -> NDArray[np.int64]:
    """Count the neighbours of each node that are not among `near`."""
    two_hops = np.sort(graph.neighbours_of(near))
    shared = two_hops.searchsorted(nodes, "right") - two_hops.searchsorted(nodes, "left")
    return graph.degrees_of(nodes) - shared


def within_budget(
    lists: Shortlists, budget: int, top: int, *, with_degrees: bool = False, decoys: int = 0
) -> Shortlists:
    """Keep the candidates that `budget` queries pay for.

    The budget goes first to each node's best candidate, then to its first `top` candidates, and
    then to the rest. Within each of these groups, the higher merit comes first.
    """
    ranks, rows = np.nonzero(lists.candidates.T != EMPTY)
    groups = (ranks > 0).view(np.int8) + (ranks >= top)
    # A pair is on two shortlists at most, so the budget cannot pay for more entries than this.
    order = np.lexsort((-lists.merits[rows, ranks], groups))[: 2 * budget]
    ranks, rows = ranks[order], rows[order]
    pairs = np.column_stack([lists.nodes[rows], lists.candidates[rows, ranks]])
    costs = queries_for(pairs, with_degrees) + (ranks == 0) * decoys * (1 + with_degrees)
    paid = costs.cumsum() <= budget

    # A pair that one node has paid for is free for the other.
    bought, is_served = np.sort(pair_keys(*pairs[paid].T)), np.zeros(len(lists.nodes), np.bool_)
    is_served[rows[paid]] = True
    kept = [among(pair_keys(lists.nodes, column), bought) for column in lists.candidates.T]
    candidates = np.where(np.transpose(kept) & is_served[:, np.newaxis], lists.candidates, EMPTY)
    return lists._replace(candidates=candidates)


def queries_for(pairs: Nodes, with_degrees: bool) -> NDArray[np.int64]:
    """Count the new queries that each pair needs: one for itself, and one for each end's degree.

    A pair or a node that occurs earlier costs nothing again.
    """
    queries = _is_first(pair_keys(*pairs.T)).astype(np.int64)
    return queries + _is_first(pairs.ravel()).reshape(-1, 2).sum(1) if with_degrees else queries


def pair_keys(x: Nodes, y: Nodes) -> NDArray[np.int64]:
    """Pack each pair into one number, which is the same in either order."""
    return pack(np.minimum(x, y), np.maximum(x, y))


def _is_first(values: NDArray[Any]) -> Mask:
    is_first = np.zeros(len(values), np.bool_)
    is_first[np.unique(values, return_index=True)[1]] = True
    return is_first


def _neighbours(graph: Graph, node: int) -> Nodes:
    return graph.neighbours(node) if node < graph.nodes else NO_NODES
