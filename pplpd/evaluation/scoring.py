"""Every score of some pairs, as the protocol would give it and as it is in the clear."""

import numpy as np

from pplpd.evaluation.adjacency import Adjacency, Numbers, Pairs
from pplpd.evaluation.metrics import Scores
from pplpd.protocol.scores import SCORES, WEIGHTS, class_of, degree_of


def exact_scores(graph: Adjacency, pairs: Pairs) -> dict[str, Scores]:
    rows, shared = graph.common_neighbours(pairs)
    counts = np.bincount(rows, minlength=len(pairs))
    facts = np.column_stack((counts, graph.degrees(pairs))).tolist()
    return {
        "common_neighbours": counts.astype(np.float64),
        **{name: np.array([score(*fact) for fact in facts]) for name, score in SCORES.items()},
        **_weighted(rows, graph.degree(shared).astype(np.float64), len(pairs)),
    }


def estimated_scores(
    ours: Adjacency, theirs: Adjacency, joint: Adjacency, pairs: Pairs
) -> dict[str, Scores]:
    """The weighted scores, from our own degrees and the classes of the partner's."""
    rows, shared = joint.common_neighbours(pairs)
    x, y = pairs[rows].T
    local = ours.has(np.column_stack((x, shared))) & ours.has(np.column_stack((y, shared)))
    degrees = ours.degree(shared).astype(np.float64)
    degrees[~local] = degree_of(class_of(theirs.degree(shared[~local])))
    return _weighted(rows, degrees, len(pairs))


def _weighted(rows: Numbers, degrees: Scores, pairs: int) -> dict[str, Scores]:
    # Rounded, so that the order of the terms cannot break a tie.
    return {
        name: np.bincount(rows, weight(degrees), pairs).astype(np.float64).round(10)
        for name, weight in WEIGHTS.items()
    }
