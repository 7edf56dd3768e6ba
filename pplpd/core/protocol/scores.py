"""Scores beyond the count: from the joint degrees, the common neighbours' degrees, or paths."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Whole = NDArray[np.integer[Any]]
_Real = NDArray[np.float64]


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
    """Katz's index, up to paths of three links. A common neighbour is a path of two."""
    # One product of a whole number, so that equal indexes tie exactly.
    return KATZ_BETA**3 * (round(1 / KATZ_BETA) * common + paths)


def class_of(degrees: _Whole) -> NDArray[np.uint8]:
    """The bit length of each degree."""
    return np.asarray(np.frexp(degrees)[1], np.uint8)


def degree_of(classes: _Whole) -> _Real:
    """The geometric middle of each class."""
    return np.asarray(2.0 ** (classes - 0.5), np.float64)


def weighted_scores(own_degrees: _Whole, others_by_class: _Whole) -> dict[str, float]:
    """Our own degrees stand for the neighbours that our graph alone makes common."""
    degrees = np.concatenate(
        [own_degrees.astype(np.float64), degree_of(np.arange(len(others_by_class)))]
    )
    counts = np.concatenate([np.ones(len(own_degrees)), others_by_class])
    # An exact sum, so that the order of the terms cannot break a tie in a ranking.
    return {
        name: math.fsum((weight(degrees) * counts).tolist()) for name, weight in WEIGHTS.items()
    }
