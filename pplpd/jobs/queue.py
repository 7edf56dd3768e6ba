"""The queue as its users see it: submitting, listing, reading, cancelling and forgetting."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import msgspec
import structlog
import trio

from pplpd.errors import BadPairError, InputError, NotAllowedError, PplpdError, StorageError
from pplpd.graph.ids import IdScheme
from pplpd.jobs.run import JobRun
from pplpd.jobs.slots import Slots
from pplpd.jobs.store import PAGE, Caller, JobStore, Origin, StoredJob, StoredPair
from pplpd.peer.asker import Asker
from pplpd.peer.question import Manner, checked_pair
from pplpd.results import Job, Result
from pplpd.text import timestamp

log = structlog.get_logger()

MAX_PAIRS = 100_000_000
MAX_OPEN_JOBS = 1000


@dataclass
class Upload:
    """A job that is still receiving pairs. Nobody sees it, and nothing of it runs."""

    job: int
    pairs: int = 0


class JobQueue:
    def __init__(self, store: JobStore, asker: Asker, nursery: trio.Nursery) -> None:
        self.runs: dict[int, JobRun] = {}
        self.store = store
        self._asker = asker
        self._nursery = nursery
        self._slots: dict[tuple[str, int], Slots] = {}  # shared by a peer's jobs
        self._broken: set[int] = set()  # by a bug, so that only the next start takes them up
        self._draining = False

    async def resume(self) -> None:
        """Take up the open jobs, whichever replica they came to, and notice those that ended."""
        jobs = {job.id: job for job in await self.store.in_state("open")}
        for job in jobs.values():
            self._start(job)
        for number in self.runs.keys() - jobs.keys():
            self.runs[number].wake()

    async def drop_abandoned(self, silence: float) -> None:
        for job in await self.store.abandoned(silence):
            self.discard(Upload(job))

    async def begin(self, manner: Manner, caller: Caller, top: int | None = None) -> Upload:
        if len(self.runs) >= MAX_OPEN_JOBS:
            raise PplpdError(f"{MAX_OPEN_JOBS} jobs are unfinished; wait, or cancel some")
        return Upload(await self.store.create(manner, caller, top))

    async def extend(
        self, upload: Upload, pairs: Sequence[tuple[str, str]], origins: Sequence[Origin] = ()
    ) -> None:
        if upload.pairs + len(pairs) > MAX_PAIRS:
            raise InputError(f"a job holds at most {MAX_PAIRS:,} pairs; split the file")
        ids = self._asker.view().ids
        rows = await trio.to_thread.run_sync(_checked, ids, pairs, upload.pairs, origins)
        await self.store.add(upload.job, rows)
        upload.pairs += len(rows)

    async def publish(self, upload: Upload) -> None:
        if not upload.pairs:
            raise InputError("there are no pairs to ask about; nothing was queued")
        job = await self.store.publish(upload.job, upload.pairs)
        log.info("job.submitted", job=job.id, peer=job.peer, pairs=job.pairs, user=job.user)
        self._start(job)

    def discard(self, upload: Upload) -> None:
        async def delete() -> None:
            with suppress(StorageError):  # `drop_abandoned` will find it
                await self.store.delete(upload.job)

        self._nursery.start_soon(delete)

    async def find(self, number: int, caller: Caller) -> StoredJob:
        if (job := await self.store.get(number)) is None:
            raise InputError(f"there is no job {number}; `pplpd jobs` lists them")
        if not self.store.allows(caller, job):
            raise NotAllowedError(f"job {number} is another user's; ask them, or the operator")
        return job

    async def listing(self, caller: Caller) -> list[Job]:
        return [self.describe(job) for job in await self.store.listing(caller)]

    def describe(self, job: StoredJob) -> Job:
        run = self.runs.get(job.id) if job.state == "open" else None
        live = {"state": run.state, "reason": run.reason, "until": run.until} if run else {}
        state = "queued" if job.state == "open" else job.state
        fields = {"job": job.id, "submitted": timestamp(job.submitted), "state": state}
        derived = {"outcomes": job.outcomes, "scores": job.manner.scores}
        return msgspec.convert(job._asdict() | fields | live | derived, Job)

    async def results(self, job: StoredJob, start: int) -> tuple[list[object], int | None]:
        """A page of results, and where the next begins."""
        page = await self.store.page(job.id, start)
        results: list[object] = []
        for pair in page:
            if pair.result:
                results.append(msgspec.Raw(pair.result))
            elif job.state == "cancelled":
                results.append(Result(pair.x, pair.y, "failed", job.mode, reason="cancelled"))
        return results, page[-1].position + 1 if len(page) == PAGE else None

    async def cancel(self, job: StoredJob) -> None:
        await self.store.cancel(job.id)
        if run := self.runs.get(job.id):
            run.scope.cancel()
            await run.ended.wait()

    async def forget(self, job: StoredJob) -> None:
        if job.state == "open":
            raise InputError(f"job {job.id} is unfinished; cancel it first")
        await self.store.delete(job.id)
        await self.store.scrub(at_once=True)

    def wake_all(self) -> None:
        for run in self.runs.values():
            run.wake()

    async def drain(self) -> None:
        self._draining, runs = True, list(self.runs.values())
        for run in runs:
            run.stop()
        for run in runs:
            await run.ended.wait()

    def _start(self, job: StoredJob) -> None:
        if self._draining or job.id in self.runs or job.id in self._broken:
            return
        way = self._asker.likely_way(job.manner)
        at_once = way.at_once if way else 1
        slots = self._slots.setdefault((job.peer, at_once), Slots(at_once))
        run = self.runs[job.id] = JobRun(job, self.store, self._asker, slots)
        self._nursery.start_soon(self._run, run)

    async def _run(self, run: JobRun) -> None:
        try:
            await run.run()
        except Exception:
            self._broken.add(run.job.id)
            log.exception("internal_error", job=run.job.id)
        finally:
            del self.runs[run.job.id]
        if run.scope.cancel_called or run.job.state != "open":
            state = "done" if run.job.state == "done" else "cancelled"
            log.info("job.ended", job=run.job.id, state=state)


def _checked(
    ids: IdScheme, pairs: Sequence[tuple[str, str]], first: int, origins: Sequence[Origin]
) -> list[StoredPair]:
    rows = []
    for position, (x, y) in enumerate(pairs, first):
        origin = origins[position - first] if origins else Origin.GIVEN
        try:
            rows.append(StoredPair(position, *checked_pair(ids, x, y), origin))
        except InputError as error:
            raise BadPairError(f"{error}; nothing was queued", position) from None
    return rows
