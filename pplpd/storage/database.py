"""The interface that SQLite and PostgreSQL share.

Each database has one thread that commits the queued writes in groups, and another that reads.
"""

import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence, Sized
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, ClassVar, Protocol, TypeVar

import trio

from pplpd.model.errors import StorageError

T = TypeVar("T")
Item = TypeVar("Item")
Row = Sequence[Any]

_MAX_GROUP = 256
_SLICE = 20_000


class Cursor(Protocol):
    """What a statement returns."""

    @property
    def rowcount(self) -> int: ...

    @property
    def description(self) -> Sequence[Sequence[Any]] | None: ...

    def fetchall(self) -> list[Any]: ...


class Connection(Protocol):
    """A connection, as the work of a transaction sees it.

    Placeholders are written `?`, or `?1`, `?2` and so on. Looking at a result may cost a round
    trip to the server, which also carries all the statements before it.
    """

    def execute(self, statement: str, values: Row = ..., /) -> Cursor: ...

    def executemany(self, statement: str, rows: Iterable[Row], /) -> Cursor: ...

    def insert(self, table: str, rows: Sequence[Row], on_conflict: str = "") -> None:
        """Insert rows. `table` is a table's name, which a list of columns may follow."""

    def insert_numbered(self, table: str, rows: Sequence[Row]) -> Iterator[int]:
        """Insert rows, and return their new ids. The ids may also be read after the commit."""

    def lock(self, names: Iterable[str], *, shared: bool = False) -> None:
        """Block other transactions that lock any of these names, until this one ends.

        Shared locks do not block each other.
        """

    def leave_room(self) -> None:
        """Make the transaction fail if it needs the disk space that is reserved for the ledger."""

    def now(self) -> float:
        """Return the time on the database's wall clock."""


def check_schema_version(database: object, version: int, migrations: Sized) -> None:
    """Refuse a database that a newer release has upgraded. `database` names it in the error."""
    if version > len(migrations):
        raise StorageError(
            f"{database} has schema version {version}, from a newer pplpd; this one reads up to "
            f"{len(migrations)}. Upgrade pplpd"
        )


def marks(values: Sized) -> str:
    """Return a placeholder for each value, separated by commas."""
    return ",".join("?" * len(values))


def inserts(
    table: str, rows: Sequence[Row], ending: str, most_rows: int
) -> Iterator[tuple[str, Row]]:
    """Yield the statements that insert the rows, each with its values."""
    for start in range(0, len(rows), most_rows):
        some = rows[start : start + most_rows]
        tuples = ",".join([f"({marks(some[0])})"] * len(some))
        yield f"INSERT INTO {table} VALUES {tuples} {ending}", list(chain(*some))


def naming(ids: Sized) -> str:
    """Return the SQL condition that x or y is one of the ids. Pass the ids to it twice."""
    return f"(x IN ({marks(ids)}) OR y IN ({marks(ids)}))"


def records(record: Callable[..., T], cursor: Cursor) -> list[T]:
    """Make a record of each row, passing the columns as keyword arguments."""
    names = [column[0] for column in cursor.description or ()]
    return [record(**dict(zip(names, row, strict=True))) for row in cursor.fetchall()]


BatchWork = Callable[[Connection, list[Any]], Iterable[Any] | None]


class Task:
    """An item queued for a database thread, the function that handles it, and the outcome."""

    def __init__(self, work: BatchWork, item: object = None, size: int = 1) -> None:
        self.work = work
        self.item = item
        self.size = size  # A group takes no more tasks once their sizes add up to _MAX_GROUP.
        self.value: Any = None
        self.error: Exception | None = None
        self.ended = trio.Event()
        self.given_up = False  # The caller has stopped waiting, and was given an error.


def batches(group: list[Task]) -> Iterable[list[Task]]:
    """Split a group into batches of tasks that have the same work."""
    by_work: dict[BatchWork, list[Task]] = {}
    for task in group:
        by_work.setdefault(task.work, []).append(task)
    return by_work.values()


def perform(
    batch: list[Task], connection: Connection, commit: Callable[[], None] = lambda: None
) -> None:
    """Run a batch's work, commit, and give each task its value.

    The values are read after the commit, so that a lazy iterator of them does not delay it.
    """
    wanted = [task for task in batch if not task.given_up]
    values = wanted[0].work(connection, [task.item for task in wanted]) if wanted else None
    commit()
    for task, value in zip(wanted, values or (), strict=False):
        task.value = value


class Database(ABC):
    """A database in SQLite or PostgreSQL. Its coroutines raise StorageError if it fails."""

    string_aggregate: ClassVar[str]  # the SQL function that joins a group's texts

    def __init__(self) -> None:
        self._writes: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._reads: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._last_submitted: Task | None = None
        self._token = trio.lowlevel.current_trio_token()

    async def write_transaction(self, work: Callable[[Connection], T]) -> T:
        """Run `work` in a transaction, and wait for the commit. Cancelling does not stop it."""
        return await self.write_batched(lambda db, _: [work(db)], None)

    async def write_batched(
        self, work: Callable[[Connection, list[Item]], Iterable[T]], item: Item, size: int = 1
    ) -> T:
        """Write like `write_transaction`, but pass all items queued for `work` in one call."""
        value: T = await self._outcome(self._writes, Task(work, item, size))
        return value

    async def write(self, statement: str, *values: object) -> int:
        """Run one statement, and return the number of rows that it changed."""
        return await self.write_transaction(lambda db: db.execute(statement, values).rowcount)

    def submit(self, work: Callable[[Connection, list[Item]], None], item: Item) -> None:
        """Queue a batched write without waiting for its outcome. Later reads wait for it."""
        self._last_submitted = Task(work, item)
        self._writes.put(self._last_submitted)

    async def read(self, query: str, *values: object) -> list[Any]:
        return await self.read_transaction(lambda db: db.execute(query, values).fetchall())

    async def read_records(self, record: Callable[..., T], query: str, *values: object) -> list[T]:
        return await self.read_transaction(lambda db: records(record, db.execute(query, values)))

    async def read_transaction(self, work: Callable[[Connection], T]) -> T:
        """Read what is committed. Reading delays no write, and works on a full disk."""
        if self._last_submitted:
            await self._wait_for(self._last_submitted, is_write=True)
        value: T = await self._outcome(self._reads, Task(lambda db, _: [work(db)]))
        return value

    @abstractmethod
    async def scrub(self, *, at_once: bool = False) -> str | None:
        """Remove the leftover copies of deleted rows, as far as the database can.

        Costly steps may be postponed, unless `at_once` is set. Never raise: if copies remain that
        would normally be gone, return a description of them.
        """

    @abstractmethod
    def _commit(self, group: list[Task]) -> None:
        """Commit a group on the writing thread, and call `_end` for every task."""

    @abstractmethod
    def _fetch(self, group: list[Task]) -> None:
        """Run a group on the reading thread, and call `_end` for every task."""

    async def _outcome(self, tasks: queue.SimpleQueue[Task | None], task: Task) -> Any:
        tasks.put(task)
        await self._wait_for(task, is_write=tasks is self._writes)
        if task.error:
            raise task.error
        return task.value

    async def _wait_for(self, task: Task, *, is_write: bool) -> None:
        await task.ended.wait()

    def _threads(self) -> list[Callable[[], None]]:
        """List the function that each thread runs. The writer and the reader come first."""
        return [
            partial(_serve, self._writes, self._commit),
            partial(_serve, self._reads, self._fetch),
        ]

    async def _finish(self, threads: list[threading.Thread]) -> None:
        """Wait for the threads to end, once the writer and the reader have been told to."""
        for thread in threads:
            await trio.to_thread.run_sync(thread.join)

    def _end(self, tasks: list[Task], error: Exception | None) -> None:
        def wake() -> None:
            for task in tasks:
                task.error = error
                task.ended.set()

        # The event loop may have ended while this thread waited for a server that hung.
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(wake)

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        threads = [threading.Thread(target=work, daemon=True) for work in self._threads()]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            self._writes.put(None)
            self._reads.put(None)
            with trio.CancelScope(shield=True):
                await self._finish(threads)


async def number_slices(
    database: Database, column: str, rows: str, *values: object
) -> AsyncIterator[tuple[int, int]]:
    """Yield ranges (start, stop) of an integer column that together cover some rows.

    `rows` is a table's name. If there are `values`, it ends in a WHERE clause that takes them.
    """
    query = f"SELECT min({column}) FROM {rows} {'AND' if values else 'WHERE'} {column} >= ?"
    stop = 0
    while (start := (await database.read(query, *values, stop))[0][0]) is not None:
        yield start, (stop := start + _SLICE)


def _serve(tasks: queue.SimpleQueue[Task | None], handle: Callable[[list[Task]], None]) -> None:
    while first := tasks.get():
        group, size = [first], first.size
        while size < _MAX_GROUP and not tasks.empty():
            if (task := tasks.get()) is None:
                tasks.put(None)
                break
            group.append(task)
            size += task.size
        handle(group)
