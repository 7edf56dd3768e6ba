"""Jobs, their pairs and their results."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import msgspec

from pplpd.database.base import Connection, Database
from pplpd.peer.question import Manner
from pplpd.results import Result

PAGE = 1000
# Each has a column of its own. The rest of a job's results are `ok`.
_COUNTED = ("linked_locally", "linked_at_peer", "refused", "failed")


class Origin(IntEnum):
    """Who chose a pair's y. All but the given ones were taken from our graph."""

    GIVEN = 0
    SHORTLIST = 1
    DECOY = 2


class Caller(NamedTuple):
    uid: int
    user: str
    is_operator: bool  # the daemon's own user, or root


class StoredJob(NamedTuple):
    id: int
    peer: str
    mode: str
    scores: str
    cover: int
    top: int | None  # set for a recommendation
    uid: int
    user: str
    submitted: float
    state: str  # hidden, open, done or cancelled
    pairs: int
    done: int
    refused: int
    failed: int
    linked: int
    linked_locally: int
    linked_at_peer: int
    reason: str | None  # the refusal that ended it early

    @property
    def manner(self) -> Manner:
        scores = tuple(self.scores.split())
        return Manner(self.peer, self.mode, scores, bool(self.cover), bool(self.linked))

    @property
    def outcomes(self) -> dict[str, int]:
        others = {status: getattr(self, status) for status in _COUNTED}
        return {"ok": self.done - sum(others.values())} | others


class IdCheck(NamedTuple):
    """The share of our ids that a peer knew, with its bounds."""

    time: float
    share: float
    low: float
    high: float


class StoredPair(NamedTuple):
    position: int
    x: str
    y: str
    origin: int = Origin.GIVEN
    result: bytes | None = None  # JSON


class JobStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def create(self, manner: Manner, caller: Caller, top: int | None) -> int:
        """A hidden job, to which pairs are added before it is published."""
        options = (" ".join(manner.scores), int(manner.cover), int(manner.linked), top)
        row = (manner.peer, manner.mode, *options, caller.uid, caller.user, time.time())
        table = 'jobs (peer, mode, scores, cover, linked, top, uid, "user", submitted)'
        return await self._database.run(lambda db: db.insert_numbered(table, [row])[0])

    async def add(self, job: int, pairs: Sequence[StoredPair]) -> None:
        await self._database.run(lambda db: db.insert("pairs", [(job, *pair) for pair in pairs]))

    async def publish(self, job: int, pairs: int) -> StoredJob:
        def work(db: Connection) -> StoredJob:
            db.execute("UPDATE jobs SET state = 'open', pairs = ? WHERE id = ?", (pairs, job))
            return StoredJob(*db.execute("SELECT * FROM jobs WHERE id = ?", (job,)).fetchall()[0])

        return await self._database.run(work)

    async def get(self, job: int) -> StoredJob | None:
        query = "SELECT * FROM jobs WHERE id = ? AND state != 'hidden'"
        rows = await self._database.read(query, job)
        return StoredJob(*rows[0]) if rows else None

    async def in_state(self, state: str) -> list[StoredJob]:
        rows = await self._database.read("SELECT * FROM jobs WHERE state = ? ORDER BY id", state)
        return [StoredJob(*row) for row in rows]

    async def listing(self, uid: int | None) -> list[StoredJob]:
        """Every unfinished job, and the latest page of the others."""
        rows = await self._database.read(
            """SELECT * FROM jobs WHERE uid = coalesce(?1, uid) AND (state = 'open' OR id IN (
                   SELECT id FROM jobs WHERE uid = coalesce(?1, uid)
                   AND state IN ('done', 'cancelled') ORDER BY id DESC LIMIT ?2))
               ORDER BY id""",
            uid,
            PAGE,
        )
        return [StoredJob(*row) for row in rows]

    async def page(self, job: int, start: int, *, unanswered: bool = False) -> list[StoredPair]:
        rows = await self._database.read(
            """SELECT position, x, y, origin, result FROM pairs
               WHERE job = ? AND position >= ? AND (NOT ? OR result IS NULL)
               ORDER BY position LIMIT ?""",
            *(job, start, unanswered, PAGE),
        )
        return [StoredPair(*row) for row in rows]

    async def save(
        self, job: int, results: Sequence[tuple[int, Result]], reason: str | None = None
    ) -> None:
        """A pair keeps its first result, and the job ends in the same commit as its last."""

        def work(db: Connection) -> None:
            by_status = defaultdict[str, list[tuple[bytes, int, int]]](list)
            for position, result in results:
                by_status[result.status].append((msgspec.json.encode(result), job, position))
            db.lock([f"job {job}"])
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

        await self._database.run(work)

    async def degree(self, job: int, node: str) -> int | None:
        query = "SELECT degree FROM degrees WHERE job = ? AND node = ?"
        rows = await self._database.read(query, job, node)
        return int(rows[0][0]) if rows else None

    async def save_degree(self, job: int, node: str, degree: int) -> None:
        statement = "INSERT INTO degrees VALUES (?,?,?) ON CONFLICT (job, node) DO NOTHING"
        await self._database.write(statement, job, node, degree)

    async def save_id_check(self, peer: str, share: float, low: float, high: float) -> None:
        """It replaces the peer's last one."""
        await self._database.write(
            """INSERT INTO id_checks VALUES (?1,?2,?3,?4,?5)
               ON CONFLICT (peer) DO UPDATE SET time = ?2, share = ?3, low = ?4, high = ?5""",
            *(peer, time.time(), share, low, high),
        )

    async def id_checks(self) -> dict[str, IdCheck]:
        rows = await self._database.read("SELECT * FROM id_checks")
        return {peer: IdCheck(*check) for peer, *check in rows}

    async def cancel(self, job: int) -> None:
        statement = "UPDATE jobs SET state = 'cancelled' WHERE id = ? AND state = 'open'"
        await self._database.write(statement, job)

    async def delete(self, job: int) -> None:
        """In slices, so that other jobs go on meanwhile."""
        await self._database.write("UPDATE jobs SET state = 'hidden' WHERE id = ?", job)
        for table, key in (("pairs", "position"), ("degrees", "node")):
            statement = (
                f"DELETE FROM {table} WHERE job = ?1 AND {key} IN "
                f"(SELECT {key} FROM {table} WHERE job = ?1 LIMIT {10 * PAGE})"
            )
            while await self._database.write(statement, job):
                pass
        await self._database.write("DELETE FROM jobs WHERE id = ?", job)

    async def scrub(self, *, at_once: bool = False) -> None:
        await self._database.scrub(at_once=at_once)
