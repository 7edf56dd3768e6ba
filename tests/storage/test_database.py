"""Reading from the stores, even while their disk takes no writes."""

import random
import threading
import time

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Answer
from pplpd.core.ledger.audit_log import Selection
from pplpd.core.ledger.backends import open_ledger
from pplpd.core.ledger.budgets import Charge
from pplpd.core.policy import Policy
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import SCHEMA, Caller, Purpose, StoredPair
from pplpd.model.errors import StorageError
from pplpd.model.results import Result
from pplpd.storage import sqlite
from pplpd.storage.sqlite import open_database
from tests.core.answering.test_guard import ANSWER, ask, guarding
from tests.helpers.stores import jobs_at, traces

GROW = "CREATE TABLE more (room)"


async def beside_a_failing_write(database, read):
    """Reads while the writing thread is held, with a write behind it that will fail."""
    held, released = threading.Event(), threading.Event()

    async def write():
        with pytest.raises(StorageError, match="cannot write"):
            await database.write_transaction(
                lambda db: (held.set(), released.wait(40), db.execute(GROW))
            )

    await database.write_transaction(lambda db: db.execute("PRAGMA max_page_count = 1").fetchall())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(write)
        await trio.to_thread.run_sync(held.wait)
        value = await read()
        released.set()
    return value


async def test_jobs_can_be_read(tmp_path):
    async with open_database(tmp_path / "jobs.db", SCHEMA) as database:
        store, pairs = JobStore(database), [StoredPair(0, "x", "y")]
        number = await store.create(
            [QueryOptions("xyz", "psi")], Caller(0, "root", True), Purpose()
        )
        await store.add(number, pairs)
        await store.save_degree(number, "x", 7)
        [job] = await store.publish(number, 1)
        for read, wanted in (
            (lambda: store.get(number), job),
            (store.open_parts, [job]),
            (lambda: store.listing(Caller(0, "root", True)), [job]),
            (lambda: store.page(number, 0), pairs),
            (lambda: store.degree(number, "x"), 7),
        ):
            assert await beside_a_failing_write(database, read) == wanted


async def test_the_audit_and_budgets_can_be_read_and_old_charges_do_not_count(tmp_path, mock_clock):
    policy = Policy(window=100)
    async with open_ledger(tmp_path / "ledger.db", lambda: 1_800_000_000.0) as ledger:
        for x, y in (("a", "b"), ("b", "a"), ("a", None), ("a", "c"), ("c", "d")):
            await ledger.charge(Charge("abc", "psi", x, y, 48), policy)
            mock_clock.jump(10)
        mock_clock.jump(75)
        usage = await beside_a_failing_write(ledger._database, lambda: ledger.usage("abc", policy))
        audit = await beside_a_failing_write(
            ledger._database, lambda: ledger.audit.page(Selection("abc"), 0, 9)
        )
    assert usage == ((2, 2, 96, 5), 5)
    assert [entry.x for entry in audit] == list("abaac")


async def test_the_steps_to_read_a_budget_grow_linearly_with_aged_charges(tmp_path, mock_clock):
    async def steps(charges):
        ticks, policy = [], Policy(window=100)
        async with open_ledger(tmp_path / f"{charges}.db", lambda: 1_800_000_000.0) as ledger:
            async with trio.open_nursery() as nursery:
                for n in range(charges):
                    nursery.start_soon(ledger.charge, Charge("abc", "psi", f"{n}", None, 1), policy)
            mock_clock.jump(100)
            ledger._database._reader.set_progress_handler(lambda: ticks.append(1), 100)
            assert await ledger.usage("abc", policy) == ((0, 0, 0, charges), None)
        return len(ticks)

    assert await steps(400) < 5 * await steps(100)


async def test_a_failed_read_says_so_and_costs_no_write(tmp_path):
    async with open_database(tmp_path / "jobs.db", SCHEMA) as database:
        database.submit(lambda db, rows: db.insert("degrees", rows), (1, "x", 7))
        with pytest.raises(StorageError, match=r"cannot read jobs\.db"):
            await database.read("SELECT * FROM nowhere")
        assert await JobStore(database).degree(1, "x") == 7


async def test_a_save_that_finds_no_room_does_not_take_a_cancellation_with_it(
    tmp_path, monkeypatch
):
    held, released = threading.Event(), threading.Event()

    async def save():
        with pytest.raises(StorageError, match="kept for the ledger"):
            await store.save(
                job, [(0, Answer(Result("x", "y", "failed", "psi", reason="?" * 10**5)))]
            )

    async with open_database(tmp_path / "jobs.db", SCHEMA) as database:
        store = JobStore(database)
        job = await store.create([QueryOptions("xyz", "psi")], Caller(0, "root", True), Purpose())
        await store.add(job, [StoredPair(0, "x", "y")])
        await store.publish(job, 1)
        monkeypatch.setattr(sqlite, "spare_bytes", lambda _: 0)
        async with trio.open_nursery() as nursery:
            # The two writes queue up behind this one, and so come to share a transaction.
            nursery.start_soon(
                database.write_transaction, lambda _: (held.set(), released.wait(40))
            )
            await trio.to_thread.run_sync(held.wait)
            nursery.start_soon(save)
            nursery.start_soon(store.cancel, job)
            await wait_all_tasks_blocked()
            released.set()
        assert (await store.get(job)).state == "cancelled"


async def test_too_little_memory_for_a_rewrite_only_delays_it(tmp_path, logs):
    async with open_database(tmp_path / "jobs.db", SCHEMA) as database:

        def execute(statement, real=database._connection.execute):
            if statement == "VACUUM":
                raise MemoryError
            return real(statement)

        database._connection.execute = execute
        assert "too little memory" in await database.scrub(at_once=True)
    assert [event["event"] for event in logs] == ["scrub.delayed"]


async def test_a_forgotten_job_leaves_no_trace(tmp_path):
    chooser = random.Random(1)
    async with open_database(tmp_path / "jobs.db", SCHEMA) as database:
        store, jobs = JobStore(database), {}
        for word in ("kept", "secret", "other"):
            jobs[word] = await store.create(
                [QueryOptions("xyz", "psi")], Caller(0, "root", True), Purpose()
            )
        for start in range(0, 3000, 100):
            for word, job in jobs.items():
                pairs = [StoredPair(n, f"{word}{n}", word) for n in range(start, start + 100)]
                await store.add(job, pairs)
                await store.save_degree(job, pairs[0].x, 1)
                results = [(p.position, Answer(Result(p.x, p.y, "ok", "psi"))) for p in pairs]
                await store.save(job, chooser.sample(results, 90))
        assert traces("secret", tmp_path.iterdir())
        await store.delete(jobs["secret"])
        await store.scrub(at_once=True)
        assert not traces("secret", tmp_path.iterdir())
        assert len(await store.page(jobs["kept"], 2000)) == 1000


async def test_old_charges_and_audit_entries_leave_no_trace(tmp_path, mock_clock):
    chooser, policy = random.Random(1), Policy(window=100)
    async with open_ledger(tmp_path / "ledger.db", lambda: 2e9 + trio.current_time()) as ledger:
        for word in ("secret", "kept"):
            mock_clock.jump(60)
            async with trio.open_nursery() as nursery:
                for _ in range(2000):
                    x, y = (f"{chooser.random()}{word}" for _ in "xy")
                    nursery.start_soon(ledger.charge, Charge("abc", "psi", x, y, 1), policy)
        mock_clock.jump(60)
        assert traces("secret", tmp_path.iterdir())
        await ledger.tidy({"abc": policy}, retention=100)
        assert not traces("secret", tmp_path.iterdir())
        assert (await ledger.usage("abc", policy))[0].pairs == 2000


async def test_a_slow_read_holds_up_no_charge(path):
    reading, released = threading.Event(), threading.Event()

    def stall(db):
        db.execute("SELECT * FROM charges, totals, accounts")
        reading.set()
        released.wait(40)

    async with guarding(path) as guard, trio.open_nursery() as nursery:
        await guard.ledger.tidy({"abc": Policy()}, retention=100)
        nursery.start_soon(guard.ledger._database.read_transaction, stall)
        nursery.start_soon(guard.ledger.usage, "abc", Policy())
        await trio.to_thread.run_sync(reading.wait)
        for peer in ("abc", "new"):
            assert await ask(guard, Policy(), peer=peer) is ANSWER
        assert nursery.child_tasks
        released.set()


async def test_the_last_check_of_ids_is_kept_for_each_peer(path):
    async with jobs_at(path) as store:
        before = time.time()
        for peer, share in (("abc", 0.25), ("xyz", 0.5), ("abc", 0.75)):
            await store.save_id_check(peer, share, 0.125, 1.0)
        checks = await store.id_checks()
    assert {peer: (check.share, check.low, check.high) for peer, check in checks.items()} == {
        "abc": (0.75, 0.125, 1.0),
        "xyz": (0.5, 0.125, 1.0),
    }
    assert before <= checks["xyz"].time <= checks["abc"].time
