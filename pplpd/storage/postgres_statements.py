"""Statements on a PostgreSQL session, and transactions that send many in one round trip."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from hashlib import sha256
from typing import Any

import psycopg

from pplpd.model.errors import UncertainCommitError
from pplpd.storage.database import Cursor, Row, check_schema_version, inserts
from pplpd.storage.postgres_server import SETTINGS_THAT_ARE_OFF, PostgresServer, Session
from pplpd.storage.postgres_tables import MIGRATIONS

_MAX_VALUES = 30_000  # the most placeholders in one statement
# Longer statements are not prepared. Each length needs its own plan, of about 1 KB for each value.
_MAX_PREPARED_VALUES = 128
_NOW = "SELECT date_part('epoch', clock_timestamp())"
# The settings and the schema can change while we are connected, so each transaction checks them.
_PRECONDITIONS = f"SELECT ({SETTINGS_THAT_ARE_OFF}), (SELECT version FROM holder)"


def _numbered(statement: str) -> str:
    numbers = itertools.count(1)
    return re.sub(r"\?(\d*)", lambda mark: f"${mark[1] or next(numbers)}", statement)


class PostgresConnection:
    """A `Connection` that waits for each statement, and commits it by itself."""

    def __init__(self, session: Session) -> None:
        self.session = session

    def execute(self, statement: str, values: Row = (), /) -> Cursor:
        prepare = None if len(values) <= _MAX_PREPARED_VALUES else False
        return self._sent(self.session.execute(_numbered(statement), values, prepare=prepare))

    def executemany(self, statement: str, rows: Iterable[Row], /) -> Cursor:
        cursor = self.session.cursor()
        cursor.executemany(_numbered(statement), rows)
        return self._sent(cursor)

    def insert(self, table: str, rows: Sequence[Row], on_conflict: str = "") -> None:
        self._insert(table, rows, on_conflict)

    def insert_numbered(self, table: str, rows: Sequence[Row]) -> Iterator[int]:
        cursors = self._insert(table, rows, "RETURNING id")
        return (number for cursor in cursors for (number,) in sorted(cursor.fetchall()))

    def lock(self, names: Iterable[str], *, shared: bool = False) -> None:
        """Take advisory locks, in a fixed order so that two transactions cannot deadlock."""
        keys = sorted({int.from_bytes(sha256(name.encode()).digest()[:7]) for name in names})
        function = "pg_advisory_xact_lock_shared" if shared else "pg_advisory_xact_lock"
        self.execute(
            f"SELECT count({function}(key)) FROM unnest(?::bigint[]) AS key",
            [f"{{{','.join(map(str, keys))}}}"],
        )

    def leave_room(self) -> None:
        """Do nothing. The server's disk space is up to its operator."""

    def now(self) -> float:
        return float(self.execute(_NOW).fetchall()[0][0])

    def _sent(self, cursor: Cursor) -> Cursor:
        return cursor

    def _insert(self, table: str, rows: Sequence[Row], ending: str) -> list[Cursor]:
        most_rows = _MAX_VALUES // len(rows[0]) if rows else 1
        return [self.execute(*each) for each in inserts(table, rows, ending, most_rows)]


class PostgresTransaction(PostgresConnection):
    """A `Connection` that waits only when a result is looked at, and then for all that it has sent.

    `check` is called after each such wait, and may raise to prevent the commit.
    """

    def __init__(self, session: Session, server: PostgresServer, check: Callable[[], None]) -> None:
        super().__init__(session)
        self._server, self._check = server, check
        self._round_trips = 0
        self._stack = ExitStack()

    def __enter__(self) -> "PostgresTransaction":
        self._pipeline = self._stack.enter_context(self.session.pipeline())
        self.session.execute("BEGIN")
        self._preconditions = self.session.execute(_PRECONDITIONS)
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def commit(self) -> None:
        """Send any remaining statements and the commit. Raise UncertainCommitError on failure."""
        self._wait(for_round_trip=0)
        # If its wait for a standby is cancelled, the server warns, and then reports success.
        warned_in: list[str | None] = []

        def note(notice: psycopg.errors.Diagnostic) -> None:
            warned_in.append(notice.source_file)

        self.session.add_notice_handler(note)
        try:
            self.session.execute("COMMIT")
            self._stack.close()
        except psycopg.Error as error:
            raise UncertainCommitError(self._server.failure("write to", error)) from None
        finally:
            self.session.remove_notice_handler(note)
        self._round_trips += 1
        if "syncrep.c" in warned_in:
            raise UncertainCommitError(self._server.lacks_standby())

    def _sent(self, cursor: Cursor) -> Cursor:
        round_trip = self._round_trips
        return _PendingCursor(cursor, lambda: self._wait(round_trip))

    def _wait(self, for_round_trip: int) -> None:
        if for_round_trip < self._round_trips:
            return
        self._pipeline.sync()
        if not self._round_trips:
            [(settings_off, version)] = self._preconditions.fetchall()
            self._server.require_durable(settings_off)
            check_schema_version(self._server, version, MIGRATIONS)
        self._round_trips += 1
        self._check()


class _PendingCursor:
    """The `Cursor` of a statement whose result may not have come yet."""

    def __init__(self, cursor: Cursor, wait: Callable[[], None]) -> None:
        self._cursor, self._wait = cursor, wait

    @property
    def rowcount(self) -> int:
        return self._arrived().rowcount

    @property
    def description(self) -> Sequence[Sequence[Any]] | None:
        return self._arrived().description

    def fetchall(self) -> list[Any]:
        return self._arrived().fetchall()

    def _arrived(self) -> Cursor:
        self._wait()
        return self._cursor
