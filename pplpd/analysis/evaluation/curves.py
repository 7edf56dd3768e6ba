"""The precision that `recommend --nodes` would reach, by the number of pairs that it asks about."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from pplpd.analysis.evaluation.arcs import ArcSet, Numbers, Pairs
from pplpd.analysis.shortlists import Shortlists, by_walks, pair_keys
from pplpd.model.graph import EMPTY

NODES = 200  # the size of each group of nodes
NEW_NODE_LINKS = 3  # A node with at most this many links counts as new.
_SHORTLISTS = (25, 50, 100, 200)


class Point(msgspec.Struct, frozen=True):
    """The precision with shortlists of one size."""

    shortlist: int
    pairs: int
    together: float
    links_hidden: float  # if the partner gives only counts


class Curve(msgspec.Struct, frozen=True):
    """The precision for one group of nodes. A hit is a link of either graph that we do not know."""

    nodes: int
    alone: float  # from the order of our own shortlist, without asking the partner
    possible: float  # the best possible; below 1 if a node has fewer than `top` links to find
    points: list[Point]


def draw_curves(
    ours: ArcSet,
    theirs: ArcSet,
    hidden: Pairs,
    nodes: int,
    second_kind: int | None,
    top: int,
    seed: int,
) -> dict[str, Curve]:
    """Compute a curve for our best connected nodes, and one for new nodes.

    The `hidden` links are removed from our graph first, so that there are links to find.
    """
    known = ours.without(hidden)
    graph = known.unnamed_graph(nodes)
    degrees = graph.degrees()
    kinds = None if second_kind is None else np.arange(nodes) >= second_kind
    new = np.flatnonzero((degrees > 0) & (degrees <= NEW_NODE_LINKS))
    groups = {
        "well_known": np.argsort(-degrees, kind="stable")[:NODES],
        "new": np.random.default_rng(seed).permutation(new)[:NODES],
    }
    sizes = [top, *(size for size in _SHORTLISTS if size > top)]
    return {
        name: _curve(
            by_walks(graph, group.astype(np.int32), sizes[-1], kinds=kinds),
            sizes,
            known,
            theirs,
            truth=ours | theirs,
        )
        for name, group in groups.items()
        if len(group)
    }


def _curve(
    lists: Shortlists, sizes: list[int], known: ArcSet, theirs: ArcSet, truth: ArcSet
) -> Curve:
    top, nodes, candidates = sizes[0], lists.nodes.astype(np.int64), lists.candidates
    xs, is_used = np.broadcast_to(lists.nodes[:, np.newaxis], candidates.shape), candidates != EMPTY
    pairs = np.column_stack([xs.ravel(), candidates.ravel()]).astype(np.int64)
    hits, disclosed = (each.has(pairs).reshape(xs.shape) & is_used for each in (truth, theirs))
    local, joint = _counts(known, lists), _counts(theirs | known, lists)

    def precision(size: int, *keys: NDArray[np.generic]) -> float:
        """Rank each node's first `size` candidates, and return the share of hits in the `top`.

        The last key decides the order, and the keys before it break ties.
        """
        order = np.lexsort([key[:, :size] for key in (*keys, ~is_used)])
        return float(np.take_along_axis(hits, order[:, :top], axis=1).sum() / top / len(nodes))

    points = {
        size: Point(
            shortlist=size,
            pairs=len(np.unique(pair_keys(xs, candidates)[:, :size][is_used[:, :size]])),
            together=precision(size, -np.where(disclosed, local, joint), ~disclosed),
            links_hidden=precision(size, -joint),
        )
        for size in (min(size, candidates.shape[1]) for size in sizes)
    }
    lacking = np.minimum(truth.degree(nodes) - known.degree(nodes), top)
    return Curve(len(nodes), precision(top), float(lacking.mean() / top), list(points.values()))


def _counts(graph: ArcSet, lists: Shortlists) -> Numbers:
    """Count the common neighbours of each node and each of its candidates."""
    matrix = graph.matrix(int(max(lists.nodes.max(), lists.candidates.max())) + 1)
    rows = zip(lists.nodes.tolist(), lists.candidates, strict=True)
    return np.array([matrix[candidates] @ matrix[[x]].toarray()[0] for x, candidates in rows])
