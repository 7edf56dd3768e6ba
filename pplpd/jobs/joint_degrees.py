"""The degrees in both graphs together, which a job's further scores need."""

from collections.abc import Awaitable, Callable
from weakref import WeakValueDictionary

import trio

from pplpd.core.asking.attempt import RefusedError
from pplpd.core.protocol.messages import Refusal
from pplpd.jobs.erased_pairs import ErasedIds
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import StoredJob

_MAX_DEGREE_REFUSALS = 10_000


class JointDegrees:
    """A job's DegreeCache: it asks for each node's joint degree once, and stores it."""

    def __init__(self, job: StoredJob, store: JobStore, erased: ErasedIds) -> None:
        self._job, self._peer, self._store, self._erased = job.id, job.peer, store, erased
        self._locks = WeakValueDictionary[str, trio.Lock]()
        # A node that is too large is charged each time it is refused, so it is not asked again.
        self.refusals: dict[str, Refusal] = {}

    async def __call__(self, node: str, ask: Callable[[], Awaitable[int]]) -> int:
        lock = self._locks.setdefault(node, trio.Lock())
        async with lock:
            if node in self.refusals:
                raise RefusedError(self._peer, self.refusals[node])
            if (degree := await self._store.degree(self._job, node)) is not None:
                return degree
            try:
                degree = await ask()
            except RefusedError as error:
                if error.refusal.retry_after is None and len(self.refusals) < _MAX_DEGREE_REFUSALS:
                    self.refusals[node] = error.refusal
                raise
            if node not in self._erased:
                await self._store.save_degree(self._job, node, degree)
            return degree
