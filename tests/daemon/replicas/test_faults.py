"""A real PostgreSQL behind a network, a standby or a replica that fails."""

import socket
import threading
from contextlib import ExitStack
from unittest.mock import Mock

import pytest
import trio

from pplpd.core.answering.guard import Guard
from pplpd.core.asking.options import QueryOptions
from pplpd.core.ledger.audit_log import Selection, add_entries
from pplpd.core.ledger.backends import SharedLedger
from pplpd.core.ledger.charges import lock_peers
from pplpd.jobs.job_store import SharedJobStore
from pplpd.jobs.job_tables import Purpose, StoredPair
from pplpd.jobs.queue import JobQueue
from pplpd.model.errors import StorageError
from pplpd.storage import postgres as driver
from pplpd.storage import postgres_server as servers
from pplpd.storage.postgres_server import PostgresServer
from tests.core.answering.test_guard import ANSWER, ask, policy
from tests.daemon.replicas.test_sharing import ANN
from tests.helpers.postgres import sql
from tests.helpers.proxy import Proxy
from tests.helpers.stores import count, prepared
from tests.helpers.support import eventually

PATIENCE = "SET LOCAL idle_in_transaction_session_timeout = 0"
LOCKS = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND granted = %s"


@pytest.fixture
def proxy(postgres):
    with Proxy(postgres.port) as proxy:
        yield proxy


@pytest.fixture
def watchful(monkeypatch):
    monkeypatch.setattr(driver, "WATCH_SECONDS", 0.02)


async def until(condition):
    await trio.to_thread.run_sync(eventually, condition)


async def test_a_charge_takes_two_round_trips_and_three_near_a_limit(database, proxy):
    async def round_trips(guard, x):
        before = proxy.round_trips
        assert await ask(guard, policy(pairs=10), x) is ANSWER
        return proxy.round_trips - before

    async with prepared(proxy.in_place_of_server(database)) as own:
        guard = Guard(SharedLedger(own))
        await ask(guard, policy(), "ann")
        await guard.ledger.hash_ids(["ann"])
        await ask(guard, policy())  # which learns of the key for the hashes
        assert [await round_trips(guard, x) for x in ["ann", "bo"] * 4] == [2] * 5 + [3] * 3


async def test_no_answer_leaves_without_the_standby_and_no_lock_stays(
    postgres, database, watchful, monkeypatch
):
    monkeypatch.setattr(driver, "STALL_SECONDS", 0.05)
    async with prepared(database) as own:
        guard = Guard(SharedLedger(own))
        with postgres.setting("synchronous_standby_names", "absent"):
            # The setting takes hold only once the checkpointer has heard of it.
            await trio.to_thread.run_sync(postgres.admin, "CHECKPOINT")
            for _ in range(3):
                assert await ask(guard, policy()) is not ANSWER
            while "no synchronous standby" not in guard.ledger_error:  # a slow turn is ended too
                assert await ask(guard, policy()) is not ANSWER
            await until(lambda: sql(database, LOCKS, True) == [(0,)])
            await until(lambda: "no synchronous standby" in str(own._server.gave_no_answer(8)))
        while await ask(guard, policy()) is not ANSWER:
            await trio.lowlevel.checkpoint()


async def test_a_replica_that_freezes_in_mid_sentence_loses_its_lock(
    database, watchful, monkeypatch
):
    thawed = threading.Event()

    async def freeze(frozen):
        frozen._closed.set()  # its watchdog is frozen too
        with pytest.raises(StorageError):
            await frozen.write_transaction(lambda db: (lock_peers(db, ["abc"]), thawed.wait()))

    labelled = f"{database}&application_name=another"
    async with prepared(database) as own, prepared(labelled) as other, trio.open_nursery() as tasks:
        tasks.start_soon(freeze, other)
        await until(lambda: sql(database, LOCKS, True) == [(1,)])
        monkeypatch.setattr(driver, "STALL_SECONDS", 0.2)
        while await ask(Guard(SharedLedger(own)), policy()) is not ANSWER:
            await trio.lowlevel.checkpoint()
        thawed.set()


def test_silent_addresses_do_not_hold_up_one_that_answers(postgres, database, monkeypatch):
    monkeypatch.setattr(servers, "HEAD_START_SECONDS", 0.01)
    with ExitStack() as stack:
        silent = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in "12"]
        hosts = "".join(f"127.0.0.1:{each.getsockname()[1]}," for each in silent)
        url = database.replace("@", f"@{hosts}") + "&connect_timeout=1000"
        with PostgresServer(url).connect() as session:
            assert session.info.port == postgres.port


async def test_a_task_that_gave_up_in_the_queue_cuts_no_connection(database, monkeypatch):
    began, released = threading.Event(), threading.Event()

    def slow(db):
        db.execute(PATIENCE)
        before = db.execute("SELECT pg_backend_pid()").fetchall()
        began.set()
        released.wait(40)
        pids.extend([before, db.execute("SELECT pg_backend_pid()").fetchall()])

    pids = []
    async with prepared(database) as own:
        first = await own.write_transaction(lambda db: db.execute("SELECT pg_backend_pid()"))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(own.write_transaction, slow)
            await trio.to_thread.run_sync(began.wait)
            with monkeypatch.context() as brief, pytest.raises(StorageError, match="no answer"):
                brief.setattr(driver, "WAIT_SECONDS", 0.01)
                await own.write("DELETE FROM holder")
            released.set()
        assert pids == [first.fetchall()] * 2
        await own.write("DELETE FROM rates")
    assert count(database, "holder") == 1


async def test_after_one_silent_connection_all_are_made_anew(
    database, proxy, watchful, monkeypatch
):
    async with prepared(proxy.in_place_of_server(database)) as own:
        guard = Guard(SharedLedger(own))
        assert await ask(guard, policy()) is ANSWER
        proxy.silence()
        with monkeypatch.context() as brief:
            brief.setattr(driver, "SILENCE_SECONDS", 0.3)
            while await ask(guard, policy()) is not ANSWER:
                await trio.lowlevel.checkpoint()
        monkeypatch.setattr(driver, "SILENCE_SECONDS", 1000)
        assert (await guard.ledger.usage("abc", policy()))[0].pairs >= 2


@pytest.mark.parametrize("losses", [1, 2])
async def test_a_submit_whose_commit_goes_unanswered_finds_out_or_says_so(
    database, proxy, nursery, losses
):
    left = [None] * losses

    def lose_reply(data):
        if b"COMMIT" in data and left:
            left.pop()
            proxy.cut_at_reply()

    async with prepared(proxy.in_place_of_server(database)) as own:
        asker = Mock(**{"snapshot.return_value.graph.digest": "the same"})
        queue = JobQueue(SharedJobStore(own, "one"), asker, nursery)
        await queue.drain()  # so that the job does not run
        peers = [QueryOptions("xyz", "psi")]
        upload = await queue.begin(peers, ANN, Purpose(), queue.watch_erasures())
        await queue.add(upload, [StoredPair(0, "x", "y")])
        own._writer.close()  # a new session spells out its COMMIT
        proxy.on_request = lose_reply
        if losses == 1:
            await queue.publish(upload)
        else:
            with pytest.raises(StorageError, match="job 1 may have been queued"):
                await queue.publish(upload)
        assert not left
        assert [(job.job, job.state) for job in await queue.listing(ANN)] == [(1, "queued")]


async def test_a_session_that_has_lost_its_statements_points_to_a_pooler(database):
    async with prepared(database) as own:
        for _ in range(3):
            await own.read("SELECT name FROM holder")
        # Hidden from psycopg, as a pooler's change of session is.
        await own.read_transaction(lambda db: db.execute("DO 'BEGIN DEALLOCATE ALL; END'"))
        with pytest.raises(StorageError, match="pooler in transaction mode"):
            await own.read("SELECT name FROM holder")


async def test_large_statements_keep_no_plan(database):
    def work(size, db):
        db.insert("degrees", [(size, f"{n}", 1) for n in range(size)], "ON CONFLICT DO NOTHING")
        return db.execute("SELECT max(length(statement)) FROM pg_prepared_statements").fetchall()

    async with prepared(database) as own:
        for size in [500, 501] * 3:
            [(longest,)] = await own.write_transaction(lambda db, size=size: work(size, db))
    assert 0 < longest < 1000


async def test_a_page_of_the_audit_waits_for_an_entry_with_a_lower_id(database):
    entry = (0, "abc", "psi", "x", "y", "linked", 1, 64, None)
    added, released = threading.Event(), threading.Event()

    def commit_late(db):
        db.execute(PATIENCE)
        list(add_entries(db, [entry]))
        added.set()
        released.wait(40)

    async def release_when_awaited():
        await until(lambda: released.is_set() or sql(database, LOCKS, False) == [(1,)])
        released.set()

    async with prepared(database) as slow, prepared(database) as own, trio.open_nursery() as tasks:
        tasks.start_soon(slow.write_transaction, commit_late)
        await trio.to_thread.run_sync(added.wait)
        await ask(guard := Guard(SharedLedger(own)), policy())
        tasks.start_soon(release_when_awaited)
        page = await guard.ledger.audit.page(Selection(), 0, 9)
        released.set()
    assert [row.id for row in page] == [1, 2]
