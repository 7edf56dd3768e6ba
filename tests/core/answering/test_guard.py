"""The guard and the real ledger in each store, on a fake clock."""

import random
import sqlite3
import threading
from contextlib import asynccontextmanager, closing

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from pplpd.core.answering.guard import Disclosure, Guard
from pplpd.core.ledger.audit_log import Selection
from pplpd.core.ledger.budgets import Charge
from pplpd.core.policy import Policy
from pplpd.core.protocol.dh_psi import DH_X25519
from pplpd.core.protocol.interface import Requirements
from pplpd.core.protocol.messages import Linked, Refusal
from pplpd.core.protocol.sealed import SEALED
from pplpd.model.errors import ProtocolError, StorageError
from tests.helpers.stores import count, ledger_at, only_sqlite

NOON = 1_800_000_000.0
ANSWER = object()
CHARGE = Charge("abc", "psi", "a", "b", 48)


def policy(**changes):
    return Policy(**{"window": 100, "pairs_per_second": 1e9} | changes)


@asynccontextmanager
async def guarding(path, wall=lambda: NOON):
    async with ledger_at(path, wall) as ledger:
        yield Guard(ledger)


def requirements_of(charge, size=16):
    protocol = {"sealed": SEALED, "overlap": None}.get(charge.kind, DH_X25519)
    return Requirements(protocol, ("degrees",) if charge.kind == "degree" else (), size)


async def ask(
    guard, policy, x="a", y="b", *, probes=48, peer="abc", kind="psi", size=16, reply=ANSWER
):
    async def compute(_charged):
        if isinstance(reply, Exception):
            raise reply
        return Disclosure.of(reply)

    charge = Charge(peer, kind, x, y, probes)
    return await guard.answer([charge], requirements_of(charge, size), policy, compute)


async def test_a_charge_frees_exactly_at_the_windows_edge(path, mock_clock):
    two = policy(pairs=2)
    async with guarding(path) as guard:
        assert await ask(guard, two) is ANSWER
        mock_clock.jump(40)
        assert await ask(guard, two) is ANSWER
        mock_clock.jump(59.75)
        refusal = await ask(guard, two)
        assert (refusal.reason, refusal.retry_after) == ("pairs", 0.25)
        assert await ask(guard, two, peer="other") is ANSWER
        mock_clock.jump(0.25)
        assert await ask(guard, two) is ANSWER
        assert (await ask(guard, two)).retry_after == 40


@pytest.mark.parametrize("seed", range(3))
async def test_decisions_match_a_plain_list_of_charges(path, mock_clock, seed):
    limits, chooser, granted = (
        policy(pairs=12, pairs_per_node=5, probes=800),
        random.Random(seed),
        [],
    )

    def usage(at, nodes="abcdef"):
        live = [charge for charge in granted if charge[0] > at - 100]
        busiest = max(sum(node in charge[1:3] for charge in live) for node in nodes if node)
        return len(live), busiest, sum(charge[3] for charge in live)

    def fits(at, x, y, probes):
        pairs, busiest, used = usage(at, (x, y))
        return pairs < 12 and busiest < 5 and used + probes <= 800

    async with guarding(path) as guard:
        for _ in range(300):
            mock_clock.jump(chooser.randrange(10))
            assert (await guard.ledger.usage("abc", limits))[0] == (
                *usage(trio.current_time()),
                len(granted),
            )
            if chooser.random() < 0.03:
                await guard.ledger.tidy({"abc": limits}, retention=100)
            x, y = chooser.sample("abcdef", 2)
            charge = (
                trio.current_time(),
                x,
                chooser.choice([y, y, None]),
                chooser.choice([0, 48, 200]),
            )
            reply = await ask(guard, limits, x, charge[2], probes=charge[3])
            assert (reply is ANSWER) == fits(*charge)
            if reply is ANSWER:
                granted.append(charge)
            else:
                assert not fits(charge[0] + reply.retry_after - 0.5, *charge[1:])
    assert 50 < len(granted) < 250


async def test_a_query_leaves_aged_charges_to_the_tidying_and_counts_none(path, mock_clock, logs):
    five = policy(pairs=5, pairs_per_node=5, probes=5 * 48)
    async with guarding(path) as guard:
        for _ in range(5):
            await ask(guard, policy())
        mock_clock.jump(100)
        for _ in range(3):
            assert await ask(guard, five) is ANSWER
        assert count(path, "charges") == 8
        assert not [event for event in logs if event["event"] == "budget.low"]
        assert [await ask(guard, five) is ANSWER for _ in range(3)] == [True, True, False]
        await guard.ledger.tidy({"abc": five}, retention=100)
        assert count(path, "charges") == 5


@pytest.mark.parametrize("step", [-(10**7), -50, 10**7])
@only_sqlite
async def test_setting_the_clock_while_running_frees_nothing(path, mock_clock, step):
    wall = [NOON]
    async with guarding(path, lambda: wall[0]) as guard:
        await ask(guard, policy(pairs=1))
        wall[0] += step
        assert (await ask(guard, policy(pairs=1))).retry_after == 100
        mock_clock.jump(100)
        assert await ask(guard, policy(pairs=1)) is ANSWER


@pytest.mark.parametrize(("later", "left"), [(-(10**7), 100), (0, 100), (30, 70)])
@only_sqlite
async def test_budgets_outlast_a_restart_with_any_earlier_clock(path, mock_clock, later, left):
    async with guarding(path) as guard:
        await ask(guard, policy(pairs=1))
    async with guarding(path, lambda: NOON + later) as guard:
        assert (await ask(guard, policy(pairs=1))).retry_after == left


@only_sqlite
async def test_charges_made_under_a_set_back_clock_hold_once_it_is_corrected(path):
    for wall in (NOON, NOON - 10**7):
        async with guarding(path, lambda wall=wall: wall) as guard:
            assert await ask(guard, policy(pairs=2)) is ANSWER
    async with guarding(path) as guard:
        assert (await guard.ledger.usage("abc", policy()))[0].pairs == 2


@only_sqlite
async def test_a_slow_clock_that_is_corrected_frees_nothing_at_the_next_start(path, mock_clock):
    wall = [NOON - 10**6]
    async with guarding(path, lambda: wall[0]) as guard:
        await ask(guard, policy(pairs=1))
        wall[0] = NOON
        await guard.ledger.tidy({}, retention=10**7)
    async with guarding(path) as guard:
        assert (await ask(guard, policy(pairs=1))).retry_after == 100


async def test_concurrent_queries_share_commits_and_cannot_overshoot(path):
    replies, commits = [], []

    async def one(guard, number):
        replies.append(await ask(guard, policy(pairs=50), f"x{number}", f"y{number}"))

    async with guarding(path) as guard, trio.open_nursery() as nursery:
        settle = guard.ledger._decide_charges
        guard.ledger._decide_charges = lambda db, requests: (
            commits.append(db) or settle(db, requests)
        )
        for number in range(200):
            nursery.start_soon(one, guard, number)
    assert replies.count(ANSWER) == count(path, "charges") == 50
    assert len(commits) < 200


@pytest.mark.parametrize("reply", [ANSWER, Linked()])
async def test_the_charge_is_on_disk_before_the_reply_is_released(path, reply):
    async with guarding(path) as guard:
        for charges in range(1, 30):
            assert await ask(guard, policy(), reply=reply) is reply
            assert count(path, "charges") == charges
            assert count(path, "audit WHERE outcome = 'linked'") == charges * (reply is not ANSWER)


@only_sqlite
async def test_arithmetic_waits_for_the_commit_and_never_runs_for_a_refusal(path):
    started, may_commit = [], threading.Event()

    async def compute(_charged):
        started.append(count(path, "charges"))
        return Disclosure(ANSWER)

    async with guarding(path) as guard:
        guard.ledger._database.submit(lambda *_: may_commit.wait(40) and None, None)
        async with trio.open_nursery() as nursery:
            for _ in range(20):
                request = [CHARGE], requirements_of(CHARGE)
                nursery.start_soon(guard.answer, *request, policy(pairs_per_node=5), compute)
            await wait_all_tasks_blocked()
            assert not started
            may_commit.set()
    assert len(started) == 5 and all(charges > turn for turn, charges in enumerate(started))


async def test_hanging_up_during_the_arithmetic_escapes_no_charge(path):
    async def compute(_charged):
        scope.cancel()
        await trio.sleep_forever()

    async with guarding(path) as guard:
        with trio.CancelScope() as scope:
            await guard.answer([CHARGE], requirements_of(CHARGE), policy(), compute)
    assert scope.cancelled_caught and count(path, "charges") == 1


@only_sqlite
async def test_a_failed_commit_holds_the_answer_back(path):
    async with guarding(path) as guard:
        # A deferred constraint lets the charge pass, and then fails the commit.
        guard.ledger._database._connection.executescript(
            """PRAGMA foreign_keys = ON;
               CREATE TABLE trap (id REFERENCES audit DEFERRABLE INITIALLY DEFERRED);
               CREATE TRIGGER springs AFTER INSERT ON charges
               BEGIN INSERT INTO trap VALUES (-1); END"""
        )
        assert (await ask(guard, policy())).reason == "ledger"
        assert guard.ledger_error
        request = [CHARGE], requirements_of(CHARGE)
        assert (await guard.answer(*request, policy(), compute=pytest.fail)).reason == "ledger"


@pytest.mark.parametrize(
    ("changes", "request_", "reason"),
    [
        ({"modes": ()}, {}, "modes"),
        ({"modes": ("sealed",)}, {}, "modes"),
        ({"modes": ("sealed",), "degrees": True}, {"kind": "degree"}, "modes"),
        ({"modes": ("psi",)}, {"kind": "sealed"}, "modes"),
        ({}, {"kind": "degree"}, "degrees"),
        ({"max_list": 32}, {"size": 48}, "max_list"),
        ({}, {"kind": "sealed", "size": 1536}, "max_sealed_list"),
        ({"probes": 47}, {}, "probes"),
        ({"pairs": 0}, {}, "pairs"),
    ],
)
async def test_final_refusals_compute_and_charge_nothing(path, changes, request_, reason):
    async with guarding(path) as guard:
        refusal = await ask(guard, policy(**changes), reply=AssertionError(), **request_)
    assert (refusal.reason, refusal.retry_after, count(path, "charges")) == (reason, None, 0)


async def test_the_rate_says_when_to_come_back(path, mock_clock):
    slow = policy(pairs_per_second=4)
    async with guarding(path) as guard:
        replies = [await ask(guard, slow) for _ in range(5)]
        assert replies[:4] == [ANSWER] * 4
        assert (replies[4].reason, replies[4].retry_after) == ("pairs_per_second", 0.25)
        mock_clock.jump(0.25)
        assert await ask(guard, slow) is ANSWER


async def test_the_audit_has_each_outcome_and_old_rows_leave(path, mock_clock):
    wall, four = [NOON], policy(pairs=4)
    async with guarding(path, lambda: wall[0]) as guard:
        await ask(guard, four, "'; DROP TABLE audit; --")
        await ask(guard, four, reply=Linked())
        await ask(guard, four, reply=Refusal("max_list", ""))
        with pytest.raises(ProtocolError):
            await ask(guard, four, reply=ProtocolError())
        await ask(guard, four)
        await ask(guard, four, peer="removed")
        entries = await guard.ledger.audit.page(Selection("abc"), 0, 100)
        assert entries[0][1:-1] == (NOON, "abc", "psi", "'; DROP TABLE audit; --", "b", "answered")
        assert [e.outcome for e in entries[1:]] == [
            "linked",
            "refused: max_list",
            "failed",
            "refused: pairs",
        ]

        mock_clock.jump(100)
        wall[0] += 100
        await guard.ledger.tidy({"abc": four}, retention=101)
        assert [count(path, table) for table in ("charges", "totals", "audit")] == [1, 3, 6]
        await guard.ledger.tidy({"abc": four, "removed": four}, retention=100)
        assert [count(path, table) for table in ("charges", "totals", "audit")] == [0, 0, 0]


@only_sqlite
async def test_warnings_come_at_80_percent_and_do_not_flood(path, logs, mock_clock):
    def warnings():
        return [(e["event"], e.get("used"), e["suppressed"]) for e in logs if "limit" in e]

    ten = policy(pairs=10, window=10_000)
    async with guarding(path) as guard:
        for _ in range(1100):
            await ask(guard, ten)
        mock_clock.jump(600)
        await ask(guard, ten)
    assert warnings() == [
        ("budget.low", 8, 0),
        ("guard.refused", None, 0),
        ("guard.refused", None, 1089),
    ]
    assert count(path, "audit") == 10 + 1000 + 1


def scribble(path):
    data = bytearray(path.read_bytes())
    data[8192:] = b"\x5a" * (len(data) - 8192)
    path.write_bytes(data)


def upgrade(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (scribble, "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(b"no database" * 500), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.unlink(), "lost charges"),
        (lambda path: path.with_name("backup").replace(path), "lost charges"),
        (upgrade, "newer pplpd"),
    ],
)
@only_sqlite
async def test_a_harmed_ledger_never_opens_as_a_fresh_one(path, harm, message):
    for _ in range(2):
        if path.exists():
            path.with_name("backup").write_bytes(path.read_bytes())
        async with guarding(path) as guard:
            await ask(guard, policy())
    harm(path)
    for _ in range(2):
        with pytest.raises(StorageError, match=message):
            async with guarding(path):
                pass
