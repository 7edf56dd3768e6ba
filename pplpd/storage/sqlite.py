"""An SQLite file with a schema version."""

import sqlite3
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import structlog
import trio

from pplpd.model.errors import StorageError
from pplpd.model.system import NO_ROOM, spare_bytes, sync_name
from pplpd.storage.database import (
    Database,
    Row,
    Task,
    batches,
    check_schema_version,
    inserts,
    perform,
)

log = structlog.get_logger()

T = TypeVar("T")

OLDEST_SQLITE = (3, 32)
_BUSY_MS = 5000
# Each statement gives up the interpreter's lock, and on a busy daemon must wait to get it back.
_ROWS_PER_INSERT = 256
_SCRUB_SECONDS = 5
_MAX_PAGES = 2**30 - 1
_LARGEST_REWRITE = 256 * 2**20  # VACUUM builds its copy in memory.
_SETTINGS = f"""
    PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;
    PRAGMA temp_store = MEMORY; PRAGMA journal_size_limit = 8388608;
    PRAGMA busy_timeout = {_BUSY_MS};
"""


class Schema(NamedTuple):
    """The tables of one file, as a list of migrations.

    Step n takes the file from version n to n + 1, and steps are only ever appended. `if_lost` ends
    the error for a damaged file, and says what happens if the file is moved away.
    """

    application_id: int
    migrations: Sequence[str]
    if_lost: str

    def damaged(self, path: Path, problem: object) -> StorageError:
        return StorageError(
            f"{path} is damaged ({problem}). Restore it from a backup, or move the files "
            f"{path.name}* away, {self.if_lost}"
        )


class _Connection(sqlite3.Connection):
    def __init__(self, path: Path) -> None:
        super().__init__(path, isolation_level=None, check_same_thread=False)
        self.left_room = False  # The latest transaction called `leave_room`.
        self._path = path

    def insert(self, table: str, rows: Sequence[Row], on_conflict: str = "") -> None:
        for statement, values in inserts(table, rows, on_conflict, _ROWS_PER_INSERT):
            self.execute(statement, values)

    def insert_numbered(self, table: str, rows: Sequence[Row]) -> Iterator[int]:
        self.insert(table, rows)
        # Only this connection writes, so the rows have consecutive ids.
        [(last,)] = self.execute("SELECT last_insert_rowid()")
        return iter(range(last - len(rows) + 1, last + 1))

    def lock(self, names: Iterable[str], *, shared: bool = False) -> None:
        """Do nothing, since only one connection ever writes."""

    def leave_room(self) -> None:
        # A new page takes room twice: in the log, and then in the file.
        largest = self._path.stat().st_size + spare_bytes(self._path.parent) // 2
        self.left_room = True
        _pragma(self, f"max_page_count = {max(1, largest // _pragma(self, 'page_size'))}")

    def begin_transaction(self) -> None:
        self.left_room = False
        self.execute("BEGIN IMMEDIATE")

    def end_transaction(self) -> None:
        with suppress(sqlite3.Error):  # SQLite rolls back by itself on some errors.
            self.rollback()
        if self.left_room:
            _pragma(self, f"max_page_count = {_MAX_PAGES}")

    def now(self) -> float:
        return time.time()


class SqliteDatabase(Database):
    """A database in a file. Writes that queue up during one commit share the next."""

    string_aggregate = "group_concat"

    def __init__(self, path: Path, writer: _Connection, reader: _Connection) -> None:
        super().__init__()
        self.path = path
        self.after_commit: Callable[[sqlite3.Connection], None] = lambda _: None
        self._connection = writer
        self._reader = reader
        self._writing = threading.Lock()
        self._rewritten_at = trio.current_time()
        self._changes_when_rewritten: int | None = None

    async def scrub(self, *, at_once: bool = False) -> str | None:
        """Rewrite the file, and empty its write-ahead log.

        `secure_delete` wipes a row, but not its copies in the log or in the unused parts of pages.
        """
        try:
            obstacle = await self._rewrite_if_due(at_once)
            with trio.fail_after(_SCRUB_SECONDS):
                while not await self._between_transactions(self.empty_log):  # noqa: ASYNC110 (another program)
                    await trio.sleep(0.1)
        except (StorageError, trio.TooSlowError) as error:
            cause = str(error) or "another program is reading it"
            log.warning("scrub.delayed", path=str(self.path), cause=cause)
            return f"old copies in {self.path}, until the daemon can wipe them: {cause}"
        return obstacle and f"stray copies in {self.path}, {obstacle}"

    async def _rewrite_if_due(self, at_once: bool) -> str | None:
        """Run VACUUM if it is due. If it cannot be run on this file, return the reason.

        It blocks writes for about 10 ms for each MiB, so a larger file is rewritten less often.
        """
        [(size,)] = await self.read(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        )
        if size > _LARGEST_REWRITE:
            return "which is over 256 MiB; stop the daemon, and run VACUUM on it with sqlite3"
        if size > await self._between_transactions(partial(spare_bytes, self.path.parent)):
            return "until the disk has room for a copy of it"
        due = at_once or trio.current_time() >= self._rewritten_at + 60 * (size // 2**20)
        changes = self._connection.total_changes
        if due and changes != self._changes_when_rewritten:
            await self._between_transactions(lambda: self._connection.execute("VACUUM").fetchall())
            self._rewritten_at, self._changes_when_rewritten = trio.current_time(), changes
        return None

    async def _between_transactions(self, work: Callable[[], T]) -> T:
        """Run `work` while no transaction is open: on the reading thread, with writes blocked."""

        def alone(*_: object) -> list[T]:
            with self._writing:
                return [work()]

        value: T = await self._outcome(self._reads, Task(alone))
        return value

    def empty_log(self) -> bool:
        self._connection.execute("PRAGMA busy_timeout = 0")
        try:
            return not _pragma(self._connection, "wal_checkpoint(TRUNCATE)")
        finally:
            self._connection.execute(f"PRAGMA busy_timeout = {_BUSY_MS}")

    def _commit(self, group: list[Task]) -> None:
        try:
            with self._writing:
                self._transact(group)
        except Exception as error:
            if _is_full(error) and len(apart := list(batches(group))) > 1:
                # A write that needs no room, such as cancelling, must not fail with one that does.
                for batch in apart:
                    self._commit(batch)
            else:
                self._end(group, self._explained(error, "write"))
        else:
            self._end(group, None)

    def _transact(self, group: list[Task]) -> None:
        try:
            self._connection.begin_transaction()
            for batch in batches(group):
                perform(batch, self._connection)
            self._connection.execute("COMMIT")
        finally:
            self._connection.end_transaction()
        self.after_commit(self._connection)

    def _fetch(self, group: list[Task]) -> None:
        for task in group:
            try:
                perform([task], self._reader)
            except Exception as error:
                self._end([task], self._explained(error, "read"))
            else:
                self._end([task], None)

    def _explained(self, error: Exception, action: str) -> Exception:
        """Turn a failure of the store into a StorageError, and leave a bug as it is."""
        if _is_full(error) and action == "write" and self._connection.left_room:
            problem = f"{NO_ROOM}; free some space, or forget some jobs"
        elif isinstance(error, MemoryError):  # SQLite raises this when it runs out of memory.
            problem = "there is too little memory"
        elif isinstance(error, sqlite3.Error | OSError):
            problem = f"{error}; check the disk"
        else:
            return error
        return StorageError(f"cannot {action} {self.path.name}: {problem}")


def _is_full(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL


def check_library() -> None:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise StorageError(
            f"this Python has SQLite {sqlite3.sqlite_version}, and pplpd needs "
            f"{'.'.join(map(str, OLDEST_SQLITE))} or later; upgrade the system's SQLite"
        )


@asynccontextmanager
async def open_database(path: Path, schema: Schema) -> AsyncIterator[SqliteDatabase]:
    await trio.to_thread.run_sync(_prepare, path, schema)
    with (
        closing(await trio.to_thread.run_sync(_connect, path, schema)) as writer,
        closing(await trio.to_thread.run_sync(_connect, path, schema)) as reader,
    ):
        database = SqliteDatabase(path, writer, reader)
        try:
            async with database.serving():
                yield database
        finally:
            # Closing would do this too, but a free-threaded Python may put the real closing off.
            with suppress(sqlite3.Error):
                database.empty_log()


def inspect_database(path: Path, schema: Schema, read: Callable[[sqlite3.Connection], T]) -> T:
    """Check an existing file as the daemon does at start-up, and read from it, changing nothing."""
    # `immutable` keeps SQLite from creating side files, which would belong to this user and not to
    # the daemon's. It ignores the write-ahead log, so it can be used only if there is none.
    has_log = path.with_name(path.name + "-wal").exists()
    uri = f"{path.absolute().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as connection:
            _verify(connection, path, schema)
            return read(connection)
    except sqlite3.Error as error:
        raise _unusable(path, schema, error) from None


def _prepare(path: Path, schema: Schema) -> None:
    check_library()
    try:
        if not path.exists():
            _create(path, schema)
        with closing(sqlite3.connect(path, isolation_level=None)) as connection:
            _verify(connection, path, schema)
            connection.executescript(_SETTINGS)
            _migrate(connection, schema)
    except (sqlite3.Error, OSError) as error:
        raise _unusable(path, schema, error) from None


def _connect(path: Path, schema: Schema) -> _Connection:
    try:
        connection = _Connection(path)
        connection.executescript(_SETTINGS)
    except sqlite3.Error as error:
        raise _unusable(path, schema, error) from None
    return connection


def _unusable(path: Path, schema: Schema, error: Exception) -> StorageError:
    if isinstance(error, sqlite3.OperationalError | OSError):
        return StorageError(f"cannot open {path}: {error}; check its owner and the disk")
    return schema.damaged(path, error)


def _create(path: Path, schema: Schema) -> None:
    """Build the file under another name, so that an empty one can only ever mean damage."""
    draft = path.with_name(path.name + ".new")
    for leftover in path.parent.glob(draft.name + "*"):
        leftover.unlink()
    draft.touch(0o600)
    with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
        connection.executescript(
            f"PRAGMA auto_vacuum = FULL; PRAGMA application_id = {schema.application_id};"
        )
        _migrate(connection, schema)
    draft.replace(path)
    sync_name(path)


def _verify(connection: sqlite3.Connection, path: Path, schema: Schema) -> None:
    if _pragma(connection, "application_id") != schema.application_id:
        raise schema.damaged(path, "it is empty, or another program's")
    version = _pragma(connection, "user_version")
    check_schema_version(path, version, schema.migrations)
    if version < len(schema.migrations):
        # This makes SQLite skip what it cannot parse, such as a trigger that a migration will drop.
        connection.execute("PRAGMA writable_schema = ON")
    if _pragma(connection, "integrity_check(1)") != "ok":
        raise schema.damaged(path, "it fails SQLite's integrity check")


def _migrate(connection: sqlite3.Connection, schema: Schema) -> None:
    connection.execute("PRAGMA writable_schema = ON")
    for version in range(_pragma(connection, "user_version"), len(schema.migrations)):
        step = schema.migrations[version]
        connection.executescript(f"BEGIN; {step}; PRAGMA user_version = {version + 1}; COMMIT;")


def _pragma(connection: sqlite3.Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]
