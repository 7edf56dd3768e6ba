"""The jobs that replicas share, in PostgreSQL."""

from collections.abc import Collection

from pplpd.core.network.outbound import MAX_CONNECTIONS_PER_PEER
from pplpd.jobs.store import JobStore, lock_job
from pplpd.jobs.tables import StoredPair
from pplpd.storage.database import Connection, Database, marks, records

BLOCK = 100
_FIRST_FREE_PAIR = f"""
    SELECT position FROM pairs
    WHERE job = ?1 AND position >= ?2 AND result IS NULL AND position / {BLOCK} NOT IN (
        SELECT block FROM leases JOIN replicas ON replica = id
        WHERE job = ?1 AND replica != ?3 AND until > ?4)
    AND EXISTS (SELECT 1 FROM jobs WHERE id = ?1 AND state = 'open')
    ORDER BY position LIMIT 1
"""
_OTHERS_ASKING_THE_PEER = """
    SELECT count(DISTINCT replica) FROM leases
    JOIN replicas ON replica = replicas.id JOIN jobs ON job = jobs.id
    WHERE peer = (SELECT peer FROM jobs WHERE id = ?1) AND state = 'open'
    AND replica != ?2 AND until > ?3
"""


class SharedJobStore(JobStore):
    """Jobs whose pairs the replicas lease in blocks.

    A lease lasts as long as its replica's row in `replicas` is renewed. Leases only save work: if
    two replicas do ask about a pair, it keeps the first result.
    """

    _owner = "user"  # the same person may have another uid on each machine

    def __init__(self, database: Database, replica: str) -> None:
        super().__init__(database)
        self._replica = replica

    async def take(self, job: int, start: int, in_progress: Collection[int]) -> list[StoredPair]:
        def lease(db: Connection) -> list[StoredPair]:
            lock_job(db, job)
            self._release(db, job, kept={position // BLOCK for position in in_progress})
            now = db.now()
            [(others,)] = db.execute(_OTHERS_ASKING_THE_PEER, (job, self._replica, now)).fetchall()
            free = db.execute(_FIRST_FREE_PAIR, (job, start, self._replica, now)).fetchall()
            # One connection more than the peer takes would end another's.
            if not free or others >= MAX_CONNECTIONS_PER_PEER:
                return []
            first, block = free[0][0], free[0][0] // BLOCK
            db.insert(
                "leases",
                [(job, block, self._replica)],
                "ON CONFLICT (job, block) DO UPDATE SET replica = excluded.replica",
            )
            query = """SELECT position, x, y, origin FROM pairs WHERE job = ?
                       AND position >= ? AND position < ? AND result IS NULL ORDER BY position"""
            return records(StoredPair, db.execute(query, (job, first, (block + 1) * BLOCK)))

        return await self._database.write_transaction(lease)

    async def release(self, job: int) -> None:
        statement = "DELETE FROM leases WHERE job = ? AND replica = ?"
        await self._write_locked(statement, job, self._replica)

    def _release(self, db: Connection, job: int, kept: set[int]) -> None:
        others = f"AND block NOT IN ({marks(kept)})" if kept else ""
        statement = f"DELETE FROM leases WHERE job = ? AND replica = ? {others}"
        db.execute(statement, (job, self._replica, *kept))
