"""A database in PostgreSQL, whose connections time out on a silent server, and reconnect."""

import math
import os
import socket
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import psycopg
import trio

from pplpd.model.errors import StorageError, UncertainCommitError
from pplpd.storage.database import Database, Task, batches, perform
from pplpd.storage.postgres_server import PostgresServer, Session
from pplpd.storage.postgres_statements import PostgresConnection, PostgresTransaction
from pplpd.storage.postgres_tables import migrate

# A caller waits this long for a task, including its time in the queue.
WAIT_SECONDS = 8.0
# A connection is cut after this long without an answer. It exceeds the statement timeout.
SILENCE_SECONDS = 7.0
# A stalled backend is stopped after this long, before those that wait for its locks time out.
STALL_SECONDS = 4.0
WATCH_SECONDS = 0.5
_RECONNECT_AFTER = 0.25

# This stops backends that hold locks while they wait for a standby, or for a replica of pplpd that
# froze in the middle of a round trip. None of the server's own timeouts ends those waits.
_END_STALLS = """
    SELECT wait_event, CASE WHEN wait_event = 'SyncRep' THEN pg_cancel_backend(pid)
                            ELSE pg_terminate_backend(pid) END
    FROM pg_stat_activity
    WHERE (datname, usename) = (current_database(), current_user)
    AND state = 'active' AND wait_event IN ('SyncRep', 'ClientRead', 'ClientWrite')
    AND (pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted)
         OR (wait_event, application_name) = ('SyncRep', current_setting('application_name')))
    AND query_start < clock_timestamp() - make_interval(secs => $1)
"""


class _ReconnectingSession:
    """One thread's connection. Other threads may use only `busy_for` and `cut`."""

    def __init__(self, server: PostgresServer) -> None:
        self._server = server
        self._session: Session | None = None
        self._socket: socket.socket | None = None
        self._socket_lock = threading.Lock()
        self._opened_at = self._failed_at = -math.inf
        self._busy_since = math.inf
        self._failure = ""
        self._was_cut = False

    @property
    def busy_for(self) -> float:
        return time.monotonic() - self._busy_since

    def use(self, action: str, work: Callable[[Session], None]) -> None:
        """Run `work` on the connection, and connect first if need be.

        A psycopg error can make `work` run again. So once `work` has asked for a commit, it must
        raise a StorageError instead.
        """
        # If another connection has timed out since this one was opened, this one would too.
        if self._opened_at < self._server.fell_silent_at:
            self.close()
        # An old connection may have died unseen, so its work gets a second try.
        for is_old in (True, False) if self._session else (False,):
            try:
                session = self._session or self._connect()
                self._busy_since = time.monotonic()
                work(session)
                return
            except Exception as error:
                is_broken, was_cut = self._session and self._session.broken, self._was_cut
                self.close()
                if not isinstance(error, psycopg.Error):
                    raise
                if not (is_old and is_broken):
                    raise (
                        self._server.gave_no_answer(SILENCE_SECONDS)
                        if was_cut
                        else self._server.failure(action, error)
                    ) from None
            finally:
                self._busy_since = math.inf

    def cut(self) -> None:
        """End a wait for a server that has stopped answering."""
        with self._socket_lock, suppress(OSError):
            if self._socket:
                self._was_cut = True
                self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._socket_lock:
            if self._session and self._socket:
                self._session.close()
                self._socket.close()
            self._session = self._socket = None
            self._was_cut = False

    def _connect(self) -> Session:
        if time.monotonic() < self._failed_at + _RECONNECT_AFTER:
            raise StorageError(self._failure)
        try:
            return self._server.connect(self._adopt)
        except StorageError as error:
            self._failure, self._failed_at = str(error), time.monotonic()
            raise

    def _adopt(self, session: Session) -> None:
        with self._socket_lock:
            # Duplicate the descriptor, since libpq may close its own at any time.
            self._socket = socket.socket(fileno=os.dup(session.fileno()))
            self._session = session
            self._opened_at = self._busy_since = time.monotonic()


class PostgresDatabase(Database):
    """A database on a server. Each batch is its own transaction, and takes its locks together."""

    string_aggregate = "string_agg"

    def __init__(self, server: PostgresServer) -> None:
        super().__init__()
        self._server = server
        self._writer, self._reader, self._inspector = (_ReconnectingSession(server) for _ in "123")
        self._closed = threading.Event()

    async def prepare(self, holder: str, *, keep: bool = True) -> bool:
        """Make the tables, or bring them up to date. Return whether they are new."""

        def work(connection: Any) -> bool:
            with connection.session.transaction(force_rollback=not keep):
                return migrate(self._server, connection.session, holder)

        # This runs as a read, because a write first checks the version of the tables.
        return await self.read_transaction(work)

    async def scrub(self, *, at_once: bool = False) -> str | None:
        """Do nothing. The server's vacuum, log and backups are up to its operator."""
        return None

    def _commit(self, group: list[Task]) -> None:
        for batch in batches(group):
            self._try(batch, self._writer, "write to", partial(self._write, batch))

    def _fetch(self, group: list[Task]) -> None:
        for task in group:
            self._try([task], self._reader, "use", partial(self._read, task))

    def _write(self, batch: list[Task], session: Session) -> None:
        def check_is_awaited() -> None:
            if all(task.given_up for task in batch):
                raise self._server.gave_no_answer(WAIT_SECONDS)

        with PostgresTransaction(session, self._server, check_is_awaited) as transaction:
            perform(batch, transaction, transaction.commit)
        self._server.lacked_standby_at = -math.inf

    def _read(self, task: Task, session: Session) -> None:
        perform([task], PostgresConnection(session))

    def _try(
        self,
        tasks: list[Task],
        session: _ReconnectingSession,
        action: str,
        work: Callable[[Session], None],
    ) -> None:
        try:
            if not all(task.given_up for task in tasks):
                session.use(action, work)
        except Exception as error:
            self._end(tasks, error)
        else:
            self._end(tasks, None)

    async def _wait_for(self, task: Task, *, is_write: bool) -> None:
        with trio.move_on_after(WAIT_SECONDS):
            await task.ended.wait()
            return
        task.given_up = True
        error = self._server.gave_no_answer(WAIT_SECONDS)
        raise UncertainCommitError(error) if is_write else error

    def _threads(self) -> list[Callable[[], None]]:
        return [*super()._threads(), self._cut_silent_sessions, self._end_stalls]

    def _cut_silent_sessions(self) -> None:
        """Cut each connection that has waited too long for the server.

        A task's timeout is no guide to that, since the task may have spent it in the queue.
        """
        while not self._closed.wait(WATCH_SECONDS):
            for session in (self._writer, self._reader, self._inspector):
                if session.busy_for > SILENCE_SECONDS:
                    self._server.fell_silent_at = time.monotonic()
                    session.cut()

    def _end_stalls(self) -> None:
        """Stop the stalled backends of any replica, whenever our own work is taking long."""

        def work(session: Session) -> None:
            if "SyncRep" in dict(session.execute(_END_STALLS, [STALL_SECONDS]).fetchall()):
                self._server.lacked_standby_at = time.monotonic()

        while not self._closed.wait(WATCH_SECONDS):
            if max(self._writer.busy_for, self._reader.busy_for) > STALL_SECONDS / 2:
                with suppress(StorageError):  # The work that is waiting reports the failure.
                    self._inspector.use("inspect", work)
            else:
                self._inspector.close()
        self._inspector.close()

    async def _finish(self, threads: list[threading.Thread]) -> None:
        """Give each thread a second to end, and then cut it off. The server loses no commit."""
        self._closed.set()
        for session, thread in zip((self._writer, self._reader), threads, strict=False):
            await trio.to_thread.run_sync(thread.join, 1)
            session.cut()
            if not thread.is_alive():
                session.close()


@asynccontextmanager
async def open_postgres(server: PostgresServer) -> AsyncIterator[PostgresDatabase]:
    database = PostgresDatabase(server)
    async with database.serving():
        yield database
