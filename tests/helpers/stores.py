"""The ledger and the jobs in either store. A place is a file's path, or a database's URL."""

import sqlite3
from contextlib import asynccontextmanager, closing
from pathlib import Path

import pytest
import trio

from pplpd.database.postgres import open_postgres
from pplpd.database.server import PostgresServer
from pplpd.database.sqlite import open_database
from pplpd.jobs.store import JobStore
from pplpd.jobs.tables import SCHEMA
from pplpd.ledger.ledger import LedgerTime
from pplpd.ledger.sqlite import open_ledger
from pplpd.replicas.stores import SharedJobStore, SharedLedger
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
