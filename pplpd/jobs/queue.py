"""The queue as its users see it: submitting, listing, retrying, cancelling and forgetting.

A job has one *part* for each of its peers, with its own copy of the pairs and its own run.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, groupby
from weakref import WeakSet

import msgspec
import structlog
import trio
from msgspec.structs import replace

from pplpd.api.replies import JobSize, QueueStatus
from pplpd.api.rpc import MAX_PAIRS
from pplpd.core.asking.asker import Asker
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import checked_pair
from pplpd.core.asking.window import Window
from pplpd.jobs.erased_pairs import ErasedIds
from pplpd.jobs.job_names import JobName
from pplpd.jobs.job_reader import JobReader
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import Caller, Purpose, StoredId, StoredJob, StoredNode, StoredPair
from pplpd.jobs.proposal import Slice
from pplpd.jobs.run import JobRun
from pplpd.jobs.suggestion_reader import Readings, SuggestionReader
from pplpd.model.errors import (
    BadPairError,
    InputError,
    NotAllowedError,
    PplpdError,
    StorageError,
    UncertainCommitError,
    may_have_been_queued,
)
from pplpd.model.ids import IdScheme
from pplpd.model.results import Job
from pplpd.model.text import timestamp

log = structlog.get_logger()

MAX_OPEN_JOBS = 1000
# Checking pairs and reading results hold the interpreter's lock, which our answers need too.
_THREADS = 2
_IDLE_READING_SECONDS = 60

# A job has the first of these states that any of its parts has.
_PRECEDENCE = ("running", "queued", "waiting", "cancelled", "done")

Parts = Sequence[StoredJob]


@dataclass
class Upload:
    """A job that is still receiving its pairs. Nobody sees it, and nothing of it runs."""

    job: int
    peers: Sequence[QueryOptions]
    erased: ErasedIds
    name: JobName | None
    pairs: int = 0


class JobQueue:
    """Keeps a JobRun going for every open part of a job."""

    def __init__(self, store: JobStore, asker: Asker, nursery: trio.Nursery) -> None:
        self.runs: dict[int, JobRun] = {}
        self.store = store
        self._asker = asker
        self._nursery = nursery
        self._windows: dict[tuple[str, object], Window] = {}  # by peer and protocol, for all jobs
        self._undeleted: set[int] = set()  # uploads that were discarded while the store failed
        self._erasure_watchers = WeakSet[ErasedIds]()
        self._being_erased: list[Sequence[str]] = []
        self._readings = Readings()
        self._draining = False
        self._threads = trio.CapacityLimiter(_THREADS)
        asker.connections.on_new_terms.append(self._note_new_terms)
        asker.connections.standbys.on_return.append(self._wake_at)
        asker.indexes.on_new_index = self._wake_at

    async def resume(self) -> None:
        """Take up the open jobs, whichever replica they came to, and notice those that ended."""
        jobs = {job.id: job for job in await self.store.open_parts()}
        for job in jobs.values():
            self._start(job)
        for number in self.runs.keys() - jobs.keys():
            self.runs[number].wake()

    async def drop_abandoned(self, silence: float) -> None:
        self._readings.drop(idle_for=_IDLE_READING_SECONDS)
        for job in self._undeleted.union(await self.store.abandoned(silence)):
            self.discard(job)

    async def submit(
        self,
        peers: Sequence[QueryOptions],
        caller: Caller,
        purpose: Purpose,
        erased: ErasedIds,
        name: JobName | None,
        next_slice: Callable[[], Awaitable[Slice | None]],
    ) -> JobSize:
        """Queue a whole job. If this is cancelled before the last commit, nothing of it remains."""
        with trio.CancelScope(shield=True):
            upload = await self.begin(peers, caller, purpose, erased, name)
        try:
            while rows := await next_slice():
                await self.add(upload, *rows)
            await trio.lowlevel.checkpoint()
        except BaseException:
            self.discard(upload.job)
            raise
        with trio.CancelScope(shield=True):
            size = await self.publish(upload)
        return size  # noqa: RET504 (mypy cannot tell that nothing cancels the scope)

    async def begin(
        self,
        peers: Sequence[QueryOptions],
        caller: Caller,
        purpose: Purpose,
        erased: ErasedIds,
        name: JobName | None = None,
    ) -> Upload:
        self._check_room(len(peers))
        job = await self.store.create(peers, caller, purpose, self._asker.snapshot().graph.digest)
        return Upload(job, peers, erased, name)

    async def extend(self, upload: Upload, pairs: Sequence[tuple[str, str]]) -> None:
        if upload.pairs + len(pairs) > MAX_PAIRS:
            raise InputError(f"a job holds at most {MAX_PAIRS:,} pairs; split the file")
        ids = self._asker.snapshot().ids
        rows = await trio.to_thread.run_sync(
            _checked, ids, pairs, upload.pairs, limiter=self._threads
        )
        if upload.name:
            upload.name.add_pairs(pairs)
        await self.add(upload, rows)

    async def add(
        self,
        upload: Upload,
        pairs: Sequence[StoredPair],
        nodes: Sequence[StoredNode] = (),
        ids: Sequence[StoredId] = (),
    ) -> None:
        if upload.erased.ids:
            blank = upload.erased.blank
            pairs = [pair._replace(x=blank(pair.x), y=blank(pair.y)) for pair in pairs]
            nodes = [node._replace(node=blank(node.node)) for node in nodes]
            ids = [each for each in ids if each.node not in upload.erased]
        await self.store.add(upload.job, pairs, nodes, ids)
        upload.pairs += len(pairs)

    async def publish(self, upload: Upload) -> JobSize:
        """Queue an upload, unless its owner already has a job of that name."""
        try:
            parts = await self._publish_or_find_out(upload)
        except UncertainCommitError:
            raise
        except PplpdError:
            self.discard(upload.job)
            raise
        if upload.name and parts[0].id != upload.job:
            self.discard(upload.job)
            upload.name.check_fits(parts[0])
            return JobSize(parts[0].id, parts[0].pairs, existed=True)
        for part in parts:
            fields = {"peer": part.peer, "pairs": part.pairs, "user": part.user}
            log.info("job.submitted", job=part.number, **fields)
            self._start(part)
        return JobSize(upload.job, upload.pairs)

    def discard(self, job: int) -> None:
        """Delete an upload, in the background."""

        async def delete() -> None:
            self._undeleted.discard(job)
            try:
                await self.store.delete(job)
            except StorageError:
                self._undeleted.add(job)
            await self.store.scrub()  # this frees the room that the database's log has taken

        self._nursery.start_soon(delete)

    async def find(self, number: int, caller: Caller) -> Parts:
        if not (parts := await self.store.parts(number)):
            raise InputError(f"there is no job {number}; `pplpd jobs` lists them")
        if not self.store.allows(caller, parts[0]):
            raise NotAllowedError(f"job {number} is another user's; ask them, or the operator")
        return parts

    async def listing(self, caller: Caller) -> list[Job]:
        jobs = groupby(await self.store.listing(caller), key=lambda part: part.number)
        return [self.describe(list(parts)) for _, parts in jobs]

    def describe(self, parts: Parts) -> Job:
        each = [self._describe_part(part) for part in parts]
        if len(each) == 1:
            return each[0]
        return replace(
            max(each, key=lambda job: (job.is_refused, job.failed + job.pairs - job.done)),
            peer=",".join(job.peer for job in each),
            mode=",".join(dict.fromkeys(job.mode for job in each)),
            state=min((job.state for job in each), key=_PRECEDENCE.index),
            began=min(filter(None, (job.began for job in each)), default=None),
            ended=max((job.ended for job in each), key=lambda end: (end is None, end)),
            graph_changed=next((True for job in each if job.graph_changed), each[0].graph_changed),
            peers={job.peer: job for job in each},
            warning=next((job.warning for job in each if job.warning), None),
        )

    def reader(self, parts: Parts) -> JobReader:
        states = [self._describe_part(part) for part in parts]
        job = self.store, parts, states, self._threads, self._asker.snapshot()
        return SuggestionReader(*job, self._readings) if states[0].suggests else JobReader(*job)

    def wake(self, parts: Parts) -> None:
        for part in parts:
            if run := self.runs.get(part.id):
                run.wake()

    async def retry(self, parts: Parts) -> None:
        """Ask again about the pairs that were refused or failed, or that a cancellation left."""
        self._check_room(sum(part.id not in self.runs for part in parts))
        for part in parts:
            if run := self.runs.get(part.id):
                run.forget_refusals()
            try:
                await self.store.reopen(await self.store.get(part.id) or part)
            finally:
                await self._start_if_open(part)
        self.wake(parts)

    async def cancel(self, parts: Parts) -> None:
        await self.store.cancel(parts[0].id)
        runs = [self.runs[part.id] for part in parts if part.id in self.runs]
        for run in runs:
            run.scope.cancel()
        for run in runs:
            await run.ended.wait()

    async def forget(self, parts: Parts) -> None:
        if any(part.state == "open" for part in parts):
            raise InputError(f"job {parts[0].id} is unfinished; cancel it first")
        self._readings.drop(idle_for=0)
        await self.store.delete(parts[0].id)
        await self.store.scrub(at_once=True)

    async def erase(self, ids: Sequence[str]) -> Counter[str]:
        """Erase ids from the store, and from the pairs that plans, uploads and runs hold."""
        for erased in self._erasure_watchers:
            erased.ids.update(ids)
        self._being_erased.append(ids)
        try:
            return await self.store.erase(frozenset(ids))
        finally:
            self._being_erased.remove(ids)
            self._readings.drop(idle_for=0)

    def watch_erasures(self) -> ErasedIds:
        """Return a set that gains each id that is erased, for as long as the caller keeps it."""
        self._erasure_watchers.add(erased := ErasedIds(chain(*self._being_erased)))
        return erased

    def status(self) -> QueueStatus:
        states = Counter(run.status.state for run in self.runs.values())
        return QueueStatus(
            queued=states["queued"],
            running=states["running"],
            waiting=states["waiting"],
            pairs_left=sum(run.pairs_left for run in self.runs.values()),
        )

    def pairs_left_at(self, peer: str) -> list[int]:
        return [run.pairs_left for run in self._runs_at(peer)]

    def warnings(self) -> list[str]:
        """Warn of each open job that names its pairs to a peer from which we now hide ours."""
        parts = (run.job for run in self.runs.values())
        return [warning for part in parts if (warning := self._warning_for(part))]

    def log_warnings(self) -> None:
        for warning in self.warnings():
            log.warning("job.warning", detail=warning)

    def wake_all(self) -> None:
        for run in self.runs.values():
            run.wake()

    async def drain(self) -> None:
        self._draining, runs = True, list(self.runs.values())
        for run in runs:
            run.stop()
        for run in runs:
            await run.ended.wait()

    async def _publish_or_find_out(self, upload: Upload) -> Parts:
        if not upload.pairs:
            raise InputError("there are no pairs to ask about; nothing was queued")
        with suppress(UncertainCommitError):
            return await self.store.publish(upload.job, upload.pairs, upload.name)
        try:
            return await self.store.publish(upload.job, upload.pairs, upload.name)
        except StorageError as error:
            raise UncertainCommitError(may_have_been_queued(upload.job, error)) from None

    def _note_new_terms(self, peer: str) -> None:
        for run in self._runs_at(peer):
            run.note_new_terms()

    def _wake_at(self, peer: str) -> None:
        for run in self._runs_at(peer):
            run.wake()

    def _runs_at(self, peer: str) -> list[JobRun]:
        return [run for run in self.runs.values() if run.job.peer == peer]

    def _check_room(self, more: int) -> None:
        if len(self.runs) + more > MAX_OPEN_JOBS:
            raise PplpdError(f"{MAX_OPEN_JOBS} jobs are unfinished; wait, or cancel some")

    def _describe_part(self, part: StoredJob) -> Job:
        run = self.runs.get(part.id) if part.state == "open" else None
        live = run.status._asdict() | {"until": run.waits_until} if run else {}
        state = "queued" if part.state == "open" else part.state
        fields = {"job": part.number, "submitted": timestamp(part.submitted), "state": state}
        has_new_graph = part.state == "open" and part.graph != self._asker.snapshot().graph.digest
        derived = {
            "began": part.began and timestamp(part.began),
            "ended": part.ended and timestamp(part.ended),
            "graph_changed": bool(part.graph_changed or has_new_graph) if part.graph else None,
            "outcomes": part.outcomes,
            "warning": self._warning_for(part),
            "scores": part.options.scores,
            "hides_pairs": part.options.hides_pairs,
            "suggests": part.options.suggests,
        }
        return msgspec.convert(part._asdict() | fields | live | derived, Job)

    def _warning_for(self, part: StoredJob) -> str | None:
        naming = part.state == "open" and part.options.naming_warning(self._asker.snapshot())
        if not naming:
            return None
        return (
            f"job {part.number} is unfinished, and {naming}; `pplpd cancel {part.number}` stops it"
        )

    def _start(self, job: StoredJob) -> None:
        if self._draining or job.id in self.runs:
            return
        protocol = self._asker.likely_protocol(job.options)
        window = Window(self._asker.connections, job.peer, protocol)
        window = self._windows.setdefault((job.peer, protocol), window)
        run = JobRun(job, self.store, self._asker, window, self.watch_erasures())
        self.runs[job.id] = run
        self._nursery.start_soon(self._run, run)

    async def _start_if_open(self, part: StoredJob) -> None:
        try:
            stored = await self.store.get(part.id)
        except StorageError:
            stored = part._replace(state="open")  # if it is not open, its run will find out
        if stored and stored.state == "open":
            self._start(stored)

    async def _run(self, run: JobRun) -> None:
        try:
            await run.run()
        finally:
            del self.runs[run.job.id]
        part = run.job
        if run.scope.cancel_called or part.state != "open":
            state = "done" if part.state == "done" else "cancelled"
            log.info("job.ended", job=part.number, peer=part.peer, state=state)
        if run.is_retried:  # it may have ended just as pairs were reopened
            await self._start_if_open(part)


def _checked(ids: IdScheme, pairs: Sequence[tuple[str, str]], first: int) -> list[StoredPair]:
    rows = []
    for position, (x, y) in enumerate(pairs, first):
        try:
            rows.append(StoredPair(position, *checked_pair(ids, x, y)))
        except InputError as error:
            raise BadPairError(f"{error}; nothing was queued", position) from None
    return rows
