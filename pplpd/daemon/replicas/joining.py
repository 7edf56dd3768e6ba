"""Joining the database that replicas share, and the checks that come first. This needs psycopg."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog
import trio

from pplpd.core.ledger.backends import SCHEMA as LEDGER_SCHEMA
from pplpd.core.ledger.backends import SharedLedger, check_ledger
from pplpd.daemon.replicas.heartbeat import ReplicaRegistry
from pplpd.daemon.replicas.state_folder import StateFolder, not_imported
from pplpd.jobs.job_store import SharedJobStore
from pplpd.jobs.job_tables import SCHEMA as JOBS_SCHEMA
from pplpd.model.errors import StorageError
from pplpd.model.text import counted
from pplpd.storage.postgres import open_postgres
from pplpd.storage.postgres_server import PostgresServer

log = structlog.get_logger()

_UNWAITED_STANDBYS = """SELECT count(*) FROM pg_stat_replication
                        WHERE current_setting('synchronous_standby_names') = ''
                           OR current_setting('synchronous_commit') = 'local'"""


@asynccontextmanager
async def join(
    server: PostgresServer, name: str, folder: StateFolder
) -> AsyncIterator[tuple[SharedLedger, SharedJobStore, ReplicaRegistry]]:
    """Open the shared stores. The jobs have their own connections, so no upload delays a charge."""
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
    """Raise what would keep a replica from joining, and return any warnings. Change nothing."""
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
