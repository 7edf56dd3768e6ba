"""The audit keeps an entry for as long as it was promised, whatever the wall clock does."""

import random
import time

import pytest
import trio

from pplpd.core.ledger.audit_log import Selection, _counting_back
from pplpd.model.text import DAY
from tests.core.answering.test_guard import ANSWER, NOON, ask, guarding, policy
from tests.helpers.stores import only_sqlite


class Wall:
    def __init__(self):
        self.error = 0

    def __call__(self):
        return NOON + trio.current_time() + self.error


async def kept(guard):
    await guard.ledger.tidy({}, retention=90 * DAY)
    return [row.x for row in await guard.ledger.audit.page(Selection(), 0, 9)]


@pytest.mark.parametrize("corrected", [False, True])
async def test_a_jump_forward_ages_no_entry_even_after_a_restart(path, mock_clock, logs, corrected):
    wall = Wall()
    async with guarding(path, wall) as guard:
        await ask(guard, policy(), "old")
        mock_clock.jump(50 * DAY)
        await ask(guard, policy(), "new")
        assert await kept(guard) == ["old", "new"]
        wall.error = 100 * DAY
        assert await kept(guard) == ["old", "new"]
    wall.error *= not corrected
    async with guarding(path, wall) as guard:
        for days, left in ((0, ["old", "new"]), (39, ["old", "new"]), (2, ["new"]), (50, [])):
            mock_clock.jump(days * DAY)
            assert await kept(guard) == left
    assert [e["seconds"] for e in logs if e["event"] == "clock.jumped"] == [100 * DAY]


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("tidied", [False, True], ids=["as version 0.3 left it", "tidied"])
async def test_a_start_with_the_clock_far_ahead_keeps_the_audit(
    path, mock_clock, logs, corrected, tidied
):
    wall = Wall()
    async with guarding(path, wall) as guard:
        await ask(guard, policy())
        assert not tidied or await kept(guard) == ["a"]
    wall.error = 100 * DAY
    for _ in range(2):
        async with guarding(path, wall) as guard:
            assert await kept(guard) == ["a"]
    wall.error *= not corrected
    async with guarding(path, wall) as guard:
        for days, left in ((0, ["a"]), (89, ["a"]), (2, [])):
            mock_clock.jump(days * DAY)
            assert await kept(guard) == left
    [jump] = (event for event in logs if event["event"] == "clock.jumped")
    assert jump["seconds"] == 100 * DAY and "the audit is kept" in jump["detail"]


async def test_a_clock_that_is_ahead_at_every_start_keeps_the_audit(path, mock_clock):
    wall = Wall()
    async with guarding(path, wall) as guard:
        await ask(guard, policy(), "old")
    for name in ("first", "second"):
        wall.error = 100 * DAY
        async with guarding(path, wall) as guard:
            assert "old" in await kept(guard)
            await ask(guard, policy(), name)
            wall.error = 0
            assert "old" in await kept(guard)
        mock_clock.jump(0.1 * DAY)


async def test_short_stops_of_a_daemon_that_nobody_asks_keep_no_entry_longer(
    path, mock_clock, logs
):
    wall, seen = Wall(), []
    async with guarding(path, wall) as guard:
        await ask(guard, policy())
    for _ in range(3):
        async with guarding(path, wall) as guard:
            await kept(guard)
            mock_clock.jump(29.7 * DAY)
            seen.append(await kept(guard))
        mock_clock.jump(0.5 * DAY)
    assert seen == [["a"], ["a"], []]
    assert "clock.jumped" not in {event["event"] for event in logs}


@only_sqlite
async def test_the_time_of_a_suspended_machine_has_passed(path, mock_clock, monkeypatch, logs):
    wall, one = Wall(), policy(pairs=1)
    async with guarding(path, wall) as guard:
        await ask(guard, one)
        wall.error = 100 * DAY
        monkeypatch.setattr(time, "clock_gettime", lambda _: time.monotonic() + 100 * DAY)
        assert await ask(guard, one, "new") is ANSWER
        assert await kept(guard) == ["new"]
    assert "clock.jumped" not in {event["event"] for event in logs}


async def test_a_clock_that_is_set_back_and_corrected_keeps_no_entry_longer(path, mock_clock):
    wall = Wall()
    async with guarding(path, wall) as guard:
        await ask(guard, policy())
        for days, error, left in ((89, 0, ["a"]), (0, -100 * DAY, ["a"]), (2, 0, [])):
            wall.error = error
            mock_clock.jump(days * DAY)
            assert await kept(guard) == left


@only_sqlite
async def test_a_jump_between_a_start_and_a_stop_is_noticed_without_any_tidying(path, mock_clock):
    wall = Wall()
    async with guarding(path, wall) as guard:
        await ask(guard, policy())
        wall.error = 100 * DAY
    async with guarding(path, wall) as guard:
        assert await kept(guard) == ["a"]


def test_counting_back_skips_each_moment_of_the_jumps_once():
    chooser = random.Random(1)
    for _ in range(300):
        jumps = [sorted(chooser.sample(range(100), 2)) for _ in range(chooser.randrange(4))]
        lived = [t for t in range(99, -100, -1) if not any(a <= t < b for a, b in jumps)]
        seconds = chooser.randrange(1, 60)
        assert _counting_back(100, seconds, jumps) == lived[seconds - 1]
