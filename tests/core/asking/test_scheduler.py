"""The scheduler alone: events go in, actions come out, and time is a number."""

import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplpd.core.asking.scheduler import (
    Entry,
    Finish,
    LoadPage,
    ReadBudget,
    Save,
    Scheduler,
    Send,
    WaitUntil,
)
from pplpd.core.protocol.messages import Refusal

PAGE = 4


class Job:
    """Plays the driver, with a store of pairs and a clock that moves only in a wait."""

    def __init__(self, pairs, *, in_order=False, queries_are_alike=False):
        self.scheduler = Scheduler(in_order=in_order, queries_are_alike=queries_are_alike)
        self.left = dict(enumerate(map(tuple, pairs)))
        self.now, self.budget, self.pings, self.next_action = 0.0, None, 0, None

    def sends(self):
        """Go on until the scheduler waits or ends, and return the positions that it has sent."""
        sent = []
        while True:
            match action := self.scheduler.next_action(self.now):
                case LoadPage(start):
                    page = [Entry(*each) for each in self.left.items() if each[0] >= start]
                    self.scheduler.page_loaded(page[:PAGE])
                case ReadBudget():
                    self.pings += 1
                    if self.budget is not None:
                        self.scheduler.budget_read(self.budget)
                case Send(positions):
                    sent += positions
                case Save() if not self.left:
                    self.scheduler.stop()
                case WaitUntil() | Finish():
                    self.next_action = action
                    return sent

    def waits(self):
        """Let the wait pass, and return its seconds."""
        assert self.sends() == []
        before, self.now = self.now, self.next_action.deadline
        return self.now - before

    def answer(self, *positions):
        for position in positions:
            del self.left[position]
            self.scheduler.answered(position)

    def refuse(self, position, reason, retry_after, node=None):
        if retry_after is None:
            del self.left[position]
        refusal = Refusal(reason, "", retry_after, node)
        self.scheduler.refused(position, refusal, "refused", self.now)

    def lose(self, position, *, reached_peer=True):
        self.scheduler.lost(position, "lost", reached_peer=reached_peer)


def distinct(count):
    return [(f"x{number}", f"y{number}") for number in range(count)]


def test_one_pair_goes_alone_until_the_peer_has_answered():
    job = Job(distinct(7))
    assert job.scheduler.status.state == "queued"
    assert job.sends() == [0] and job.next_action == WaitUntil(math.inf)
    del job.left[0]
    job.scheduler.not_sent(0)
    assert job.sends() == [1]
    job.answer(1)
    assert job.sends() == [2, 3, 4, 5, 6] and job.scheduler.status.state == "running"
    job.answer(2, 3, 4, 5, 6)
    assert job.sends() == [] and isinstance(job.next_action, Finish)


@pytest.mark.parametrize(
    ("retry_after", "waits"),
    [
        (None, [0.5, 1, 2, 4, 8, 16, 30, 30, 30, 30, 30, 30]),
        (86400, [0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]),
        (3, [0.5, 1, 2, 3, 3]),
        (0, [0.05, 0.05]),
    ],
)
def test_waits_double_up_to_a_limit_and_start_again_after_an_answer(retry_after, waits):
    job, waited = Job([()] * 2, queries_are_alike=True), []
    for _ in range(2):
        for _ in waits:
            [position] = job.sends()
            if retry_after is None:
                job.lose(position, reached_peer=False)
            else:
                job.refuse(position, "pairs", retry_after)
            waited.append(job.waits())
            assert job.scheduler.status.state == "waiting"
        job.answer(*job.sends())
    assert waited == pytest.approx(2 * waits)


def test_a_spent_node_puts_off_only_its_own_pairs():
    job = Job(["ab", "cd", "ea", "fg", "ah"])
    job.refuse(*job.sends(), "pairs_per_node", 100, node="a")
    job.answer(*job.sends())
    assert job.sends() == [3]
    job.answer(3)
    assert job.waits() == 0.5
    assert job.scheduler.status == ("waiting", "refused", 100, "pairs_per_node")
    assert job.sends() == [0]


def test_small_pairs_are_tried_after_a_large_one_lacks_probes_but_not_for_ever():
    job = Job(distinct(50))
    for position in range(33):
        assert job.sends() == [position]
        job.refuse(position, "probes", 100)
    assert job.waits() == 0.5


def test_nodes_in_order_get_batches_that_the_budget_pays_for():
    job = Job(distinct(9), in_order=True)
    job.answer(*job.sends())
    for budget, batch in ((3, [1, 2, 3]), (0, [4]), (None, [5, 6, 7, 8])):
        job.budget = budget
        assert job.sends() == batch
        job.answer(*batch)


@pytest.mark.parametrize(
    ("options", "tried"),
    [
        ({}, [0, 1, 2, 0]),
        ({"in_order": True}, [0, 0, 1, 2]),
        ({"in_order": True, "queries_are_alike": True}, [0, 0, 0, 0]),
    ],
)
def test_a_pair_on_which_the_peer_may_fail_holds_up_no_other(options, tried):
    job = Job(distinct(3), **options)
    for position in tried:
        assert job.sends() == [position]
        job.lose(position)
        job.waits()


def test_after_a_refusal_of_all_the_rest_goes_in_one_batch_without_a_ping():
    job = Job(distinct(9), in_order=True)
    job.refuse(*job.sends(), "total_pairs", None)
    assert job.scheduler.refusal_of_all.reason == "total_pairs"
    assert (job.sends(), job.pings) == ([*range(1, 9)], 0)


@pytest.mark.parametrize("early", [False, True], ids=["during the wait", "just before it"])
@pytest.mark.parametrize(
    ("event", "for_budget", "ends_wait"),
    [
        ("wake", False, True),
        ("wake", True, True),
        ("terms_changed", True, True),
        ("terms_changed", False, False),
    ],
)
def test_new_terms_end_only_a_wait_for_a_budget(event, for_budget, ends_wait, early):
    job = Job([()], queries_are_alike=True)

    def fail():
        job.refuse(0, "pairs", 100) if for_budget else job.lose(0)

    job.sends()
    fail()
    assert early or job.sends() == []
    getattr(job.scheduler, event)()
    assert job.sends() == [0] * ends_wait
    if ends_wait:  # and only once
        fail()
        assert job.waits() == 1


def test_a_stop_lets_the_pairs_in_flight_finish():
    job = Job(distinct(3))
    job.sends()
    job.scheduler.stop()
    assert job.sends() == [] and job.next_action == WaitUntil(math.inf)
    job.answer(0)
    assert job.sends() == [] and isinstance(job.next_action, Finish)


def test_after_a_fault_of_ours_the_job_waits_and_saves_before_it_asks_again():
    job = Job(distinct(3))
    job.answer(*job.sends())
    job.sends()
    job.scheduler.interrupt("the disk is full")
    assert job.waits() == 0.5 and job.scheduler.status.reason == "the disk is full"
    assert isinstance(job.scheduler.next_action(job.now), Save)
    assert job.sends() == [1]


def test_a_waiting_job_shows_as_running_only_once_another_replica_gets_on():
    job = Job(distinct(1))
    job.lose(*job.sends())
    job.waits()
    job.scheduler.replicas_progressed()
    job.left = {-1: ()}  # the job is open, but no page has the pair
    assert job.waits() == 1 and job.scheduler.status.state == "waiting"
    job.scheduler.replicas_progressed()
    assert job.scheduler.status.state == "running"


@given(st.data(), st.booleans(), st.booleans())
def test_whatever_goes_wrong_for_a_while_each_pair_is_answered_once(data, in_order, alike):
    job = Job(pairwise("abcdefghij"), in_order=in_order, queries_are_alike=alike)
    faults = data.draw(st.lists(st.sampled_from(["none", "lost", "pairs", "probes", "node"])))
    in_flight = []
    for _ in range(1000):
        in_flight += job.sends()
        assert len(set(in_flight)) == len(in_flight) and job.left.keys() >= set(in_flight)
        if isinstance(job.next_action, Finish):
            break
        if not in_flight:
            job.waits()
            continue
        position = in_flight.pop(data.draw(st.integers(0, len(in_flight) - 1)))
        match faults.pop() if faults else "none":
            case "none":
                job.answer(position)
            case "lost":
                job.lose(position)
            case "node":
                job.refuse(position, "pairs_per_node", 5, node=job.left[position][0])
            case reason:
                job.refuse(position, reason, 5)
    assert not job.left and isinstance(job.next_action, Finish)
