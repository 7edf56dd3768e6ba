"""A database in PostgreSQL, over connections that come back by themselves."""

import itertools
import os
import re
import socket
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import lru_cache, partial
from hashlib import sha256
from typing import Any

import psycopg
import trio

from pplpd.database import postgres_schema
from pplpd.database.base import Cursor, Database, Row, Task, batches, marks, perform
from pplpd.database.server import UNSAFE_SETTINGS, Server, Session
from pplpd.errors import StorageError

WAIT_SECONDS = 8.0
_RECONNECT_AFTER = 0.25
_MAX_VALUES = 30_000  # in one statement
_NOW = "SELECT date_part('epoch', clock_timestamp())"
_BEGIN = f"BEGIN; SELECT ({UNSAFE_SETTINGS}), (SELECT version FROM holder)"


@lru_cache(256)
def _numbered(statement: str) -> str:
    numbers = itertools.count(1)
    return re.sub(r"\?(\d*)", lambda mark: f"${mark[1] or next(numbers)}", statement)


class PostgresConnection:
    def __init__(self, session: Session) -> None:
        self.session = session

    def execute(self, statement: str, values: Row = (), /) -> Cursor:
        return self.session.execute(_numbered(statement), values)

    def executemany(self, statement: str, rows: Iterable[Row], /) -> Cursor:
        cursor = self.session.cursor()
        cursor.executemany(_numbered(statement), rows)
        return cursor

    def insert(self, table: str, rows: Sequence[Row], on_conflict: str = "") -> None:
        self._insert(table, rows, on_conflict)

    def insert_numbered(self, table: str, rows: Sequence[Row]) -> list[int]:
        cursors = self._insert(table, rows, "RETURNING id")
        return sorted(number for cursor in cursors for (number,) in cursor.fetchall())

    def lock(self, names: Iterable[str]) -> None:
        """Always in the same order, so that no two transactions wait for each other."""
        keys = sorted({int.from_bytes(sha256(name.encode()).digest()[:7]) for name in names})
        self.execute(
            "SELECT count(pg_advisory_xact_lock(key)) FROM unnest(?::bigint[]) AS key",
            [f"{{{','.join(map(str, keys))}}}"],
        )

    def now(self) -> float:
        return float(self.execute(_NOW).fetchall()[0][0])

    def _insert(self, table: str, rows: Sequence[Row], ending: str) -> list[Cursor]:
        cursors, step = [], _MAX_VALUES // len(rows[0]) if rows else 1
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            tuples = ",".join([f"({marks(some[0])})"] * len(some))
            statement = f"INSERT INTO {table} VALUES {tuples} {ending}"
            cursors.append(self.execute(statement, list(itertools.chain(*some))))
        return cursors


class _Line:
    """One thread's connection. Only `cut` is for other threads."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._connection: PostgresConnection | None = None
        self._socket: socket.socket | None = None
        self._socket_lock = threading.Lock()
        self._failure, self._failed_at = "", -_RECONNECT_AFTER

    def use(self, action: str, work: Callable[[PostgresConnection], None], *, commit: bool) -> None:
        # An old connection may have died unseen. Work is safe to repeat until it asks to commit.
        may_repeat = self._connection is not None
        while True:
            connection = self._connection or self._connect()
            try:
                work(connection)
                may_repeat = False
                if commit:
                    connection.session.commit()
                return
            except psycopg.Error as error:
                may_repeat = may_repeat and connection.session.broken
                self.close()
                if not may_repeat:
                    raise self._server.failure(action, error) from None
                may_repeat = False
            except Exception:
                self.close()
                raise

    def cut(self) -> None:
        """End a wait for a server that has stopped answering."""
        with self._socket_lock, suppress(OSError):
            if self._socket:
                self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._socket_lock:
            if self._connection and self._socket:
                self._connection.session.close()
                self._socket.close()
            self._connection = self._socket = None

    def _connect(self) -> PostgresConnection:
        if time.monotonic() < self._failed_at + _RECONNECT_AFTER:
            raise StorageError(self._failure)
        try:
            self._server.connect(self._adopt)
        except StorageError as error:
            self.close()
            self._failure, self._failed_at = str(error), time.monotonic()
            raise
        assert self._connection
        return self._connection

    def _adopt(self, session: Session) -> None:
        with self._socket_lock:
            # A descriptor of our own, since libpq may close its one at any time.
            self._socket = socket.socket(fileno=os.dup(session.fileno()))
            self._connection = PostgresConnection(session)


class PostgresDatabase(Database):
    """Each kind of work commits by itself, so a transaction takes all its locks in one step."""

    def __init__(self, server: Server) -> None:
        super().__init__()
        self._server = server
        self._writer, self._reader = _Line(server), _Line(server)

    async def prepare(self, holder: str, *, keep: bool = True) -> bool:
        """Make the tables, or bring them up to date. Returns whether they are new."""

        def work(connection: Any) -> bool:
            with connection.session.transaction(force_rollback=not keep):
                return postgres_schema.prepare(self._server, connection.session, holder)

        # A write would first ask the tables for their version.
        return await self.look(work)

    async def scrub(self, *, at_once: bool = False) -> None:
        """The server's vacuum, log and backups are its operator's."""

    def _commit(self, group: list[Task]) -> None:
        for batch in batches(group):
            self._try(batch, self._writer, "write to", partial(self._transact, batch))

    def _fetch(self, group: list[Task]) -> None:
        for task in group:
            self._try([task], self._reader, "use", partial(perform, [task]))

    def _transact(self, batch: list[Task], connection: PostgresConnection) -> None:
        cursor = connection.session.execute(_BEGIN, prepare=False)
        cursor.nextset()
        [(unsafe_settings, version)] = cursor.fetchall()
        self._server.require_durable(unsafe_settings)
        postgres_schema.require_known(self._server, version)
        perform(batch, connection)

    def _try(
        self, tasks: list[Task], line: _Line, action: str, work: Callable[[Any], None]
    ) -> None:
        try:
            line.use(action, work, commit=line is self._writer)
        except Exception as error:
            self._end(tasks, error)
        else:
            self._end(tasks, None)

    async def _wait_for(self, task: Task, *, is_write: bool) -> None:
        with trio.move_on_after(WAIT_SECONDS):
            await task.ended.wait()
            return
        task.given_up = True
        (self._writer if is_write else self._reader).cut()
        raise StorageError(f"{self._server} gave no answer in {WAIT_SECONDS:g} s; check the server")

    async def _finish(self, threads: list[threading.Thread]) -> None:
        """The server loses nothing if we just leave, so it gets only a moment."""
        for line, thread in zip((self._writer, self._reader), threads, strict=True):
            await trio.to_thread.run_sync(thread.join, 1)
            line.cut()
            if not thread.is_alive():
                line.close()


@asynccontextmanager
async def open_postgres(server: Server) -> AsyncIterator[PostgresDatabase]:
    database = PostgresDatabase(server)
    async with database.serving():
        yield database
