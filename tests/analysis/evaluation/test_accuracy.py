from itertools import permutations, product
from statistics import NormalDist, mean

import numpy as np
import pytest

from pplpd.analysis.evaluation.accuracy import auc, auc_gain, auc_interval, precision_at, wilson


def scores_with_ties(seed, links, non_links):
    random = np.random.default_rng(seed)
    return random.integers(4, size=links) / 3, random.integers(3, size=non_links) / 3


@pytest.mark.parametrize("seed", range(5))
def test_auc_equals_a_count_over_all_duels(seed):
    links, non_links = scores_with_ties(seed, 20, 50)
    duels = [1 if a > b else 0.5 if a == b else 0 for a, b in product(links, non_links)]
    assert auc(links, non_links) == pytest.approx(mean(duels))


@pytest.mark.parametrize("seed", range(5))
def test_precision_is_the_mean_over_every_input_order(seed):
    links, non_links = scores_with_ties(seed, 2, 4)
    pairs = [(score, 1) for score in links] + [(score, 0) for score in non_links]
    rankings = [sorted(order, key=lambda pair: -pair[0]) for order in permutations(pairs)]
    for k in range(1, len(pairs) + 1):
        hits = mean(sum(is_link for _, is_link in ranking[:k]) for ranking in rankings)
        assert precision_at(k, links, non_links) == pytest.approx(hits / k)


def test_a_score_that_says_nothing_does_as_well_as_chance():
    assert auc(np.zeros(10), np.zeros(90)) == 0.5
    assert precision_at(5, np.zeros(10), np.zeros(90)) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("hits", "trials", "interval"),
    [(81, 263, (0.2553, 0.3662)), (15, 148, (0.0624, 0.1605)), (0, 20, (0, 0.1611))],
)
def test_wilsons_interval_is_as_newcombe_published_it_in_1998(hits, trials, interval):
    assert wilson(hits / trials, trials) == pytest.approx(interval, abs=5e-5)


def test_the_intervals_of_auc_hold_the_truth_about_19_times_in_20():
    random, held = np.random.default_rng(1), []
    weak, strong = (NormalDist().cdf(shift / 2**0.5) for shift in (0.5, 1.5))
    for _ in range(400):
        links, non_links = random.normal(size=33), random.normal(size=66)
        after = random.normal(1.5, size=33), non_links
        low, high = auc_interval(auc(*after), 33, 66)
        _, least, most = auc_gain((links + 0.5, non_links), after)
        held.append((low <= strong <= high, least <= strong - weak <= most))
    assert np.mean(held, axis=0) == pytest.approx([0.95, 0.95], abs=0.03)
