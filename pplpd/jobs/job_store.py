"""Reading and writing jobs, their pairs and their results, in SQLite or PostgreSQL."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import TypeVar

import msgspec

from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Answer
from pplpd.core.network.standby import MAX_CONNECTIONS_PER_PEER
from pplpd.core.policy import IDS_PER_REQUEST
from pplpd.core.protocol.suggest import PSEUDONYM_SIZE
from pplpd.jobs.erased_pairs import erase_nodes, erase_pairs, without_erased
from pplpd.jobs.job_names import JobName
from pplpd.jobs.job_tables import (
    CONTENTS,
    COUNTED,
    Caller,
    Purpose,
    StoredId,
    StoredIdCheck,
    StoredJob,
    StoredNode,
    StoredPair,
    decode_result,
)
from pplpd.model.errors import PplpdError
from pplpd.model.results import Result
from pplpd.storage.database import Connection, Database, Row, marks, number_slices, records

T = TypeVar("T")

PAGE = 1000
BLOCK = 100  # the pairs that a replica leases at a time

_PARTS = "(id = ?1 OR part_of = ?1)"
_VISIBLE = "state NOT IN ('hidden', 'deleted')"
_FIRST_FREE_PAIR = f"""
    SELECT position FROM pairs
    WHERE job = ?1 AND position >= ?2 AND result IS NULL AND position / {BLOCK} NOT IN (
        SELECT block FROM leases JOIN replicas ON replica = id
        WHERE job = ?1 AND replica != ?3 AND until > ?4)
    AND EXISTS (SELECT 1 FROM jobs WHERE id = ?1 AND state = 'open')
    ORDER BY position LIMIT 1
"""
_OTHERS_ASKING_THE_PEER = """
    SELECT count(DISTINCT replica) FROM leases
    JOIN replicas ON replica = replicas.id JOIN jobs ON job = jobs.id
    WHERE peer = (SELECT peer FROM jobs WHERE id = ?1) AND state = 'open'
    AND replica != ?2 AND until > ?3
"""


class JobStore:
    """The jobs of one daemon. `SharedJobStore` adds what replicas need."""

    _owner = "uid"  # the field by which a job and a caller match

    def __init__(self, database: Database) -> None:
        self._database = database

    def allows(self, caller: Caller, job: StoredJob) -> bool:
        return caller.is_operator or getattr(caller, self._owner) == getattr(job, self._owner)

    async def create(
        self,
        peers: Sequence[QueryOptions],
        caller: Caller,
        purpose: Purpose,
        graph: str | None = None,
    ) -> int:
        """Create a job, which stays hidden while its pairs are added, and return its number."""
        table = """jobs (peer, mode, scores, cover, linked, kind, top, nodes, uid, "user",
                         submitted, graph, part_of)"""

        def work(db: Connection) -> int:
            shared = *purpose, caller.uid, caller.user, db.now(), graph
            first, *others = (
                (peer, mode, " ".join(scores), int(cover), int(linked), *shared)
                for peer, mode, scores, cover, linked, _ in peers
            )
            [number] = db.insert_numbered(table, [(*first, None)])
            db.insert(table, [(*part, number) for part in others])
            return number

        return await self._database.write_transaction(work)

    async def add(
        self,
        job: int,
        pairs: Sequence[StoredPair],
        nodes: Sequence[StoredNode] = (),
        ids: Sequence[StoredId] = (),
    ) -> None:
        def work(db: Connection) -> bool:
            db.leave_room()
            for part in (parts := _touch_upload(db, job)):
                db.insert("pairs", [(part, *pair) for pair in pairs])
                db.insert("pseudonyms", [(part, *each) for each in ids])
            if parts:
                db.insert("nodes", [(job, *node) for node in nodes])
            return bool(parts)

        if not await self._database.write_transaction(work):
            raise _upload_was_dropped(job)

    async def publish(self, job: int, pairs: int, name: JobName | None = None) -> list[StoredJob]:
        """Open a hidden job, and return its parts. After an UncertainCommitError, call it again.

        If its owner has a job of that name, return the parts of that one, and open nothing.
        """

        def work(db: Connection) -> list[StoredJob]:
            if name:
                db.lock([f"name {name.text}"])
                owner = f'(SELECT "{self._owner}" FROM jobs WHERE id = ?2)'
                if earlier := self._named(db, name, owner, job):
                    return _visible_parts(db, earlier.id)
            if _touch_upload(db, job):
                db.execute(
                    f"""UPDATE jobs SET state = 'open', pairs = ?2, name = ?3, arguments = ?4
                        WHERE {_PARTS}""",
                    (job, pairs, name and name.text, name and name.digest),
                )
            return _visible_parts(db, job)

        if published := await self._database.write_transaction(work):
            return published
        raise _upload_was_dropped(job)

    async def named(self, caller: Caller, name: JobName) -> StoredJob | None:
        owner = getattr(caller, self._owner)
        return await self._database.read_transaction(lambda db: self._named(db, name, "?2", owner))

    def _named(self, db: Connection, name: JobName, owner: str, value: object) -> StoredJob | None:
        """Find a job's first part. `owner` is SQL for its owner, in which ?2 stands for `value`."""
        query = f"""SELECT * FROM jobs WHERE name = ?1 AND "{self._owner}" = {owner} AND {_VISIBLE}
                    ORDER BY id LIMIT 1"""
        return next(iter(records(StoredJob, db.execute(query, (name.text, value)))), None)

    async def abandoned(self, silence: float) -> list[int]:
        """List the half-deleted jobs, and the uploads that have been idle for `silence` seconds."""

        def work(db: Connection) -> list[int]:
            query = """SELECT id FROM jobs WHERE part_of IS NULL
                       AND (state = 'deleted' OR (state = 'hidden' AND submitted < ?))"""
            return [job for (job,) in db.execute(query, [db.now() - silence]).fetchall()]

        return await self._database.read_transaction(work)

    async def get(self, part: int) -> StoredJob | None:
        return await self._database.read_transaction(lambda db: _visible_part(db, part))

    async def parts(self, job: int) -> list[StoredJob]:
        return await self._database.read_transaction(lambda db: _visible_parts(db, job))

    async def open_parts(self) -> list[StoredJob]:
        query = "SELECT * FROM jobs WHERE state = 'open' ORDER BY id"
        return await self._database.read_records(StoredJob, query)

    async def listing(self, caller: Caller) -> list[StoredJob]:
        """List the parts of the caller's jobs: all unfinished jobs, and the latest of the rest."""
        allowed, number = f'(?1 OR "{self._owner}" = ?2)', "coalesce(part_of, id)"
        return await self._database.read_records(
            StoredJob,
            f"""SELECT * FROM jobs WHERE {allowed} AND {_VISIBLE} AND (
                    {number} IN (SELECT {number} FROM jobs WHERE state = 'open')
                    OR {number} IN (
                        SELECT id FROM jobs WHERE {allowed} AND part_of IS NULL
                        AND state IN ('done', 'cancelled') ORDER BY id DESC LIMIT {PAGE}))
                ORDER BY {number}, id""",
            caller.is_operator,
            getattr(caller, self._owner),
        )

    async def page(self, job: int, start: int, length: int = PAGE) -> list[StoredPair]:
        return await self._pairs(job, start, "position < ?", start + length)

    async def answered(self, job: int, start: int, stop: int) -> list[StoredPair]:
        """Read a page of the pairs that have a result, from `start` up to `stop`."""
        return await self._pairs(job, start, "position < ? AND result IS NOT NULL", stop)

    async def results_at(self, part: int, positions: Sequence[int]) -> dict[int, bytes]:
        """Read the results at these positions, leaving out the pairs that have none."""
        results: dict[int, bytes] = {}
        for start in range(0, len(positions), PAGE):
            some = positions[start : start + PAGE]
            query = f"""SELECT position, result FROM pairs
                        WHERE job = ? AND position IN ({marks(some)}) AND result IS NOT NULL"""
            results.update(await self._database.read(query, part, *some))
        return results

    async def nodes(self, job: int, start: int, count: int) -> list[StoredNode]:
        query = """SELECT number, node, pairs FROM nodes
                   WHERE job = ? AND number >= ? ORDER BY number LIMIT ?"""
        return await self._database.read_records(StoredNode, query, job, start, count)

    async def named_ids(self, part: int, start: int, stop: int) -> list[StoredId]:
        """Read the ids in some slots of a part in mode `suggest`."""
        query = (
            "SELECT slot, node, pseudonym FROM pseudonyms WHERE job = ? AND slot >= ? AND slot < ?"
        )
        return list(map(StoredId._make, await self._database.read(query, part, start, stop)))

    async def results_before(self, part: int, stop: int) -> list[Result | None]:
        """Read the distinct results of the first pairs, with None for those that lack one."""
        query = "SELECT DISTINCT result FROM pairs WHERE job = ? AND position < ?"
        rows = await self._database.read(query, part, stop)
        return [result and decode_result(result) for (result,) in rows]

    async def take(self, job: int, start: int, in_progress: Collection[int]) -> list[StoredPair]:
        """Take the next unanswered pairs to ask. A replica keeps its leases on `in_progress`."""
        return await self._pairs(job, start, "result IS NULL")

    async def release(self, job: int) -> None:
        """Leave the pairs that we took to other replicas. A lone daemon has nothing to do."""

    async def _pairs(self, job: int, start: int, condition: str, *values: int) -> list[StoredPair]:
        return await self._database.read_records(
            StoredPair,
            f"""SELECT position, x, y, origin, result, entries FROM pairs
                WHERE job = ? AND position >= ? AND {condition} ORDER BY position LIMIT {PAGE}""",
            job,
            start,
            *values,
        )

    async def save(
        self,
        job: int,
        answers: Sequence[tuple[int, Answer]],
        reason: str | None = None,
        key_id: bytes | None = None,
        graph: str | None = None,
    ) -> StoredJob | None:
        """Save results, and return the updated part. `graph` is the digest of the one in use.

        A pair keeps its first result. The part ends in the same commit as its last pair.
        """

        def work(db: Connection) -> StoredJob | None:
            db.leave_room()
            by_status = defaultdict[str, list[Row]](list)
            for position, (result, data) in without_erased(db, job, answers):
                if data and not result.x:  # A request that names no node has brought pseudonyms.
                    _save_pseudonyms(db, job, position, data)
                stored = msgspec.json.encode(result), data if result.x else None
                by_status[result.status].append((*stored, job, position))
            saved = Counter[str]()
            for status, rows in by_status.items():
                saved[status] = db.executemany(
                    """UPDATE pairs SET result = ?, entries = ?
                       WHERE job = ? AND position = ? AND result IS NULL""",
                    rows,
                ).rowcount
            counts = ", ".join(f"{key} = {key} + ?{n}" for n, key in enumerate(COUNTED, 7))
            ends = "state = 'open' AND done + ?2 = pairs"
            db.execute(
                f"""UPDATE jobs SET done = done + ?2, reason = coalesce(reason, ?3),
                        key_id = coalesce(key_id, ?4), began = coalesce(began, ?5), {counts},
                        graph_changed = CASE WHEN graph != ?6 THEN 1 ELSE graph_changed END,
                        ended = CASE WHEN {ends} THEN ?5 ELSE ended END,
                        state = CASE WHEN {ends} THEN 'done' ELSE state END
                    WHERE id = ?1""",
                (
                    job,
                    saved.total(),
                    reason,
                    key_id,
                    db.now(),
                    graph,
                    *map(saved.__getitem__, COUNTED),
                ),
            )
            return _visible_part(db, job)

        return await self._with_lock(job, work)

    async def reopen(self, part: StoredJob) -> None:
        """Drop the refusals and failures that are not final, to have their pairs asked again."""
        left, start = part.refused + part.failed, 0
        while left > 0 and (page := await self.page(part.id, start)):
            left -= await self._with_lock(part.id, partial(_clear_retryable_results, part.id, page))
            start = page[-1].position + 1
        await self._with_lock(part.id, partial(_clear_retryable_results, part.id, []))

    async def degree(self, job: int, node: str) -> int | None:
        query = "SELECT degree FROM degrees WHERE job = ? AND node = ?"
        rows = await self._database.read(query, job, node)
        return int(rows[0][0]) if rows else None

    async def save_degree(self, job: int, node: str, degree: int) -> None:
        """Save a node's joint degree, unless another replica has just deleted the job."""
        await self._write_locked(
            """INSERT INTO degrees SELECT id, ?2, ?3 FROM jobs WHERE id = ?1 AND state != 'deleted'
               ON CONFLICT (job, node) DO NOTHING""",
            job,
            node,
            degree,
        )

    async def save_id_check(self, peer: str, share: float, low: float, high: float) -> None:
        """Save an id check, in place of the peer's last one."""
        statement = """INSERT INTO id_checks VALUES (?1,?2,?3,?4,?5)
            ON CONFLICT (peer) DO UPDATE SET time = ?2, share = ?3, low = ?4, high = ?5"""
        await self._database.write_transaction(
            lambda db: db.execute(statement, (peer, db.now(), share, low, high)).rowcount
        )

    async def id_checks(self) -> dict[str, StoredIdCheck]:
        checks = await self._database.read_records(StoredIdCheck, "SELECT * FROM id_checks")
        return {check.peer: check for check in checks}

    async def give_up(self, part: int, reason: str) -> None:
        statement = """UPDATE jobs SET state = 'cancelled', reason = ?2, ended = ?3
                       WHERE id = ?1 AND state = 'open'"""
        await self._with_lock(part, lambda db: db.execute(statement, (part, reason, db.now())))

    async def cancel(self, job: int) -> None:
        await self._end_parts(job, "cancelled", "state = 'open'")

    async def delete(self, job: int) -> None:
        """Delete a job in slices, so that other jobs go on, and a nearly full disk has room."""
        # The first part goes last, since `abandoned` finds the others by it.
        for part in reversed(await self._end_parts(job, "deleted", "TRUE")):
            for table, key in CONTENTS.items():
                first = f"SELECT {key} FROM {table} WHERE job = ?1 ORDER BY {key} LIMIT {PAGE}"
                statement = f"""DELETE FROM {table}
                    WHERE job = ?1 AND {key} <= (SELECT max({key}) FROM ({first}) AS slice)"""
                while await self._write_locked(statement, part):
                    pass
            await self._write_locked("DELETE FROM jobs WHERE id = ?", part)

    async def erase(self, ids: Collection[str]) -> Counter[str]:
        """Erase ids from all jobs, and count the pairs that named each, once for every peer."""
        found = Counter[str]()
        for (part,) in await self._database.read("SELECT id FROM jobs ORDER BY id"):
            # A write comes first, so that the reads below see all that was waiting to be stored.
            found += await self._with_lock(part, partial(erase_nodes, part=part, ids=ids))
            slices = number_slices(self._database, "position", "pairs WHERE job = ?", part)
            async for bounds in slices:
                work = partial(erase_pairs, part=part, bounds=bounds, ids=ids)
                found += await self._with_lock(part, work)
        return found

    async def scrub(self, *, at_once: bool = False) -> str | None:
        return await self._database.scrub(at_once=at_once)

    async def _end_parts(self, job: int, state: str, condition: str) -> list[int]:
        def work(db: Connection) -> list[int]:
            parts = _lock_parts(db, job)
            statement = f"UPDATE jobs SET state = ?2, ended = ?3 WHERE {_PARTS} AND {condition}"
            db.execute(statement, (job, state, db.now()))
            return parts

        return await self._database.write_transaction(work)

    async def _write_locked(self, statement: str, part: int, *values: object) -> int:
        return await self._with_lock(
            part, lambda db: db.execute(statement, (part, *values)).rowcount
        )

    async def _with_lock(self, part: int, work: Callable[[Connection], T]) -> T:
        """Run `work` in a write transaction that holds the part's lock."""

        def locked(db: Connection) -> T:
            _lock_job(db, part)
            return work(db)

        return await self._database.write_transaction(locked)


class SharedJobStore(JobStore):
    """Jobs whose pairs the replicas lease in blocks.

    A lease lasts as long as its replica's row in `replicas` is renewed. Leases only save work: if
    two replicas do ask about a pair, it keeps the first result.
    """

    _owner = "user"  # A person may have a different uid on each machine.

    def __init__(self, database: Database, replica: str) -> None:
        super().__init__(database)
        self._replica = replica

    async def take(self, job: int, start: int, in_progress: Collection[int]) -> list[StoredPair]:
        def lease(db: Connection) -> list[StoredPair]:
            self._release(db, job, kept={position // BLOCK for position in in_progress})
            now = db.now()
            [(others,)] = db.execute(_OTHERS_ASKING_THE_PEER, (job, self._replica, now)).fetchall()
            free = db.execute(_FIRST_FREE_PAIR, (job, start, self._replica, now)).fetchall()
            # The peer limits our connections, and one too many would end another replica's.
            if not free or others >= MAX_CONNECTIONS_PER_PEER:
                return []
            first, block = free[0][0], free[0][0] // BLOCK
            db.insert(
                "leases",
                [(job, block, self._replica)],
                "ON CONFLICT (job, block) DO UPDATE SET replica = excluded.replica",
            )
            query = """SELECT position, x, y, origin FROM pairs WHERE job = ?
                       AND position >= ? AND position < ? AND result IS NULL ORDER BY position"""
            return records(StoredPair, db.execute(query, (job, first, (block + 1) * BLOCK)))

        return await self._with_lock(job, lease)

    async def release(self, job: int) -> None:
        await self._with_lock(job, lambda db: self._release(db, job, kept=set()))

    def _release(self, db: Connection, job: int, kept: set[int]) -> None:
        others = f"AND block NOT IN ({marks(kept)})" if kept else ""
        statement = f"DELETE FROM leases WHERE job = ? AND replica = ? {others}"
        db.execute(statement, (job, self._replica, *kept))


def _lock_job(db: Connection, *parts: int) -> None:
    db.lock(f"job {part}" for part in parts)


def _visible_part(db: Connection, part: int) -> StoredJob | None:
    query = f"SELECT * FROM jobs WHERE id = ? AND {_VISIBLE}"
    return next(iter(records(StoredJob, db.execute(query, [part]))), None)


def _visible_parts(db: Connection, job: int) -> list[StoredJob]:
    query = f"SELECT * FROM jobs WHERE {_PARTS} AND {_VISIBLE} ORDER BY id"
    return [part for part in records(StoredJob, db.execute(query, [job])) if part.number == job]


def _lock_parts(db: Connection, job: int) -> list[int]:
    rows = db.execute(f"SELECT id FROM jobs WHERE {_PARTS} ORDER BY id", [job]).fetchall()
    _lock_job(db, *(parts := [part for (part,) in rows]))
    return parts


def _touch_upload(db: Connection, job: int) -> list[int]:
    """Note that an upload is alive, and return its parts, or none if the upload has ended."""
    parts = _lock_parts(db, job)
    statement = f"UPDATE jobs SET submitted = ?2 WHERE {_PARTS} AND state = 'hidden'"
    return parts if db.execute(statement, (job, db.now())).rowcount else []


def _save_pseudonyms(db: Connection, part: int, position: int, pseudonyms: bytes) -> None:
    """Give the ids of one request their pseudonyms. A slot of padding has no row to change."""
    first = position * IDS_PER_REQUEST
    db.execute(
        f"""UPDATE pseudonyms SET pseudonym = substr(
                ?1, CAST(slot - ?3 AS integer) * {PSEUDONYM_SIZE} + 1, {PSEUDONYM_SIZE})
            WHERE job = ?2 AND slot >= ?3 AND slot < ?3 + {IDS_PER_REQUEST}
            AND pseudonym IS NULL""",
        (pseudonyms, part, first),
    )


def _clear_retryable_results(part: int, page: list[StoredPair], db: Connection) -> int:
    """Clear the results of a locked part that `retry` asks again, and count them.

    The part is open afterwards if any pair lacks a result.
    """
    statement = "UPDATE pairs SET result = NULL WHERE job = ? AND position = ? AND result = ?"
    retryable: dict[str, list[Row]] = {"refused": [], "failed": []}
    for pair in page:
        if pair.result and not (result := decode_result(pair.result)).is_settled:
            retryable[result.status].append((part, pair.position, pair.result))
    refused, failed = (
        db.executemany(statement, rows).rowcount if rows else 0 for rows in retryable.values()
    )
    db.execute(
        f"""UPDATE jobs SET state = 'open', reason = NULL, ended = NULL,
                done = done - ?2, refused = refused - ?3, failed = failed - ?4
            WHERE id = ?1 AND done - ?2 < pairs AND {_VISIBLE}""",
        (part, refused + failed, refused, failed),
    )
    return refused + failed


def _upload_was_dropped(job: int) -> PplpdError:
    return PplpdError(f"job {job} was dropped before all its pairs had come; submit it again")
