"""How well scores tell links from non-links, and 95% intervals for that."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Scores = NDArray[np.float64]

_Z = 1.959964


def auc(links: Scores, non_links: Scores) -> float:
    """Return the chance that a link outscores a non-link. A tie, which is common, counts half."""
    return float(_share_beaten(links, non_links).mean())


def precision_at(k: int, links: Scores, non_links: Scores) -> float:
    """Return the share of links among the k best pairs, averaged over every order of the ties."""
    pairs = np.concatenate((links, non_links))
    cut = np.sort(pairs)[-k]
    places_left = k - (pairs > cut).sum()
    share_of_tied = (links == cut).sum() / (pairs == cut).sum()
    return float(((links > cut).sum() + places_left * share_of_tied) / k)


def wilson(share: float, trials: int) -> tuple[float, float]:
    """Return Wilson's score interval for a proportion."""
    return _score_interval(share, lambda truth: truth * (1 - truth) / trials)


def auc_interval(area: float, links: int, non_links: int) -> tuple[float, float]:
    """Return an interval for the AUC, by Newcombe's method 5 (2006).

    A bootstrap would give an interval of no width when the AUC is 1.
    """

    def variance(truth: float) -> float:
        spread = (1 - truth) / (2 - truth) + truth / (1 + truth)
        size = (links + non_links) / 2
        return truth * (1 - truth) * (1 + (size - 1) * spread) / (links * non_links)

    return _score_interval(area, variance)


def auc_gain(
    before: tuple[Scores, Scores], after: tuple[Scores, Scores]
) -> tuple[float, float, float]:
    """Return the rise in AUC on the same pairs, and its interval, after DeLong et al. (1988)."""
    by_link = _share_beaten(*after) - _share_beaten(*before)
    by_non_link = _share_beaten(*after[::-1]) - _share_beaten(*before[::-1])
    gain = float(by_link.mean())
    if min(len(by_link), len(by_non_link)) < 2:
        return gain, -1.0, 1.0
    margin = _Z * math.sqrt(sum(each.var(ddof=1) / len(each) for each in (by_link, by_non_link)))
    return gain, max(-1.0, gain - margin), min(1.0, gain + margin)


def _share_beaten(scores: Scores, rivals: Scores) -> Scores:
    ordered = np.sort(rivals)
    beaten = ordered.searchsorted(scores, "left") + ordered.searchsorted(scores, "right")
    return np.asarray(beaten / 2 / len(rivals), np.float64)


def _score_interval(observed: float, variance: Callable[[float], float]) -> tuple[float, float]:
    """Find the range of true values that lie within `_Z` standard errors of the observed one."""

    def bound(outside: float) -> float:
        inside = observed
        for _ in range(50):
            middle = (inside + outside) / 2
            if (middle - observed) ** 2 <= _Z**2 * variance(middle):
                inside = middle
            else:
                outside = middle
        return inside

    return bound(0.0), bound(1.0)
