"""The audit keeps an entry for as long as it was promised, whatever the wall clock does."""

import random

import pytest
import trio

from pplpd.ledger.audit import Selection
from pplpd.ledger.retention import _counting_back
from pplpd.text import DAY
from tests.helpers.stores import only_sqlite
from tests.policy.test_guard import NOON, ask, guarding, policy


class Wall:
    def __init__(self):
        self.error = 0

    def __call__(self):
        return NOON + trio.current_time() + self.error


async def kept(guard):
    await guard.tidy({}, retention=90 * DAY)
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
