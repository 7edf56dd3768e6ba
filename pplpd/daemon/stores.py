"""Where the ledger and the jobs are: in the state folder, or in a PostgreSQL server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pplpd.config.daemon import Config
from pplpd.daemon.places import lock_state
from pplpd.database.sqlite import inspect_database, open_database
from pplpd.errors import InputError
from pplpd.guard.ledger import Ledger
from pplpd.guard.sqlite_ledger import check_ledger, open_ledger
from pplpd.jobs.schema import SCHEMA
from pplpd.jobs.store import JobStore
from pplpd.replicas.importing import Imported, import_state
from pplpd.replicas.roster import Roster

if TYPE_CHECKING:
    from pplpd.database.server import Server


class Stores(NamedTuple):
    ledger: Ledger
    jobs: JobStore
    roster: Roster | None = None


@asynccontextmanager
async def open_stores(config: Config) -> AsyncIterator[Stores]:
    ledger_file, jobs_file = _files(config)
    if config.database is None:
        async with open_ledger(ledger_file) as ledger, open_database(jobs_file, SCHEMA) as jobs:
            yield Stores(ledger, JobStore(jobs))
        return
    server = _server(config.database)
    from pplpd.replicas.joining import join

    async with join(server, config.name, ledger_file, jobs_file) as stores:
        yield Stores(*stores)


def check_files(config: Config) -> None:
    """For the holder of the state folder's lock."""
    ledger_file, jobs_file = _files(config)
    check_ledger(ledger_file)
    if jobs_file.exists():
        inspect_database(jobs_file, SCHEMA, lambda _: None)


async def check_database(config: Config) -> list[str]:
    """Returns the warnings."""
    if config.database is None:
        return []
    server = _server(config.database)
    from pplpd.replicas.joining import rehearse

    return await rehearse(server, config.name, *_files(config))


async def import_files(config: Config) -> Imported:
    if config.database is None:
        raise InputError("there is nowhere to import to; first set `database` in pplpd.toml")
    server = _server(config.database)
    from pplpd.database.postgres import open_postgres

    with lock_state(config.state, "stop it first"):
        async with open_postgres(server) as database:
            await database.prepare(config.name)
            return await import_state(database, *_files(config))


def _files(config: Config) -> tuple[Path, Path]:
    return config.state / "ledger.db", config.state / "jobs.db"


def _server(url: str) -> "Server":
    try:
        import_module("psycopg")
    except ImportError:
        raise InputError(
            "`database` needs psycopg; install pplpd with the extra `postgres`, as in "
            "`make install EXTRAS=postgres`"
        ) from None
    from pplpd.database.server import Server

    return Server(url)
