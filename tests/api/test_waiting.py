"""Deadlines, and when the client wakes a job or stops waiting for it."""

from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from pplpd import Job
from pplpd.api.waiting import Waiting, _has_replied, until_settled


@pytest.mark.parametrize(
    ("mode", "hides_pairs", "expected"),
    [("new", True, True), ("psi", False, False), ("blind", None, True), ("psi", None, False)],
)
def test_failures_of_hidden_pairs_do_not_change_the_waiting(mode, hides_pairs, expected):
    def part(failed):
        return Job(1, "xyz", mode, "done", 2, 2, 0, failed, "ann", 0, "", hides_pairs=hides_pairs)

    assert _has_replied(part(failed=1))
    assert _has_replied(part(failed=2)) == expected


def test_a_later_timeout_cannot_extend_a_deadline():
    outer = Waiting().within(5, through_outages=True)
    assert outer.within(60) == outer.within(None) == outer
    assert outer.within(1).deadline < outer.deadline


@pytest.mark.parametrize(("first", "wakes"), [("waiting", 1), ("running", 0)])
def test_a_job_is_woken_only_at_the_first_poll(first, wakes):
    def job(state):
        part = Job(1, "xyz", "", state, 2, 0, 0, 0, "ann", 0, "")
        return replace(part, peers={"xyz": part, "uvw": part})

    call, states = Mock(), map(job, [first, "waiting", "running", "waiting"])
    assert len(list(until_settled(states, call, "", patient=True))) == 4
    assert call.call_count == wakes
