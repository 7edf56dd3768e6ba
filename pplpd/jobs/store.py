"""Jobs, their pairs and their results, as they are stored."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import NamedTuple

import msgspec

from pplpd.database.base import Connection, Database, records
from pplpd.database.sqlite import Schema
from pplpd.errors import PplpdError
from pplpd.peer.options import QueryOptions
from pplpd.results import Result

SCHEMA = Schema(
    application_id=int.from_bytes(b"pplJ"),
    if_lost="which gives up all jobs and results",
    migrations=[
        """
        CREATE TABLE jobs (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            peer TEXT NOT NULL, mode TEXT NOT NULL, scores TEXT NOT NULL, cover INTEGER NOT NULL,
            top INTEGER, uid INTEGER NOT NULL, user TEXT NOT NULL, submitted REAL NOT NULL,
            state TEXT NOT NULL DEFAULT 'hidden',
            pairs INTEGER NOT NULL DEFAULT 0, done INTEGER NOT NULL DEFAULT 0,
            refused INTEGER NOT NULL DEFAULT 0, failed INTEGER NOT NULL DEFAULT 0);
        CREATE TABLE pairs (
            job INTEGER, position INTEGER, x TEXT NOT NULL, y TEXT NOT NULL,
            origin INTEGER NOT NULL, result BLOB,
            PRIMARY KEY (job, position)) WITHOUT ROWID;
        CREATE TABLE degrees (
            job INTEGER, node TEXT, degree INTEGER NOT NULL, PRIMARY KEY (job, node)) WITHOUT ROWID
        """,
        # Inside a JSON string every quote is escaped, so no id can pass for a status.
        """
        ALTER TABLE jobs ADD linked INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE jobs ADD linked_locally INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE jobs ADD linked_at_peer INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE jobs ADD reason TEXT;
        UPDATE jobs SET (linked_locally, linked_at_peer) = (
            SELECT total(instr(CAST(result AS TEXT), '"status":"linked_locally"') > 0),
                   total(instr(CAST(result AS TEXT), '"status":"linked_at_peer"') > 0)
            FROM pairs WHERE job = jobs.id);
        CREATE TABLE id_checks (
            peer TEXT PRIMARY KEY, time REAL NOT NULL,
            share REAL NOT NULL, low REAL NOT NULL, high REAL NOT NULL) WITHOUT ROWID;
        CREATE TABLE identity AS SELECT hex(randomblob(16)) AS id
        """,
    ],
)

PAGE = 1000
# Each has a column of its own. The rest of a job's results are `ok`.
_COUNTED = ("linked_locally", "linked_at_peer", "refused", "failed")


class Origin(IntEnum):
    """Who chose a pair's y. All but the given ones were taken from our graph."""

    GIVEN = 0
    SHORTLIST = 1
    DECOY = 2


class Caller(NamedTuple):
    """The user at the other end of the Unix socket."""

    uid: int
    user: str
    is_operator: bool  # the daemon's own user, or root


class StoredJob(NamedTuple):
    """A row of the table `jobs`."""

    id: int
    peer: str
    mode: str
    scores: str
    cover: int
    top: int | None  # set for a recommendation
    uid: int
    user: str
    submitted: float
    state: str  # hidden while it is uploaded; open, done or cancelled; deleted
    pairs: int
    done: int
    refused: int
    failed: int
    linked: int
    linked_locally: int
    linked_at_peer: int
    reason: str | None  # the refusal that ended it early

    @property
    def options(self) -> QueryOptions:
        scores = tuple(self.scores.split())
        return QueryOptions(self.peer, self.mode, scores, bool(self.cover), bool(self.linked))

    @property
    def outcomes(self) -> dict[str, int]:
        others = {status: getattr(self, status) for status in _COUNTED}
        return {"ok": self.done - sum(others.values())} | others


class StoredIdCheck(NamedTuple):
    """The share of our ids that a peer knew, with its bounds."""

    peer: str
    time: float
    share: float
    low: float
    high: float


class StoredPair(NamedTuple):
    """One pair of a job, with its result once it has one."""

    position: int
    x: str
    y: str
    origin: int = Origin.GIVEN
    result: bytes | None = None  # JSON


class JobStore:
    """The jobs of one daemon. `SharedJobStore` adds what replicas need."""

    _owner = "uid"  # the field by which a job and a caller match

    def __init__(self, database: Database) -> None:
        self._database = database

    def allows(self, caller: Caller, job: StoredJob) -> bool:
        return caller.is_operator or getattr(caller, self._owner) == getattr(job, self._owner)

    async def create(self, options: QueryOptions, caller: Caller, top: int | None) -> int:
        """A hidden job, to which pairs are added before it is published."""
        scores, cover, linked = " ".join(options.scores), int(options.cover), int(options.linked)
        row = (options.peer, options.mode, scores, cover, linked, top, caller.uid, caller.user)
        table = 'jobs (peer, mode, scores, cover, linked, top, uid, "user", submitted)'
        return await self._database.write_transaction(
            lambda db: db.insert_numbered(table, [(*row, db.now())])[0]
        )

    async def add(self, job: int, pairs: Sequence[StoredPair]) -> None:
        def work(db: Connection) -> bool:
            if alive := _touch_upload(db, job):
                db.insert("pairs", [(job, *pair) for pair in pairs])
            return alive

        if not await self._database.write_transaction(work):
            raise _given_up(job)

    async def publish(self, job: int, pairs: int) -> StoredJob:
        def work(db: Connection) -> StoredJob | None:
            if not _touch_upload(db, job):
                return None
            db.execute("UPDATE jobs SET state = 'open', pairs = ? WHERE id = ?", (pairs, job))
            return _visible_job(db, job)

        if published := await self._database.write_transaction(work):
            return published
        raise _given_up(job)

    async def abandoned(self, silence: float) -> list[int]:
        """Jobs that were half deleted, and uploads that have been silent for so many seconds."""

        def work(db: Connection) -> list[int]:
            query = """SELECT id FROM jobs
                       WHERE state = 'deleted' OR (state = 'hidden' AND submitted < ?)"""
            return [job for (job,) in db.execute(query, [db.now() - silence]).fetchall()]

        return await self._database.read_transaction(work)

    async def get(self, job: int) -> StoredJob | None:
        return await self._database.read_transaction(lambda db: _visible_job(db, job))

    async def in_state(self, state: str) -> list[StoredJob]:
        query = "SELECT * FROM jobs WHERE state = ? ORDER BY id"
        return await self._database.read_records(StoredJob, query, state)

    async def listing(self, caller: Caller) -> list[StoredJob]:
        """Of the jobs that the caller may see: every unfinished one, and the latest others."""
        allowed = f'(?1 OR "{self._owner}" = ?2)'
        return await self._database.read_records(
            StoredJob,
            f"""SELECT * FROM jobs WHERE {allowed} AND (state = 'open' OR id IN (
                    SELECT id FROM jobs WHERE {allowed}
                    AND state IN ('done', 'cancelled') ORDER BY id DESC LIMIT {PAGE}))
                ORDER BY id""",
            caller.is_operator,
            getattr(caller, self._owner),
        )

    async def page(self, job: int, start: int) -> list[StoredPair]:
        return await self._pairs(job, start, "TRUE")

    async def take(self, job: int, start: int, in_progress: Collection[int]) -> list[StoredPair]:
        """The next unanswered pairs that are ours to ask. We also keep those `in_progress`."""
        return await self._pairs(job, start, "result IS NULL")

    async def release(self, job: int) -> None:
        """Leave all that we took to the other replicas, of which a lone daemon has none."""

    async def _pairs(self, job: int, start: int, condition: str) -> list[StoredPair]:
        return await self._database.read_records(
            StoredPair,
            f"""SELECT position, x, y, origin, result FROM pairs
                WHERE job = ? AND position >= ? AND {condition} ORDER BY position LIMIT {PAGE}""",
            job,
            start,
        )

    async def save(
        self, job: int, results: Sequence[tuple[int, Result]], reason: str | None = None
    ) -> StoredJob | None:
        """A pair keeps its first result, and the job ends in the same commit as its last."""

        def work(db: Connection) -> StoredJob | None:
            by_status = defaultdict[str, list[tuple[bytes, int, int]]](list)
            for position, result in results:
                by_status[result.status].append((msgspec.json.encode(result), job, position))
            lock_job(db, job)
            saved = Counter[str]()
            for status, rows in by_status.items():
                saved[status] = db.executemany(
                    "UPDATE pairs SET result = ? WHERE job = ? AND position = ? AND result IS NULL",
                    rows,
                ).rowcount
            counts = ", ".join(f"{key} = {key} + ?{n}" for n, key in enumerate(_COUNTED, 4))
            db.execute(
                f"""UPDATE jobs SET done = done + ?2, reason = coalesce(reason, ?3), {counts},
                        state = CASE WHEN state = 'open' AND done + ?2 = pairs THEN 'done'
                                ELSE state END
                    WHERE id = ?1""",
                (job, saved.total(), reason, *(saved[status] for status in _COUNTED)),
            )
            return _visible_job(db, job)

        return await self._database.write_transaction(work)

    async def degree(self, job: int, node: str) -> int | None:
        query = "SELECT degree FROM degrees WHERE job = ? AND node = ?"
        rows = await self._database.read(query, job, node)
        return int(rows[0][0]) if rows else None

    async def save_degree(self, job: int, node: str, degree: int) -> None:
        """Unless another replica has just deleted the job."""
        await self._write_locked(
            """INSERT INTO degrees SELECT id, ?2, ?3 FROM jobs WHERE id = ?1 AND state != 'deleted'
               ON CONFLICT (job, node) DO NOTHING""",
            job,
            node,
            degree,
        )

    async def save_id_check(self, peer: str, share: float, low: float, high: float) -> None:
        """It replaces the peer's last one."""
        statement = """INSERT INTO id_checks VALUES (?1,?2,?3,?4,?5)
            ON CONFLICT (peer) DO UPDATE SET time = ?2, share = ?3, low = ?4, high = ?5"""
        await self._database.write_transaction(
            lambda db: db.execute(statement, (peer, db.now(), share, low, high)).rowcount
        )

    async def id_checks(self) -> dict[str, StoredIdCheck]:
        checks = await self._database.read_records(StoredIdCheck, "SELECT * FROM id_checks")
        return {check.peer: check for check in checks}

    async def cancel(self, job: int) -> None:
        statement = "UPDATE jobs SET state = 'cancelled' WHERE id = ? AND state = 'open'"
        await self._database.write(statement, job)

    async def delete(self, job: int) -> None:
        """In slices, so that other jobs go on meanwhile."""
        await self._write_locked("UPDATE jobs SET state = 'deleted' WHERE id = ?", job)
        for table, key in (("pairs", "position"), ("degrees", "node")):
            first = f"SELECT {key} FROM {table} WHERE job = ?1 ORDER BY {key} LIMIT {10 * PAGE}"
            statement = f"""DELETE FROM {table}
                WHERE job = ?1 AND {key} <= (SELECT max({key}) FROM ({first}) AS slice)"""
            while await self._write_locked(statement, job):
                pass
        await self._write_locked("DELETE FROM jobs WHERE id = ?", job)

    async def scrub(self, *, at_once: bool = False) -> None:
        await self._database.scrub(at_once=at_once)

    async def _write_locked(self, statement: str, job: int, *values: object) -> int:
        def work(db: Connection) -> int:
            lock_job(db, job)
            return db.execute(statement, (job, *values)).rowcount

        return await self._database.write_transaction(work)


def lock_job(db: Connection, job: int) -> None:
    db.lock([f"job {job}"])


def _visible_job(db: Connection, job: int) -> StoredJob | None:
    query = "SELECT * FROM jobs WHERE id = ? AND state NOT IN ('hidden', 'deleted')"
    return next(iter(records(StoredJob, db.execute(query, [job]))), None)


def _touch_upload(db: Connection, job: int) -> bool:
    lock_job(db, job)
    statement = "UPDATE jobs SET submitted = ? WHERE id = ? AND state = 'hidden'"
    return db.execute(statement, (db.now(), job)).rowcount > 0


def _given_up(job: int) -> PplpdError:
    return PplpdError(f"job {job} was dropped before all its pairs had come; submit it again")
