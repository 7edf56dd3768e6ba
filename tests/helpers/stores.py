"""The ledger and the jobs in either store. A place is a file's path, or a database's URL."""

import sqlite3
from contextlib import asynccontextmanager, closing
from pathlib import Path

import pytest
import trio

from pplpd.core.ledger.backends import SharedLedger, open_ledger
from pplpd.core.ledger.ledger import LedgerTime
from pplpd.jobs.job_store import JobStore, SharedJobStore
from pplpd.jobs.job_tables import SCHEMA
from pplpd.storage.postgres import open_postgres
from pplpd.storage.postgres_server import PostgresServer
from pplpd.storage.sqlite import open_database
from tests.helpers.postgres import sql

only_sqlite = pytest.mark.parametrize("path", ["sqlite"], indirect=True)


class LedgerOnOurClock(SharedLedger):
    """So that a test can move the time, which the server would not let it do."""

    def __init__(self, database, wall):
        super().__init__(database)
        self._wall, self._offset = wall, wall() - trio.current_time()

    def _clock(self):
        moment = LedgerTime(self._offset + trio.current_time(), self._wall())
        return lambda _: moment


@asynccontextmanager
async def prepared(url, holder="xyz"):
    async with open_postgres(PostgresServer(url)) as database:
        await database.prepare(holder)
        yield database


@asynccontextmanager
async def ledger_at(place, wall, holder="xyz"):
    if isinstance(place, Path):
        async with open_ledger(place, wall) as ledger:
            yield ledger
    else:
        async with prepared(place, holder) as database:
            yield LedgerOnOurClock(database, wall)


@asynccontextmanager
async def jobs_at(place):
    if isinstance(place, Path):
        async with open_database(place, SCHEMA) as database:
            yield JobStore(database)
    else:
        async with prepared(place) as database:
            yield SharedJobStore(database, "one")


def count(place, table):
    """Over a connection of its own, which sees only what is committed."""
    if not isinstance(place, Path):
        return sql(place, f"SELECT count(*) FROM pplpd.{table}")[0][0]
    with closing(sqlite3.connect(place)) as connection:
        return connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def traces(text, paths):
    """Map the name of each file that holds the text to the bytes around it.

    The text must be long, since the files also hold checksums and other random bytes.
    """
    files = ((path.name, path.read_bytes()) for path in paths if path.is_file())
    places = ((name, data, data.find(text.encode())) for name, data in files)
    return {name: data[max(0, at - 40) : at + 80] for name, data, at in places if at >= 0}
