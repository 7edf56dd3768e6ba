"""The ledger and the jobs that replicas share, and what a replica checks before it uses them."""

from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager

import structlog
import trio

from pplpd.config.peers import Policy
from pplpd.database.base import Connection, Database, marks, records
from pplpd.database.postgres import open_postgres
from pplpd.database.server import PostgresServer
from pplpd.errors import StorageError
from pplpd.jobs.store import JobStore, lock_job
from pplpd.jobs.tables import SCHEMA as JOBS_SCHEMA
from pplpd.jobs.tables import StoredPair
from pplpd.ledger.budgets import Charge, rate_bucket
from pplpd.ledger.ledger import ChargeDenied, Clock, Ledger, LedgerTime, Receipt
from pplpd.ledger.sqlite import SCHEMA as LEDGER_SCHEMA
from pplpd.ledger.sqlite import check_ledger
from pplpd.replicas.folder import StateFolder
from pplpd.replicas.importing import not_imported
from pplpd.replicas.registry import ReplicaRegistry
from pplpd.text import counted
from pplpd.transport.outbound import MAX_CONNECTIONS_PER_PEER

log = structlog.get_logger()

_UNWAITED_STANDBYS = """SELECT count(*) FROM pg_stat_replication
                        WHERE current_setting('synchronous_standby_names') = ''
                           OR current_setting('synchronous_commit') = 'local'"""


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


class SharedLedger(Ledger):
    """A ledger whose database keeps the time, and each peer's rate too."""

    is_shared = True

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._highest_totals: dict[str, int] = {}

    async def now(self) -> LedgerTime:
        return await self._database.read_transaction(self._clock())

    async def charge(self, charge: Charge, policy: Policy) -> Receipt | ChargeDenied:
        before = self._highest_totals.get(charge.peer, 0)
        verdict = await super().charge(charge, policy)
        if isinstance(verdict, Receipt):
            total, highest = verdict.usage.total_pairs, self._highest_totals.get(charge.peer, 0)
            went_back = total <= before <= highest
            if went_back:
                log.error("ledger.rewound", peer=charge.peer, lost_at_least=before - total + 1)
            self._highest_totals[charge.peer] = total if went_back else max(total, highest)
        return verdict

    def _clock(self) -> Clock:
        return lambda db: LedgerTime(now := db.now(), now)

    def _pace(
        self, db: Connection, policies: Sequence[tuple[str, Policy]], now: Callable[[], LedgerTime]
    ) -> list[float]:
        latest = dict(policies)
        query = f"SELECT peer, tokens, at FROM rates WHERE peer IN ({marks(latest)})"
        buckets = {peer: rate_bucket(policy) for peer, policy in latest.items()}
        stored, moment = db.execute(query, list(latest)), now().steady  # in one round trip
        for peer, tokens, at in stored.fetchall():
            buckets[peer].tokens, buckets[peer].updated = tokens, at
        waits = [buckets[peer].take(moment) for peer, _ in policies]
        db.insert(
            "rates",
            [(peer, float(bucket.tokens), moment) for peer, bucket in buckets.items()],
            "ON CONFLICT (peer) DO UPDATE SET tokens = excluded.tokens, at = excluded.at",
        )
        return waits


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


@asynccontextmanager
async def join(
    server: PostgresServer, name: str, folder: StateFolder
) -> AsyncIterator[tuple[SharedLedger, SharedJobStore, ReplicaRegistry]]:
    """The jobs get connections of their own, so that no upload delays a charge."""
    for warning in await rehearse(server, name, folder):
        log.warning("database.warning", detail=warning)
    async with open_postgres(server) as for_ledger, open_postgres(server) as for_jobs:
        if await for_ledger.prepare(name):
            log.warning("ledger.created", path=str(server), note="every budget starts full")
        await trio.to_thread.run_sync(folder.note_joined)
        ledger, registry = SharedLedger(for_ledger), ReplicaRegistry(for_ledger)
        await ledger.watch_clock()
        try:
            yield ledger, SharedJobStore(for_jobs, registry.own_id), registry
        finally:
            await registry.leave()


async def rehearse(server: PostgresServer, name: str, folder: StateFolder) -> list[str]:
    """Raises what would keep a replica from joining, changes nothing, and returns the warnings."""
    async with open_postgres(server) as database:
        if is_new := await database.prepare(name, keep=False):
            await trio.to_thread.run_sync(folder.refuse_if_joined, f"{server} is empty")
        imports = [] if is_new else await database.read("SELECT * FROM imports")
        [(standbys,)] = await database.read(_UNWAITED_STANDBYS)
    await trio.to_thread.run_sync(check_ledger, folder.ledger)
    charges, jobs = [
        await trio.to_thread.run_sync(not_imported, path, schema, table, imports)
        for path, schema, table in (
            (folder.ledger, LEDGER_SCHEMA, "charges"),
            (folder.jobs, JOBS_SCHEMA, "jobs"),
        )
    ]
    if charges:
        raise StorageError(
            f"{folder.ledger} has counted {counted(charges, 'charge')} that {server} lacks, so "
            "peers would get those budgets back. Run `pplpd state import`"
        )
    warnings = {
        f"{folder.jobs} has jobs that {server} lacks; `pplpd state import` copies them": jobs,
        "`database` holds a password, and every analyst can read pplpd.toml; move it to "
        "~/.pgpass or a systemd credential": server.password_in_url,
        f"nothing verifies {server}, so whoever is in between can read pairs and reset budgets; "
        "add `sslmode=verify-full` and `sslrootcert` to `database`": server.is_unverified,
        f"commits in {server} wait for no standby, so a failover can undo the last charges; "
        "set synchronous_standby_names": standbys,
    }
    return [warning for warning, applies in warnings.items() if applies]
