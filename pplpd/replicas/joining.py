"""What a replica makes sure of before it serves, and the stores that it then uses."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import structlog
import trio

from pplpd.database.base import Database
from pplpd.database.postgres import open_postgres
from pplpd.database.server import Server
from pplpd.errors import StorageError
from pplpd.guard.shared_ledger import SharedLedger
from pplpd.guard.sqlite_ledger import SCHEMA as LEDGER_SCHEMA
from pplpd.guard.sqlite_ledger import check_ledger
from pplpd.jobs.schema import SCHEMA as JOBS_SCHEMA
from pplpd.jobs.shared_store import SharedJobStore
from pplpd.replicas.importing import not_imported
from pplpd.replicas.roster import Roster
from pplpd.text import counted

log = structlog.get_logger()

_UNWAITED_STANDBYS = """SELECT count(*) FROM pg_stat_replication
                        WHERE current_setting('synchronous_standby_names') = ''
                           OR current_setting('synchronous_commit') = 'local'"""


@asynccontextmanager
async def join(
    server: Server, name: str, ledger_file: Path, jobs_file: Path
) -> AsyncIterator[tuple[SharedLedger, SharedJobStore, Roster]]:
    """The jobs get connections of their own, so that no upload delays a charge."""
    async with open_postgres(server) as for_ledger, open_postgres(server) as for_jobs:
        if await for_ledger.prepare(name):
            log.warning("ledger.created", path=str(server), note="every budget starts full")
        for warning in await _inspect(server, for_ledger, ledger_file, jobs_file):
            log.warning("database.warning", detail=warning)
        roster = Roster(for_ledger)
        try:
            yield SharedLedger(for_ledger), SharedJobStore(for_jobs, roster.own_id), roster
        finally:
            await roster.leave()


async def rehearse(server: Server, name: str, ledger_file: Path, jobs_file: Path) -> list[str]:
    """Raises what `join` would, changes nothing, and returns the warnings."""
    async with open_postgres(server) as database:
        is_new = await database.prepare(name, keep=False)
        return await _inspect(server, database, ledger_file, jobs_file, has_tables=not is_new)


async def _inspect(
    server: Server, database: Database, ledger_file: Path, jobs_file: Path, has_tables: bool = True
) -> list[str]:
    imports = await database.read("SELECT * FROM imports") if has_tables else []
    await trio.to_thread.run_sync(check_ledger, ledger_file)
    charges, jobs = [
        await trio.to_thread.run_sync(not_imported, path, schema, table, imports)
        for path, schema, table in (
            (ledger_file, LEDGER_SCHEMA, "charges"),
            (jobs_file, JOBS_SCHEMA, "jobs"),
        )
    ]
    if charges:
        raise StorageError(
            f"{ledger_file} has counted {counted(charges, 'charge')} that {server} lacks, so peers "
            "would get those budgets back. Run `pplpd state import`"
        )
    [(standbys,)] = await database.read(_UNWAITED_STANDBYS)
    warnings = {
        f"{jobs_file} has jobs that {server} lacks; `pplpd state import` copies them": jobs,
        "`database` holds a password, and every analyst can read pplpd.toml; move it to "
        "~/.pgpass or a systemd credential": server.password_in_url,
        f"commits in {server} wait for no standby, so a failover can undo the last charges; "
        "set synchronous_standby_names": standbys,
    }
    return [warning for warning, applies in warnings.items() if applies]
