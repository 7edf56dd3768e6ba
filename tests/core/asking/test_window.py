"""How many pairs a job keeps in flight, as its answerer sees it on a mock clock."""

from collections import Counter

import pytest
import trio

from pplpd.core.asking import asker, window
from pplpd.core.asking.window import WIDEST, Speed, Speedometer
from pplpd.core.network.outbound import MAX_IN_FLIGHT
from tests.core.asking.test_pace import Move, Store

PAIR = "ann", "bo"


def bursts(run_job, job, round_trip, delays):
    """Return how many queries arrive at each instant, when they are answered after `delays`."""
    queries = [Move(delay=delay) for delay in delays]
    seen, results = run_job(job, {"hello": [Move(delay=round_trip)], job.mode: queries})
    assert len(results) == len(job.pairs)
    return list(Counter(time for time, kind, _ in seen if kind == job.mode).values())


def test_the_window_widens_for_a_distant_peer_up_to_what_the_peer_reads(run_job, logs):
    sizes = bursts(run_job, Store([PAIR] * 240, "psi"), 0.5, [0.5] * 240)
    assert sizes[:5] == [1, 17, 34, WIDEST, WIDEST] and WIDEST < MAX_IN_FLIGHT


def test_the_window_stays_narrow_for_a_peer_that_is_near_but_slow(run_job, logs):
    delays = [4 + number / 2 for number in range(60)]  # so that no two replies come together
    seen, _ = run_job(Store([PAIR] * 60, "psi"), {"psi": [Move(delay=each) for each in delays]})
    sent = [time for time, kind, _ in seen if kind == "psi"]
    answered = [time + delay for time, delay in zip(sent, delays, strict=True)]
    in_flight = [sum(a <= now < b for a, b in zip(sent, answered, strict=True)) for now in sent]
    assert 16 <= max(in_flight) <= 19


def test_rule_6_the_window_does_not_depend_on_what_matched(run_job, logs):
    with_matches, without = (
        bursts(run_job, Store([pair] * 80, "psi"), 0.5, [0.5] * 80) for pair in (PAIR, ("a", "b"))
    )
    assert with_matches == without


def test_rule_9_the_window_of_a_blind_job_is_fixed(run_job, logs):
    assert max(bursts(run_job, Store([PAIR] * 24, "blind"), 0.5, [0.5] * 24)) == 4


def test_queries_with_long_lists_do_not_fill_a_wide_window(run_job, logs, monkeypatch):
    monkeypatch.setattr(asker, "LONGEST_USUAL", 8)
    assert max(bursts(run_job, Store([PAIR] * 40, "psi"), 0.5, [0.5] * 40)) == 8


def test_a_job_is_measured(run_job, logs, monkeypatch):
    meter = Speedometer()
    monkeypatch.setattr(asker, "Speedometer", lambda: meter)
    bursts(run_job, Store([PAIR] * 10, "psi"), 0, [2] * 10)
    assert meter.latest == {"xyz": {"x25519": Speed(seconds=4, queries=10, neighbours=320)}}


async def measured(*runs):
    """Each run is a number of queries, the seconds of each, and the pause after them."""
    meter = Speedometer()
    for queries, seconds, pause in runs:
        for _ in range(queries):
            started = trio.current_time()
            await trio.sleep(seconds)
            meter.note_answer("xyz", "strict", started, 32)
        await trio.sleep(pause)
    return meter.latest.get("xyz", {}).get("strict")


@pytest.mark.parametrize(
    ("runs", "speed"),
    [
        ([(10, 0.25, 0)], Speed(2.5, 10, 320)),
        ([(10, 0.25, 3600), (20, 0.5, 0)], Speed(10, 20, 640)),
        ([(10, 0.25, 3600), (window._FEWEST_QUERIES - 1, 9, 0)], Speed(2.5, 10, 320)),
        ([(10, 0.01, 1)] * 20, None),
    ],
    ids=["one run", "a wait is left out", "too few queries", "too short"],
)
async def test_the_speed_is_that_of_the_last_run_that_was_long_enough(autojump_clock, runs, speed):
    assert await measured(*runs) == speed
