"""Jobs that meet a bug or a full disk, and reading a job that has hardly begun."""

import random
import shutil
from contextlib import asynccontextmanager
from unittest.mock import AsyncMock, Mock

import msgspec
import pytest
import trio

from pplpd.api.progress import summary
from pplpd.core.answering.guard import Guard
from pplpd.core.asking import scheduler
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Answer, Pair
from pplpd.core.ledger.backends import open_ledger
from pplpd.jobs import job_reader, job_store
from pplpd.jobs.job_tables import Caller, Purpose, StoredPair
from pplpd.jobs.queue import JobQueue
from pplpd.model import system
from pplpd.model.errors import StorageError
from pplpd.model.results import Result
from tests.core.answering.test_guard import ANSWER, ask, policy
from tests.helpers.stores import count, jobs_at, only_sqlite
from tests.helpers.support import eventually

ROOT = Caller(0, "root", True)


@asynccontextmanager
async def queue_at(path):
    asker = Mock(prepare_masks=AsyncMock())
    asker.snapshot().graph.digest = "the same"
    asker.likely_protocol.return_value = None
    asker.connections.usable_replicas.return_value = 1
    asker.connections.recent_replies.return_value = 0
    async with jobs_at(path) as jobs, trio.open_nursery() as nursery:
        yield JobQueue(jobs, asker, nursery)


async def begin(queue, *peers):
    options = [QueryOptions(peer, "psi") for peer in peers]
    return await queue.begin(options, ROOT, Purpose(), queue.watch_erasures())


async def until_idle(queue):
    await trio.to_thread.run_sync(eventually, lambda: not queue._nursery.child_tasks)


async def until_ended(queue):
    await until_idle(queue)
    [job] = await queue.listing(ROOT)
    return job


async def test_a_job_that_meets_a_bug_shows_it_tries_again_and_ends(path, logs, monkeypatch):
    monkeypatch.setattr(scheduler, "_FIRST_WAIT", 0.001)
    bug, answer = KeyError("secret"), Result("x", "y", "ok", "psi", common_neighbours=1)
    monkeypatch.setattr(Pair, "ask", AsyncMock(side_effect=[bug] * 4 + [answer]))
    async with queue_at(path) as queue:
        await queue.add(upload := await begin(queue, "xyz"), [StoredPair(0, "x", "y")])
        await queue.publish(upload)
        job = await until_ended(queue)
        assert job.state == "cancelled" and "it met an internal error" in summary(job)
        assert [e["event"] for e in logs].count("internal_error") == 3
        assert [e["reason"] for e in logs if e["event"] == "job.waiting"] == [job.reason]

        await queue.retry(await queue.find(job.job, ROOT))
        job = await until_ended(queue)
    assert (job.state, job.done, job.reason) == ("done", 1, None)


@only_sqlite
async def test_an_upload_leaves_room_for_the_ledger_and_gives_its_own_back(path, monkeypatch):
    def usage(folder):
        used = sum(file.stat().st_size for file in folder.iterdir())
        return Mock(total=4 * 2**20, free=4 * 2**20 - used)

    monkeypatch.setattr(shutil, "disk_usage", usage)
    async with open_ledger(path.with_name("ledger.db")) as ledger, queue_at(path) as queue:
        upload, room = await begin(queue, "xyz"), system.spare_bytes(path.parent)
        with pytest.raises(StorageError, match="the rest is kept for the ledger"):
            while upload.pairs < 10_000:
                positions = range(upload.pairs, upload.pairs + 100)
                await queue.add(upload, [StoredPair(n, "x" * 500, "y") for n in positions])
        assert upload.pairs > 500 and usage(path.parent).free > 1.8 * 2**20
        assert await ask(Guard(ledger), policy()) is ANSWER

        with monkeypatch.context() as full:
            full.setattr(queue.store, "delete", AsyncMock(side_effect=StorageError))
            queue.discard(upload.job)
            await until_idle(queue)
        await queue.drop_abandoned(silence=1000)
        await until_idle(queue)
        assert system.spare_bytes(path.parent) > 0.9 * room
    assert count(path, "pairs") == count(path, "jobs") == 0


@pytest.mark.parametrize("shares", [(0.02,), (1,), (0.5, 0.03), (0, 0)], ids=str)
async def test_pages_skip_the_pairs_that_have_no_result(path, monkeypatch, shares):
    for module in (job_store, job_reader):
        monkeypatch.setattr(module, "PAGE", 10)
    monkeypatch.setattr(job_reader, "_POSITIONS_SEARCHED", 100)
    chooser, pairs = random.Random(1), [StoredPair(n, f"{n}", "y") for n in range(300)]
    async with queue_at(path) as queue:
        await queue.drain()  # so that the job does not run
        await queue.add(upload := await begin(queue, *"ab"[: len(shares)]), pairs)
        await queue.publish(upload)
        answered = set()
        for part, share in zip(await queue.find(upload.job, ROOT), shares, strict=True):
            some = [pair for pair in pairs if chooser.random() < share]
            answered.update(pair.position for pair in some)
            result = Result("", "y", "ok", "psi", common_neighbours=1, local=0)
            results = [(p.position, Answer(msgspec.structs.replace(result, x=p.x))) for p in some]
            await queue.store.save(part.id, results)
        reader, start, pages = queue.reader(await queue.find(upload.job, ROOT)), 0, []
        while start is not None:
            page = await reader.results(start)
            pages.append(msgspec.json.decode(msgspec.json.encode(page.results)))
            start = page.next
    assert [int(result["x"]) for page in pages for result in page] == sorted(answered)
    assert len(pages) <= len(answered) / 10 + 3 and max(map(len, pages)) <= 10
