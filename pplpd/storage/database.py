"""What every database offers: one thread that commits in groups, and another that reads."""

import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence, Sized
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, ClassVar, Protocol, TypeVar

import trio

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
    """Inside a transaction. Statements mark their values with `?`, or with `?1`, `?2` and so on.

    Looking at a result may cost a round trip, which all the statements before it share.
    """

    def execute(self, statement: str, values: Row = ..., /) -> Cursor: ...

    def executemany(self, statement: str, rows: Iterable[Row], /) -> Cursor: ...

    def insert(self, table: str, rows: Sequence[Row], on_conflict: str = "") -> None:
        """`table` may end in a list of columns."""

    def insert_numbered(self, table: str, rows: Sequence[Row]) -> Iterator[int]:
        """Returns the `id` that each row was given, which may also be read after the commit."""

    def lock(self, names: Iterable[str], *, shared: bool = False) -> None:
        """Until the transaction ends, keep out every other that locks one of these names.

        Shared locks do not keep out each other.
        """

    def leave_room(self) -> None:
        """Let the transaction fail, rather than grow into the space that is kept for the ledger."""

    def now(self) -> float:
        """By the wall clock of the database."""


def marks(values: Sized) -> str:
    """The placeholders for a list after IN."""
    return ",".join("?" * len(values))


def naming(ids: Sized) -> str:
    """The condition that a row's pair has one of the ids, which must be passed twice."""
    return f"(x IN ({marks(ids)}) OR y IN ({marks(ids)}))"


def records(record: Callable[..., T], cursor: Cursor) -> list[T]:
    """A record for each row, with each column given by its name."""
    names = [column[0] for column in cursor.description or ()]
    return [record(**dict(zip(names, row, strict=True))) for row in cursor.fetchall()]


BatchWork = Callable[[Connection, list[Any]], Iterable[Any] | None]


class Task:
    """An item on its way through a thread, to the work that takes it and others like it."""

    def __init__(self, work: BatchWork, item: object = None) -> None:
        self.work = work
        self.item = item
        self.value: Any = None
        self.error: Exception | None = None
        self.ended = trio.Event()
        self.given_up = False  # its caller has been told that it failed


def batches(group: list[Task]) -> Iterable[list[Task]]:
    by_work: dict[BatchWork, list[Task]] = {}
    for task in group:
        by_work.setdefault(task.work, []).append(task)
    return by_work.values()


def perform(
    batch: list[Task], connection: Connection, commit: Callable[[], None] = lambda: None
) -> None:
    """The work's values are read last, so that an iterator of them holds up no commit."""
    wanted = [task for task in batch if not task.given_up]
    values = wanted[0].work(connection, [task.item for task in wanted]) if wanted else None
    commit()
    for task, value in zip(wanted, values or (), strict=False):
        task.value = value


class Database(ABC):
    """SQLite or PostgreSQL. Every coroutine here raises StorageError if the store fails."""

    string_aggregate: ClassVar[str]  # the SQL function that joins a group's texts

    def __init__(self) -> None:
        self._writes: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._reads: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._last_submitted: Task | None = None
        self._token = trio.lowlevel.current_trio_token()

    async def write_transaction(self, work: Callable[[Connection], T]) -> T:
        """Returns once the work is committed. Cancelling does not withdraw it."""
        return await self.write_batched(lambda db, _: [work(db)], None)

    async def write_batched(
        self, work: Callable[[Connection, list[Item]], Iterable[T]], item: Item
    ) -> T:
        """As `write_transaction`, but one call of `work` takes all the items queued for it."""
        value: T = await self._outcome(self._writes, Task(work, item))
        return value

    async def write(self, statement: str, *values: object) -> int:
        """Returns the number of rows changed."""
        return await self.write_transaction(lambda db: db.execute(statement, values).rowcount)

    def submit(self, work: Callable[[Connection, list[Item]], None], item: Item) -> None:
        """As `write_batched`, for work whose outcome nobody needs. Later reads still see it."""
        self._last_submitted = Task(work, item)
        self._writes.put(self._last_submitted)

    async def read(self, query: str, *values: object) -> list[Any]:
        return await self.read_transaction(lambda db: db.execute(query, values).fetchall())

    async def read_records(self, record: Callable[..., T], query: str, *values: object) -> list[T]:
        return await self.read_transaction(lambda db: records(record, db.execute(query, values)))

    async def read_transaction(self, work: Callable[[Connection], T]) -> T:
        """Read what is committed. That holds up no write, and works on a full disk."""
        if self._last_submitted:
            await self._wait_for(self._last_submitted, is_write=True)
        value: T = await self._outcome(self._reads, Task(lambda db, _: [work(db)]))
        return value

    @abstractmethod
    async def scrub(self, *, at_once: bool = False) -> str | None:
        """Remove the copies of deleted rows that the store keeps, as far as it can.

        Without `at_once`, it may put off what is costly. It raises nothing, and returns what
        it would usually have removed, but could not.
        """

    @abstractmethod
    def _commit(self, group: list[Task]) -> None:
        """On the writing thread. Calls `_end` for every task."""

    @abstractmethod
    def _fetch(self, group: list[Task]) -> None:
        """On the reading thread. Calls `_end` for every task."""

    async def _outcome(self, tasks: queue.SimpleQueue[Task | None], task: Task) -> Any:
        tasks.put(task)
        await self._wait_for(task, is_write=tasks is self._writes)
        if task.error:
            raise task.error
        return task.value

    async def _wait_for(self, task: Task, *, is_write: bool) -> None:
        await task.ended.wait()

    def _threads(self) -> list[Callable[[], None]]:
        """What each does. The writing and the reading thread come first."""
        return [
            partial(_serve, self._writes, self._commit),
            partial(_serve, self._reads, self._fetch),
        ]

    async def _finish(self, threads: list[threading.Thread]) -> None:
        """Once the writing and the reading thread have been told to end."""
        for thread in threads:
            await trio.to_thread.run_sync(thread.join)

    def _end(self, tasks: list[Task], error: Exception | None) -> None:
        def wake() -> None:
            for task in tasks:
                task.error = error
                task.ended.set()

        with suppress(trio.RunFinishedError):  # nobody waited for a server that hung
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
    """Ranges of a column of numbers that cover `rows`: a table, with a condition for `values`."""
    query = f"SELECT min({column}) FROM {rows} {'AND' if values else 'WHERE'} {column} >= ?"
    stop = 0
    while (start := (await database.read(query, *values, stop))[0][0]) is not None:
        yield start, (stop := start + _SLICE)


def _serve(tasks: queue.SimpleQueue[Task | None], handle: Callable[[list[Task]], None]) -> None:
    while first := tasks.get():
        group = [first]
        while len(group) < _MAX_GROUP and not tasks.empty():
            if (task := tasks.get()) is None:
                tasks.put(None)
                break
            group.append(task)
        handle(group)
