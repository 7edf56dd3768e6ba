from itertools import permutations, product
from statistics import mean

import numpy as np
import pytest

from pplpd.evaluation.metrics import auc, precision_at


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
