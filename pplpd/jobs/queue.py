"""The queue as its users see it: submitting, listing, reading, cancelling and forgetting."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import msgspec
import structlog
import trio

from pplpd.errors import BadPairError, InputError, NotAllowedError, PplpdError, StorageError
from pplpd.graph.ids import IdScheme
from pplpd.jobs.pacing import Slots
from pplpd.jobs.run import JobRun
from pplpd.jobs.store import PAGE, Caller, JobStore, Origin, StoredJob, StoredPair
from pplpd.peer.asker import Asker
from pplpd.peer.options import QueryOptions, checked_pair
from pplpd.replies import QueueStatus, ResultsPage
from pplpd.results import Job, Result
from pplpd.text import timestamp

log = structlog.get_logger()

MAX_PAIRS = 100_000_000
MAX_OPEN_JOBS = 1000


@dataclass
class Upload:
    """A job that is still receiving pairs. Nobody sees it, and nothing of it runs."""

    job: int
    options: QueryOptions
    pairs: int = 0


class JobQueue:
    """Keeps a JobRun going for every open job."""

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
            self.discard(job)

    async def begin(self, options: QueryOptions, caller: Caller, top: int | None = None) -> Upload:
        if len(self.runs) >= MAX_OPEN_JOBS:
            raise PplpdError(f"{MAX_OPEN_JOBS} jobs are unfinished; wait, or cancel some")
        return Upload(await self.store.create(options, caller, top), options)

    async def extend(
        self, upload: Upload, pairs: Sequence[tuple[str, str]], origins: Sequence[Origin] = ()
    ) -> None:
        if upload.pairs + len(pairs) > MAX_PAIRS:
            raise InputError(f"a job holds at most {MAX_PAIRS:,} pairs; split the file")
        ids = self._asker.snapshot().ids
        rows = await trio.to_thread.run_sync(_checked, ids, pairs, upload.pairs, origins)
        await self.store.add(upload.job, rows)
        upload.pairs += len(rows)

    async def publish(self, upload: Upload) -> None:
        if not upload.pairs:
            raise InputError("there are no pairs to ask about; nothing was queued")
        job = await self.store.publish(upload.job, upload.pairs)
        log.info("job.submitted", job=job.id, peer=job.peer, pairs=job.pairs, user=job.user)
        self._start(job)

    def discard(self, job: int) -> None:
        """Delete an upload, in the background."""

        async def delete() -> None:
            with suppress(StorageError):  # `drop_abandoned` will find it
                await self.store.delete(job)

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
        live = run.shown._asdict() if run else {}
        state = "queued" if job.state == "open" else job.state
        fields = {"job": job.id, "submitted": timestamp(job.submitted), "state": state}
        derived = {"outcomes": job.outcomes, "scores": job.options.scores}
        return msgspec.convert(job._asdict() | fields | live | derived, Job)

    async def results(self, job: StoredJob, start: int) -> ResultsPage[object]:
        """Stored results go out as they are, without being decoded."""
        page = await self.store.page(job.id, start)
        results: list[object] = []
        for pair in page:
            if pair.result:
                results.append(msgspec.Raw(pair.result))
            elif job.state == "cancelled":
                results.append(Result(pair.x, pair.y, "failed", job.mode, reason="cancelled"))
        return ResultsPage(results, next=page[-1].position + 1 if len(page) == PAGE else None)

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

    def status(self) -> QueueStatus:
        states = Counter(run.shown.state for run in self.runs.values())
        return QueueStatus(
            queued=states["queued"],
            running=states["running"],
            waiting=states["waiting"],
            pairs_left=sum(run.progress.pairs_left for run in self.runs.values()),
        )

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
        protocol = self._asker.likely_protocol(job.options)
        in_flight = protocol.profile.in_flight if protocol else 1
        slots = self._slots.setdefault((job.peer, in_flight), Slots(in_flight))
        run = self.runs[job.id] = JobRun(job, self.store, self._asker, slots)
        self._nursery.start_soon(self._run, run)

    async def _run(self, run: JobRun) -> None:
        try:
            await run.run()
        except Exception:
            self._broken.add(run.progress.job.id)
            log.exception("internal_error", job=run.progress.job.id)
        finally:
            del self.runs[run.progress.job.id]
        if run.scope.cancel_called or run.progress.job.state != "open":
            state = "done" if run.progress.job.state == "done" else "cancelled"
            log.info("job.ended", job=run.progress.job.id, state=state)


def _checked(
    ids: IdScheme, pairs: Sequence[tuple[str, str]], first: int, origins: Sequence[Origin]
) -> list[StoredPair]:
    rows = []
    for position, (x, y) in enumerate(pairs, first):
        origin = origins[position - first] if origins else Origin.GIVEN
        try:
            x, y = checked_pair(ids, x, y)
        except InputError as error:
            raise BadPairError(f"{error}; nothing was queued", position) from None
        rows.append(StoredPair(position, x, y, origin))
    return rows
