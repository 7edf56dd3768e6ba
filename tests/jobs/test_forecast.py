"""Forecasts, against a plain simulation of the budgets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from pplpd.core.answering.terms import terms_of
from pplpd.core.asking.named_pair import NamedPair
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Cost
from pplpd.core.asking.window import Speed
from pplpd.core.policy import Policy
from pplpd.core.protocol.dh_psi import DH_X25519
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.core.protocol.sealed import SEALED
from pplpd.core.snapshot import Snapshot
from pplpd.jobs.forecast import node_schedule, outlook
from pplpd.jobs.proposal import NodeCosts
from pplpd.model.graph import ProtectedIds
from pplpd.model.ids import IdScheme
from tests.helpers.support import some_pairs, split_graph, store_of

DAY = 86400
OPTIONS = QueryOptions("xyz", "psi")


def foresee(count, *, busiest=1, left=None, competing=0, speed=None, **terms):
    cost = Cost(count, busiest, 48 * count, 32 * count)
    terms = replace(terms_of(Policy()), left=left, **terms)
    return outlook(cost, OPTIONS, DH_X25519, terms, competing, now=0, speed=speed)


@given(
    st.integers(1, 300),
    st.integers(1, 50),
    st.floats(0, 1),
    st.sampled_from(["pairs", "probes", "pairs_per_node"]),
)
def test_a_job_ends_in_the_window_that_was_foreseen(pairs, allowed, share_left, key):
    unit, room = 48 if key == "probes" else 1, int(allowed * share_left)
    left = replace(BudgetLeft(10**6, 10**6, 10**6), **{key: unit * room})
    limits = {"pairs_per_node": 10**6, key: unit * allowed}
    seen = foresee(pairs, busiest=pairs, left=left, **limits)
    days, to_do = 0, pairs - room
    while to_do > 0:
        days, to_do = days + 1, to_do - allowed
    if key == "pairs_per_node" and room < pairs <= allowed:  # the spent node may be another
        assert not seen.waits and "may have to wait" in seen.warnings[0]
    else:
        assert (seen.ends // DAY, seen.waits, len(seen.warnings)) == (days, days > 0, days > 0)


@given(st.lists(st.integers(1, 30), min_size=1), st.integers(1, 50), st.integers(1, 300))
def test_nodes_are_finished_in_the_windows_that_were_foreseen(costs, allowed, total):
    queries, room = np.cumsum(costs), allowed // 2
    left = BudgetLeft(room, 10**6, 10**6, total_pairs=total)
    terms = replace(terms_of(Policy(pairs=allowed, total_pairs=total)), left=left)
    cost = Cost(int(queries[-1]), 1, 1, 0)
    finished = [(queries <= min(total, room + day * allowed)).sum() for day in range(302)]
    schedule = node_schedule(NodeCosts(queries, np.array(costs)), cost, terms, now=0)
    assert (schedule.now, schedule.ever) == (finished[0], finished[-1])
    assert schedule.windows == finished.index(finished[-1])


def test_no_node_is_finished_before_its_own_budget_has_paid_for_its_shortlist():
    nodes = NodeCosts(np.arange(1, 61) * 20, np.full(60, 25))
    terms = terms_of(Policy(pairs_per_node=5))
    schedule = node_schedule(nodes, Cost(1200, 50, 1, 0), terms, now=0)
    assert (schedule.now, schedule.each_window, schedule.ever) == (0, 0, 60)


def test_the_rate_and_other_jobs_slow_a_job():
    assert foresee(100, pairs_per_second=0.5).ends == 200
    shared = foresee(100, pairs_per_second=0.5, competing=100, pairs=150)
    assert shared.ends == 400 and "other jobs" in shared.warnings[0]


def test_a_measured_speed_replaces_the_default_and_scales_with_the_lists():
    assert foresee(1000, speed=Speed(seconds=50, queries=100, neighbours=3200)).ends == 500
    of_hubs = foresee(1000, speed=Speed(seconds=50, queries=100, neighbours=53_600))
    assert of_hubs.ends == 50
    assert foresee(1000, speed=Speed(1, 100, 3200), pairs_per_second=2).ends == 500


def test_a_forecast_allows_for_the_padding_that_noise_brings():
    cost, options = Cost(1, 1, 0, 32), QueryOptions("xyz", "sealed")
    exact = Policy(modes=("sealed",), direct_links="hide")
    plain, noisy = (
        outlook(cost, options, SEALED, terms_of(replace(exact, epsilon=epsilon)), 0, 0, None).ends
        for epsilon in (None, 1)
    )
    assert noisy > 10 * plain


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"pairs": 0}, "pairs = 0"),
        ({"pairs_per_node": 0}, "pairs_per_node = 0"),
        ({"modes": ["sealed"]}, "--mode sealed"),
        ({"pairs": 1, "window": 1e9}, "century"),
        ({"pairs": 40, "expires": "1970-01-02"}, "expires = 1970-01-02"),
        (
            {"total_pairs": 500, "left": BudgetLeft(5000, 250, 10**6, 99)},
            "total_pairs = 500 leaves 99",
        ),
    ],
)
def test_a_job_that_cannot_finish_has_no_end_and_a_cause(terms, cause):
    seen = foresee(100, **terms)
    assert seen.ends is None and cause in seen.warnings[0]


@pytest.mark.parametrize("expires", ["1970-01-03", "9999-12-31", "soon", ""])
def test_a_last_day_that_is_far_enough_or_no_date_is_no_obstacle(expires):
    assert foresee(100, pairs=40, expires=expires).ends // DAY == 2


@pytest.mark.parametrize("shape", ["random", "one node", "runs"])
def test_a_sample_of_pages_gives_about_the_cost_of_all(shape):
    first, second = split_graph()
    pairs = {
        "random": some_pairs(first, second, 4000),
        "one node": [("n1", f"y{n}") for n in range(4000)],
        "runs": [(f"x{n // 50}", f"y{n}") for n in range(4000)],
    }[shape]
    pages = [pairs[start : start + 200] for start in range(0, 4000, 200)]
    snapshot = Snapshot(None, IdScheme("exact"), store_of(first), None, ProtectedIds())
    options = OPTIONS._replace(scores=("cosine",))
    whole, sampled = (
        NamedPair.cost_of(pages[::step], step, snapshot, options)("xyz", DH_X25519, None)
        for step in (1, 2)
    )
    assert sampled[:4] == pytest.approx(whole[:4], rel=0.2)
