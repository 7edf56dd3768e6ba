"""Scores beyond the count: from joint degrees, from the common neighbours' degrees, or from paths.

The asker computes the scores by itself. Only `show_paths` here discloses anything, for `katz`, and
the policy must allow it with `paths`. The asker, semi-honest or not, then learns how many paths of
three links join x and y in the answerer's graph: exactly below 8, and otherwise to three binary
digits. That can show a link of which neither end was named: if x's only neighbour is a and y's is
b, it is the link a–b. Neither the audit nor `pairs_per_node` sees that. The time that counting
takes shows the size of the answerer's graph.

The answerer learns only that paths were asked for.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from msgspec import UNSET, Meta, UnsetType
from numpy.typing import NDArray

from pplpd.model.errors import ProtocolError
from pplpd.model.graph import Graph

_Whole = NDArray[np.integer[Any]]
_Real = NDArray[np.float64]


SHOWN_BITS = 3
_WIDTH = 6  # The width is fixed, so that a reply's length does not depend on the number.
_NODES_AT_A_TIME = 2**14

# Both fields are left out of their messages unless `katz` is asked for.
PathsWanted = bool | UnsetType
PathsShown = Annotated[bytes, Meta(min_length=_WIDTH, max_length=_WIDTH)] | UnsetType


def _jaccard(common: int, degree_x: int, degree_y: int) -> float:
    union = degree_x + degree_y - common
    return common / union if union > 0 else 0.0


def _cosine(common: int, degree_x: int, degree_y: int) -> float:
    return common / math.sqrt(degree_x * degree_y) if degree_x and degree_y else 0.0


def _preferential_attachment(_common: int, degree_x: int, degree_y: int) -> float:
    return degree_x * degree_y


SCORES: dict[str, Callable[[int, int, int], float]] = {
    "jaccard": _jaccard,
    "cosine": _cosine,
    "preferential_attachment": _preferential_attachment,
}

# What a common neighbour adds to the score, by its degree.
WEIGHTS: dict[str, Callable[[_Real], _Real]] = {
    "adamic_adar": lambda degrees: 1 / np.log(np.maximum(degrees, 2)),
    "resource_allocation": lambda degrees: 1 / degrees,
}

KATZ_BETA = 0.005
SCORE_NAMES = (*SCORES, *WEIGHTS, "katz")


def katz(common: int, paths: int) -> float:
    """Compute Katz's index, up to paths of three links. A common neighbour is a path of two."""
    # Add whole numbers and multiply once, so that equal indexes tie exactly.
    return KATZ_BETA**3 * (round(1 / KATZ_BETA) * common + paths)


def class_of(degrees: _Whole) -> NDArray[np.uint8]:
    """Return each degree's class, which is its bit length."""
    return np.asarray(np.frexp(degrees)[1], np.uint8)


def degree_of(classes: _Whole) -> _Real:
    """Return the geometric middle of the degrees in each class."""
    return np.asarray(2.0 ** (classes - 0.5), np.float64)


def weighted_scores(own_degrees: _Whole, others_by_class: _Whole) -> dict[str, float]:
    """Sum each of WEIGHTS over the common neighbours.

    Those that our graph alone makes common count with their `own_degrees`. The others are known
    only as a number for each class, and count with the middle of their class.
    """
    degrees = np.concatenate(
        [own_degrees.astype(np.float64), degree_of(np.arange(len(others_by_class)))]
    )
    counts = np.concatenate([np.ones(len(own_degrees)), others_by_class])
    # Sum exactly, so that the order of the terms cannot break a tie in a ranking.
    return {
        name: math.fsum((weight(degrees) * counts).tolist()) for name, weight in WEIGHTS.items()
    }


def count_paths(graph: Graph, x: int | None, y: int | None) -> int:
    """Count the simple paths x–a–b–y.

    This reads every link of the graph. Following only the links of x's neighbours would take a time
    that shows their degrees.
    """
    near_x, near_y = np.zeros((2, graph.nodes), np.bool_)
    near_x[graph.neighbours(x)] = near_y[graph.neighbours(y)] = True
    ends = [node for node in (x, y) if node is not None]
    near_x[ends] = near_y[ends] = False
    paths = 0
    for first in range(0, graph.nodes, _NODES_AT_A_TIME):
        offsets = graph.offsets[first : first + _NODES_AT_A_TIME + 1]
        from_x = near_x[first : first + _NODES_AT_A_TIME].repeat(np.diff(offsets))
        to_y = near_y.take(graph.targets[offsets[0] : offsets[-1]])
        paths += int(np.count_nonzero(from_x & to_y))
    return paths


def highest_bits(paths: int) -> int:
    """Round a number down to three binary digits, which takes off less than a fifth."""
    dropped = max(0, paths.bit_length() - SHOWN_BITS)
    return paths >> dropped << dropped


def show_paths(graph: Graph, nodes: Sequence[int | None], wanted: PathsWanted) -> PathsShown:
    """Return the answerer's rounded number of paths, for its reply, if the query wants it."""
    return highest_bits(count_paths(graph, *nodes)).to_bytes(_WIDTH) if wanted else UNSET


def add_paths(graph: Graph, nodes: Sequence[int | None], shown: PathsShown) -> int:
    """Add the asker's own paths to those that the answerer has shown."""
    if shown is UNSET:
        raise ProtocolError("the answer lacks the `paths` that were asked for")
    return count_paths(graph, *nodes) + int.from_bytes(shown)
