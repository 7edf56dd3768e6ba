"""The limits that no window renews, and the check of ids."""

from datetime import UTC, date, datetime

import trio

from pplpd.core.ledger.audit_log import Selection
from pplpd.core.ledger.budgets import Charge
from tests.core.answering.test_guard import ANSWER, NOON, ask, guarding, policy


async def test_total_pairs_outlast_windows_restarts_retention_and_removal(path, mock_clock):
    async with guarding(path) as guard:
        for _ in range(2):
            assert await ask(guard, policy()) is ANSWER  # counted before there is a limit
    async with guarding(path, lambda: NOON + 400 * 86400) as guard:
        await guard.ledger.tidy({}, retention=0)
        assert await guard.ledger.audit.page(Selection(), 0, 10) == []
        three = policy(total_pairs=3, pairs=1)
        assert await ask(guard, three) is ANSWER
        refusal = await ask(guard, three, reply=AssertionError())
        assert (refusal.reason, refusal.retry_after) == ("total_pairs", None)
        assert await ask(guard, three, peer="other") is ANSWER
        usage, _ = await guard.ledger.usage("abc", three)
        assert (usage.total_pairs, usage.left(three)["total_pairs"]) == (3, 0)
        assert usage.left(policy())["total_pairs"] is None


async def test_answers_stop_when_the_last_day_ends_in_utc(path, mock_clock):
    wall = [datetime(2020, 12, 31, 23, 59, 59, tzinfo=UTC).timestamp()]
    limited = policy(expires=date(2020, 12, 31))
    async with guarding(path, lambda: wall[0]) as guard:
        assert await ask(guard, limited) is ANSWER
        wall[0] += 1
        refusal = await ask(guard, limited, reply=AssertionError())
        assert (refusal.reason, refusal.retry_after) == ("expires", None)
        assert await ask(guard, policy(expires=date.max)) is ANSWER


async def test_a_peer_gets_three_checks_of_ids_in_a_window(path, mock_clock):
    check, limits = Charge("abc", "overlap", None, None, 8256), policy(pairs_per_node=1)
    async with guarding(path) as guard:
        ledger = guard.ledger
        await ask(guard, limits)
        for _ in range(3):
            mock_clock.jump(10)
            await ledger.charge(check, limits)
        assert await ledger.charge(check, limits) == ("overlap", 80, None)
        assert (await ledger.usage("abc", limits))[0] == (4, 1, 48 + 3 * 8256, 4)
        assert (await ledger.audit.page(Selection("abc"), 1, 1))[0][3:-1] == (
            "overlap",
            None,
            None,
            "answered",
        )
        assert await ask(guard, limits, "c", "d") is ANSWER
        mock_clock.jump(80)
        assert (await ledger.charge(check, limits)).usage.pairs == 4


async def test_a_backlog_of_aged_charges_causes_no_refusal(path, mock_clock):
    roomy = policy(pairs_per_node=5000)
    async with guarding(path) as guard:
        async with trio.open_nursery() as nursery:
            for _ in range(2500):
                nursery.start_soon(guard.ledger.charge, Charge("abc", "psi", "a", "b", 1), roomy)
        mock_clock.jump(100)
        assert await ask(guard, policy(pairs=1)) is ANSWER


async def test_a_blind_query_names_no_node_and_is_no_check_of_ids(path, mock_clock):
    blind, check = Charge("abc", "blind", None, None, 0), Charge("abc", "overlap", None, None, 8256)
    limits = policy(pairs=20, pairs_per_node=0)
    async with guarding(path) as guard:
        ledger = guard.ledger
        for charge in [blind] * 5 + [check] * 3 + [blind]:
            mock_clock.jump(1)
            assert (await ledger.charge(charge, limits)).entries
        assert await ledger.charge(check, limits) == ("overlap", 97, None)
        mock_clock.jump(96)  # the first five have left the window
        assert await ledger.charge(check, limits) == ("overlap", 1, None)
        assert (await ledger.usage("abc", limits))[0] == (4, 0, 3 * 8256, 9)
