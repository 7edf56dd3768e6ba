"""Saving a running job's results as they come."""

import trio

from pplpd.core.asking.attempt import RefusedError
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import StoredJob
from pplpd.model.results import Result

# A crash loses the results of at most this long. Their pairs are simply asked again.
_SAVE_EVERY = 0.1


class JobProgress:
    """The job as it was last stored, and the pairs that are in flight or not yet saved."""

    def __init__(self, job: StoredJob, store: JobStore) -> None:
        self.job = job
        self.in_flight: set[int] = set()
        # It holds for every pair, so the remaining ones get it without being shown to the peer.
        self.blanket_refusal: RefusedError | None = None
        self._store = store
        self._unsaved: dict[int, Result] = {}
        self._has_unsaved = trio.Event()

    @property
    def pairs_left(self) -> int:
        return max(0, self.job.pairs - self.job.done - len(self._unsaved))

    @property
    def unfinished(self) -> set[int]:
        return {*self.in_flight, *self._unsaved}

    def add(self, position: int, result: Result) -> None:
        self._unsaved[position] = result
        self._has_unsaved.set()

    def forget_refusals(self) -> None:
        self.blanket_refusal = None
        self._unsaved = {place: each for place, each in self._unsaved.items() if each.is_settled}

    async def save(self) -> None:
        if saving := list(self._unsaved.items()):
            reason = str(self.blanket_refusal) if self.blanket_refusal else None
            self._update(await self._store.save(self.job.id, saving, reason))
            for position, _ in saving:
                self._unsaved.pop(position, None)

    async def save_often(self) -> None:
        while True:
            await self._has_unsaved.wait()
            await trio.sleep(_SAVE_EVERY)
            self._has_unsaved = trio.Event()  # only here, or we could be left waiting on an old one
            await self.save()

    async def save_and_release(self) -> None:
        """Before any wait, so that a replica that is stuck holds up no other."""
        await self.save()
        await self._store.release(self.job.id)

    async def give_up(self, reason: str) -> None:
        await self._store.give_up(self.job.id, reason)
        await self.refresh()

    async def refresh(self) -> None:
        self._update(await self._store.get(self.job.id))

    def _update(self, stored: StoredJob | None) -> None:
        self.job = stored or self.job._replace(state="cancelled")
