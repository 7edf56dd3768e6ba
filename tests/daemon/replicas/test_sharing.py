"""Several ledgers and job stores on one database, each over connections of its own."""

import time
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
import trio

from pplpd.core.answering.guard import Guard
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Answer
from pplpd.core.ledger.audit_log import Selection
from pplpd.core.ledger.backends import SharedLedger
from pplpd.jobs.job_store import BLOCK, SharedJobStore
from pplpd.jobs.job_tables import Caller, Purpose, StoredPair
from pplpd.model.results import Result
from tests.core.answering.test_guard import ANSWER, ask, policy
from tests.helpers.postgres import sql
from tests.helpers.stores import count, prepared

ANN = Caller(1000, "ann", False)


@asynccontextmanager
async def guards(url, replicas):
    async with AsyncExitStack() as stack:
        yield [
            Guard(SharedLedger(await stack.enter_async_context(prepared(url))))
            for _ in range(replicas)
        ]


@asynccontextmanager
async def two_stores_and_a_job(url, pairs):
    async with prepared(url) as first, prepared(url) as second:
        sql(url, "INSERT INTO pplpd.replicas VALUES ('a', 'infinity', ''), ('b', 'infinity', '')")
        a, b = SharedJobStore(first, "a"), SharedJobStore(second, "b")
        job = await a.create([QueryOptions("xyz", "psi")], ANN, Purpose())
        await a.add(job, [StoredPair(n, f"x{n}", "y") for n in range(pairs)])
        await a.publish(job, pairs)
        yield a, b, job


def counts(pairs, count):
    return [
        (p.position, Answer(Result(p.x, p.y, "ok", "psi", common_neighbours=count))) for p in pairs
    ]


@pytest.mark.parametrize(
    "limit", [{"pairs": 25}, {"total_pairs": 25}, {"pairs_per_node": 25}, {"probes": 25 * 48}]
)
async def test_racing_replicas_never_overshoot(database, limit):
    answers = Counter()

    async def ask_on(guard, peers, name):
        for number in range(10):
            for peer in peers:
                reply = await ask(guard, policy(**limit), "a", f"{name}{number}", peer=peer)
                answers[peer, "answer" if reply is ANSWER else reply.reason] += 1

    async with guards(database, 4) as replicas, trio.open_nursery() as nursery:
        for number, guard in enumerate(replicas):
            # Opposite orders would deadlock, if the locks were taken as they come.
            for peers in (("abc", "def"), ("def", "abc")):
                nursery.start_soon(ask_on, guard, peers, f"{number}{peers[0]}")
    [key] = limit
    each = {"answer": 25, key: 55}
    assert answers == {(peer, k): n for peer in ("abc", "def") for k, n in each.items()}
    assert count(database, "charges") == 50


async def test_replicas_share_one_rate(database):
    slow = policy(pairs_per_second=0.001)
    async with guards(database, 2) as (first, second):
        assert await ask(first, slow) is ANSWER
        refusal = await ask(second, slow, reply=AssertionError())
        assert refusal.reason == "pairs_per_second" and 800 < refusal.retry_after <= 1000
        assert await ask(second, slow, peer="other") is ANSWER
    assert count(database, "charges") == 2


async def test_a_replicas_own_clock_frees_nothing(database, monkeypatch, mock_clock):
    one, now = policy(pairs=1, window=10_000), time.time()
    async with guards(database, 1) as [guard]:
        assert await ask(guard, one) is ANSWER
        mock_clock.jump(10**6)
        monkeypatch.setattr(time, "time", lambda: now + 10**6)
        await guard.ledger.tidy({"abc": one}, retention=10_000)
        assert (await ask(guard, one)).reason == "pairs"
        entries = await guard.ledger.audit.page(Selection(), 0, 9)
        assert [abs(entry.time - now) < 1000 for entry in entries] == [True, True]
        sql(database, "UPDATE pplpd.charges SET at = at - 10000")
        assert await ask(guard, one) is ANSWER


async def test_a_count_that_goes_back_is_logged_once(database, logs):
    async with guards(database, 1) as [guard]:
        for number in range(8):
            if number == 5:
                sql(database, "UPDATE pplpd.accounts SET total_pairs = 2")
            await ask(guard, policy())
    assert [e["lost_at_least"] for e in logs if e["event"] == "ledger.rewound"] == [3]


async def test_leases_part_a_job_and_lapse_with_their_replica(database):
    async with two_stores_and_a_job(database, 2 * BLOCK + 1) as (a, b, job):
        taken = [await store.take(job, 0, ()) for store in (a, b)]
        assert [pair.position for page in taken for pair in page] == list(range(2 * BLOCK))
        last = await a.take(job, BLOCK, in_progress=[BLOCK - 1])
        assert [pair.position for pair in last] == [2 * BLOCK]
        await a.save(job, counts(taken[0][:10], 1))
        await b.save(job, counts(taken[1], 1))
        assert await b.take(job, 0, ()) == []

        sql(database, "UPDATE pplpd.replicas SET until = 0 WHERE id = 'a'")
        assert await b.take(job, 0, ()) == taken[0][10:]
        assert await a.take(job, 0, ()) == last
        await b.release(job)
        assert await a.take(job, 0, ()) == taken[0][10:]
        await b.cancel(job)
        assert await a.take(job, 0, ()) == []


async def test_no_more_replicas_ask_a_peer_than_it_takes_connections(database):
    async with two_stores_and_a_job(database, 10 * BLOCK) as (a, _, job):
        rows = "SELECT n::text, 'infinity', '' FROM generate_series(0, 8) AS n"
        sql(database, f"INSERT INTO pplpd.replicas {rows}")
        stores = [SharedJobStore(a._database, str(n)) for n in range(9)]
        assert [len(await store.take(job, 0, ())) for store in stores] == [BLOCK] * 8 + [0]
        await stores[0].release(job)
        assert await stores[8].take(job, 0, ())


async def test_a_pair_keeps_its_first_result_and_counts_once(database):
    async with two_stores_and_a_job(database, 50) as (a, b, job):
        pairs = await a.take(job, 0, ())
        await a.save(job, counts(pairs[:10], 7))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(a.save, job, counts(pairs, 1))
            nursery.start_soon(b.save, job, counts(pairs[::-1], 2))
        ended = await b.get(job)
        assert (ended.state, ended.done) == ("done", 50)
        kept = [b'"common_neighbours":7' in pair.result for pair in await b.page(job, 0)]
        assert kept == [True] * 10 + [False] * 40


async def test_a_job_belongs_to_a_name_whatever_its_uid(database):
    async with two_stores_and_a_job(database, 1) as (_, b, job):
        stored = await b.get(job)
        for caller, allowed in (
            (ANN._replace(uid=2000), True),
            (ANN._replace(user="bo"), False),
            (Caller(0, "root", True), True),
        ):
            assert b.allows(caller, stored) == allowed
            assert await b.listing(caller) == [stored] * allowed
