import os
import threading
from contextlib import closing
from unittest.mock import mock_open, patch

import loky
import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from pplpd.core.precomputed import workers as workers_module
from pplpd.core.precomputed.workers import Workers, restarting


async def test_parallel_keeps_order_and_passes_errors_on():
    def work(start, stop):
        if start <= 500 < stop:
            raise ValueError("the chunk's own")
        return list(range(start, stop))

    with closing(Workers()) as workers:
        chunks = await workers.run("lane", lambda: workers.parallel(work, 495, 10))
        assert [number for chunk in chunks for number in chunk] == list(range(495))
        with pytest.raises(ValueError, match="own"):
            await workers.run("lane", lambda: workers.parallel(work, 1000, 10))


@pytest.mark.parametrize("runner", ["parallel", "serial_yielding"])
async def test_a_cancelled_step_stops_at_its_next_chunk(runner):
    token, scope, started = trio.lowlevel.current_trio_token(), trio.CancelScope(), []
    cancelled = threading.Event()

    def work(start, _stop):
        started.append(start)
        token.run_sync_soon(lambda: scope.cancel() or cancelled.set())
        cancelled.wait(40)

    with closing(Workers()) as workers, scope:
        await workers.run("lane", lambda: getattr(workers, runner)(work, 10**7, 1))
    # A helper goes on until the step's own thread has noticed.
    assert scope.cancelled_caught and len(started) <= (10**6 if runner == "parallel" else 1)


async def test_a_lane_works_off_its_queue_without_the_event_loop_and_holds_up_no_other():
    released, ended = threading.Event(), threading.Semaphore(0)
    steps = 3 * loky.cpu_count()
    with closing(Workers()) as workers:
        async with trio.open_nursery() as nursery:
            for _ in range(steps):
                nursery.start_soon(
                    workers.run, "full", lambda: released.wait(40) and ended.release()
                )
            await wait_all_tasks_blocked()
            assert await workers.run("other", released.is_set) is False
            released.set()
            assert all(ended.acquire(timeout=40) for _ in range(steps))


@pytest.mark.parametrize(
    ("longest_list", "groups"), [(16, [8, 8, 4]), (512, [2] * 10), (0, [1] * 20)]
)
async def test_queued_steps_come_back_in_limited_groups(monkeypatch, longest_list, groups):
    released, seen, wake_all = threading.Event(), [], workers_module._wake_all
    monkeypatch.setattr(loky, "cpu_count", lambda: 1)
    monkeypatch.setattr(
        workers_module, "_wake_all", lambda steps: seen.append(len(steps)) or wake_all(steps)
    )
    with closing(Workers()) as workers:
        async with trio.open_nursery() as nursery:
            for _ in range(20):
                nursery.start_soon(workers.run, "lane", lambda: released.wait(40), longest_list)
            await wait_all_tasks_blocked()
            released.set()
    assert seen == groups


def no_thread(*_, **__):
    raise RuntimeError("can't start new thread")


async def test_a_step_whose_thread_could_not_start_is_never_run(monkeypatch):
    ran = []
    with closing(Workers()) as workers:
        with monkeypatch.context() as exhausted, pytest.raises(RuntimeError):
            exhausted.setattr(trio.lowlevel, "start_thread_soon", no_thread)
            await workers.run("lane", lambda: ran.append("failed"))
        assert await workers.run("lane", lambda: ran.append("next") or 7) == 7
    assert ran == ["next"]


async def test_background_work_is_started_again_until_it_ends(autojump_clock, logs):
    tries = [lambda: None, no_thread, no_thread]

    async def upkeep():
        tries.pop()()

    await restarting(upkeep)
    assert not tries and [event["event"] for event in logs] == ["internal_error"] * 2


def test_a_containers_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os.path, "exists", lambda path: path == "/sys/fs/cgroup/cpu.max")
    with patch("builtins.open", mock_open(read_data="250000 100000\n")):
        workers = Workers()
    assert workers.background_threads == 3
    workers.close()
