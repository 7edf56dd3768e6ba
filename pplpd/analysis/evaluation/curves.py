"""The precision of a table of recommendations: alone, by counts and by suggestions.

Each figure comes with the number of pairs that `recommend --nodes` would spend on it.
"""

from typing import Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from pplpd.analysis.evaluation.arcs import ArcSet, Numbers, Pairs
from pplpd.analysis.shortlists import Chooser, Mask, Shortlists, by_walks, pair_keys
from pplpd.analysis.suggested_links import Ranker
from pplpd.core.policy import Policy
from pplpd.core.protocol.rows import MOST_WALKS, best_new_links, count_walks
from pplpd.core.protocol.suggest import Recognised, names_requests
from pplpd.model.graph import EMPTY, NO_NODES, Nodes

RANDOM_NODES = 1000
NODES = 200  # the size of the other groups of nodes
NEW_NODE_LINKS = 3  # A node with at most this many links counts as new.
_SHORTLISTS = (25, 50, 100, 200)
_ROW_LENGTH = Policy().suggestions

Hits = Literal["hidden_from_both", "in_either_file"]


class Point(msgspec.Struct, frozen=True):
    """The precision of the table by counts, with shortlists of one size."""

    shortlist: int
    pairs: int
    together: float
    links_hidden: float  # if the partner gives only counts


class Suggestions(msgspec.Struct, frozen=True):
    """The precision of the table by suggestions, with one row for each node."""

    row_length: int
    pairs: int
    precision: float


class Curve(msgspec.Struct, frozen=True):
    """The precision for one group of nodes."""

    nodes: int
    hits: Hits
    own_scores: dict[str, float]  # the precision of each way to rank without the partner
    alone: float  # the best of those
    alone_by: str  # its name
    possible: float  # the best possible; below 1 if a node has fewer than `top` links to find
    points: list[Point]
    # A row holds neither another kind of node nor a link of the partner's. So there is no figure
    # if the candidates are of another kind, or if the partner's links are hits.
    suggestions: Suggestions | None


def draw_curves(
    ours: ArcSet,
    theirs: ArcSet,
    hidden: Pairs,
    nodes: int,
    first_column: Mask | None,
    top: int,
    seed: int,
) -> dict[str, Curve]:
    """Compute a curve each for random nodes, for our best connected ones, and for new ones.

    The `hidden` links are removed from our graph first, so that there are links to find. For the
    random nodes, the partner loses them too, and only they are hits. For the other groups, the
    partner's own links are hits as well.

    With two kinds of node, `first_column` marks the kind that is measured.
    """
    known, random = ours.without(hidden), np.random.default_rng(seed)
    degrees = known.degree(np.arange(nodes))
    measured = np.flatnonzero(degrees if first_column is None else degrees * first_column)
    new = random.permutation(measured[degrees[measured] <= NEW_NODE_LINKS])[:NODES]
    well_known = measured[np.argsort(-degrees[measured], kind="stable")][:NODES]
    anyone = random.permutation(measured)[:RANDOM_NODES]
    unaware, union = theirs.without(hidden[theirs.has(hidden)]), ours | theirs
    groups: dict[str, tuple[Numbers, ArcSet, ArcSet, Hits]] = {
        "random": (anyone, unaware, ours, "hidden_from_both"),
        "well_known": (well_known, theirs, union, "in_either_file"),
        "new": (new, theirs, union, "in_either_file"),
    }
    asker = _Asker(known, nodes, first_column, top, random)
    return {
        name: asker.curve(group.astype(np.int32), partner, truth, hits)
        for name, (group, partner, truth, hits) in groups.items()
        if len(group)
    }


class _Asker:
    """Makes the tables that a holder of the `known` links would get."""

    def __init__(
        self, known: ArcSet, nodes: int, kinds: Mask | None, top: int, random: np.random.Generator
    ) -> None:
        self._known, self._kinds, self._top, self._random = known, kinds, top, random
        self._graph = known.unnamed_graph(nodes)
        # A node whose links are all hidden would not be in our file, so we could not name it.
        self._allowed = self._graph.degrees() > 0

    def curve(self, nodes: Nodes, theirs: ArcSet, truth: ArcSet, hits: Hits) -> Curve:
        known, top = self._known, self._top
        sizes = [top, *(size for size in _SHORTLISTS if size > top)]
        lists = by_walks(self._graph, nodes, sizes[-1], allowed=self._allowed, kinds=self._kinds)
        candidates, is_used = lists.candidates, lists.candidates != EMPTY
        sizes = sorted({min(size, candidates.shape[1]) for size in sizes})
        local, joint = _counts(known, lists), _counts(theirs | known, lists)
        disclosed, keys = _linked(theirs, nodes, candidates), pair_keys(nodes[:, None], candidates)
        # A disclosed link goes to the top of the table if it is a hit, and otherwise to the bottom.
        is_later = disclosed if hits == "hidden_from_both" else ~disclosed

        def precision(table: Nodes) -> float:
            return float(_linked(truth, nodes, table).sum() / top / len(nodes))

        def ranked(size: int, *by: NDArray[np.generic]) -> float:
            """Rank each node's first `size` candidates, and return the precision of the `top`.

            The last array decides the order, and those before it break ties.
            """
            order = np.lexsort([each[:, :size] for each in (*by, ~is_used)])
            return precision(np.take_along_axis(candidates, order[:, :top], axis=1))

        alone = {
            "merit": ranked(top),
            "popularity": precision(self._by_popularity(nodes)),
            # This is the table by counts with a partner that has no links.
            "common_neighbours": max(ranked(size, -local) for size in sizes),
        }
        points = [
            Point(
                shortlist=size,
                pairs=len(np.unique(keys[:, :size][is_used[:, :size]])),
                together=ranked(size, -np.where(disclosed, local, joint), is_later),
                links_hidden=ranked(size, -joint),
            )
            for size in sizes
        ]
        suggestions = None
        if self._kinds is None and hits == "hidden_from_both":
            pairs = len(nodes) + names_requests(int(self._allowed.sum()))
            table = self._by_suggestions(nodes, theirs)
            suggestions = Suggestions(_ROW_LENGTH, pairs, precision(table))
        wide, best = nodes.astype(np.int64), max(alone, key=alone.__getitem__)
        possible = float(np.minimum(truth.degree(wide) - known.degree(wide), top).mean() / top)
        return Curve(len(nodes), hits, alone, alone[best], best, possible, points, suggestions)

    def _by_popularity(self, nodes: Nodes) -> Nodes:
        """Give the chooser no merits, so that it fills each list with the best connected nodes."""
        chooser = Chooser(self._graph, self._allowed, kinds=self._kinds)
        return chooser.best(nodes, self._top, [(NO_NODES, np.zeros(0))] * len(nodes)).candidates

    def _by_suggestions(self, nodes: Nodes, theirs: ArcSet) -> Nodes:
        partner = theirs.unnamed_graph(self._graph.nodes)
        served = np.where(count_walks(partner, nodes) <= MOST_WALKS, nodes, EMPTY)
        ties = self._random.permutation(partner.nodes).astype(np.uint64)
        rows = best_new_links(partner, served, _ROW_LENGTH, ties)
        recognised = np.isin(rows.nodes, np.flatnonzero(self._allowed))
        scores = np.exp2(rows.exponents[recognised].astype(np.float64))
        entries = Recognised(recognised.nonzero()[0], rows.nodes[recognised], scores)
        ranker = Ranker(self._graph, self._allowed, len(nodes))
        return ranker.rank(nodes, self._top, entries).candidates


def _linked(graph: ArcSet, nodes: Nodes, candidates: Nodes) -> Mask:
    """Mark the candidates that the graph links to their node."""
    pairs = np.column_stack((nodes.repeat(candidates.shape[1]), candidates.ravel()))
    is_linked: Mask = graph.has(pairs.astype(np.int64)).reshape(candidates.shape)
    is_linked[candidates == EMPTY] = False
    return is_linked


def _counts(graph: ArcSet, lists: Shortlists) -> Numbers:
    """Count the common neighbours of each node and each of its candidates."""
    matrix = graph.matrix(int(max(lists.nodes.max(), lists.candidates.max())) + 1)
    rows = zip(lists.nodes.tolist(), lists.candidates, strict=True)
    return np.array([matrix[candidates] @ matrix[[x]].toarray()[0] for x, candidates in rows])
