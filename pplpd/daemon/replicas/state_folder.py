"""The databases in a state folder, and their import into the database that replicas share.

An import copies a slice of rows at a time. Each slice commits together with a mark of how far its
table has been copied, so an import can be interrupted or repeated, and holds up no replica. The
charges are copied last, because a daemon will not start until their mark is complete.
"""

import sqlite3
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec

from pplpd.core.ledger import audit_log
from pplpd.core.ledger.backends import SCHEMA as LEDGER_SCHEMA
from pplpd.core.ledger.backends import check_ledger
from pplpd.core.ledger.charges import (
    add_charges,
    add_keys,
    add_to_lifetimes,
    lock_peers,
    open_accounts,
    read_keys,
)
from pplpd.core.ledger.ledger import add_secrets
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import SCHEMA as JOBS_SCHEMA
from pplpd.jobs.job_tables import StoredJob
from pplpd.model.errors import StorageError
from pplpd.model.system import write_durably
from pplpd.model.text import cause
from pplpd.storage.database import Connection, Database, Row
from pplpd.storage.sqlite import Schema, inspect_database, open_database

_SLICE = 2000
_LAST_NUMBER = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = ?"
_NOTE = "The ledger of this folder has moved to a database. Deleting this file allows a new one.\n"


class StateFolder:
    """The files of a state folder.

    A marker says that a database has replaced them. Only its presence counts, so it has no format.
    """

    def __init__(self, path: Path) -> None:
        self.ledger, self.jobs = path / "ledger.db", path / "jobs.db"
        self._marker = path / "joined-database"

    def note_joined(self) -> None:
        try:
            if not self._marker.exists():
                write_durably(self._marker, _NOTE)
        except OSError as error:
            raise StorageError(f"cannot write {self._marker}: {cause(error)}") from None

    def refuse_if_joined(self, problem: str) -> None:
        """Refuse to start on another ledger, if this folder has joined a database.

        `problem` says why the ledger at hand cannot be the one that was joined.
        """
        if self._marker.exists():
            raise StorageError(
                f"this daemon has kept its ledger in a database, but {problem}, so peers would get "
                f"back what they have spent there. Correct `database`, or if that is meant, "
                f"delete {self._marker}"
            )


class Imported(msgspec.Struct):
    """How much an import has copied."""

    charges: int = 0
    audit_entries: int = 0
    jobs: int = 0
    renumbered: dict[int, int] = {}  # the new number of each job whose old one was taken


def not_imported(path: Path, schema: Schema, table: str, imports: Sequence[Row]) -> int:
    """Count the rows that a file's table has gained since its last import.

    A file of version 1 has no identity, and so has never been imported.
    """

    def read(db: sqlite3.Connection) -> int:
        named = db.execute("SELECT 1 FROM sqlite_master WHERE name = 'identity'").fetchall()
        source = db.execute("SELECT id FROM identity").fetchone()[0] if named else None
        copied = sum(upto for *key, upto in imports if key == [source, table])
        return max(0, int(db.execute(_LAST_NUMBER, [table]).fetchone()[0] - copied))

    return inspect_database(path, schema, read) if path.exists() else 0


async def import_state(target: Database, folder: StateFolder) -> Imported:
    check_ledger(folder.ledger)
    imported = Imported()
    for path, schema, copy in (
        (folder.jobs, JOBS_SCHEMA, _copy_jobs),
        (folder.ledger, LEDGER_SCHEMA, _copy_ledger),
    ):
        if path.exists():
            async with open_database(path, schema) as source:
                [(name,)] = await source.read("SELECT id FROM identity")
                await copy(_Transfer(name, source, target), imported)
    folder.note_joined()
    return imported


class _Transfer(NamedTuple):
    name: str  # the identity of the source file
    source: Database
    target: Database

    def mark_in(self, db: Connection, item: str) -> int:
        query = "SELECT upto FROM imports WHERE source = ? AND item = ?"
        return sum(upto for (upto,) in db.execute(query, (self.name, item)).fetchall())

    def set_mark(self, db: Connection, item: str, upto: int) -> None:
        replace = "ON CONFLICT (source, item) DO UPDATE SET upto = excluded.upto"
        db.insert("imports", [(self.name, item, upto)], replace)

    async def mark(self, item: str) -> int:
        return await self.target.read_transaction(lambda db: self.mark_in(db, item))

    async def advance(
        self, item: str, upto: int, copy: Callable[[Connection, int], object] = lambda *_: None
    ) -> None:
        """Run `copy` and move the mark of `item` up to `upto`, in one transaction.

        `copy` is given the old mark, since an import from a copy of the file may have moved it.
        """

        def work(db: Connection) -> None:
            db.lock([f"import {self.name}"])
            if (before := self.mark_in(db, item)) < upto:
                copy(db, before)
                self.set_mark(db, item, upto)

        await self.target.write_transaction(work)

    async def slices(self, query: str, after: object, *values: object) -> AsyncIterator[list[Row]]:
        """Yield the rows in slices, ordered by the first column, on which `query` takes a bound."""
        while rows := await self.source.read(f"{query} ORDER BY 1 LIMIT {_SLICE}", after, *values):
            yield rows
            after = rows[-1][0]

    async def copy_table(
        self, table: str, columns: str, insert: Callable[[Connection, list[Row]], object]
    ) -> int:
        def copy(rows: list[Row], db: Connection, before: int) -> None:
            insert(db, [row[1:] for row in rows if row[0] > before])

        count, query = 0, f"SELECT id, {columns} FROM {table} WHERE id > ?"
        async for rows in self.slices(query, await self.mark(table)):
            await self.advance(table, rows[-1][0], partial(copy, rows))
            count += len(rows)
        await self.finish(table)
        return count

    async def finish(self, table: str) -> None:
        [(last,)] = await self.source.read(_LAST_NUMBER, table)
        await self.advance(table, last)


async def _copy_ledger(transfer: _Transfer, imported: Imported) -> None:
    jumps = await transfer.source.read("SELECT since, until FROM clock_jumps")
    await transfer.target.write_transaction(lambda db: db.insert("clock_jumps", jumps))
    imported.audit_entries = await transfer.copy_table(
        "audit", audit_log.COLUMNS, audit_log.add_entries
    )

    def add_lifetime(peer: str, total: int, db: Connection, before: int) -> None:
        lock_peers(db, [peer])
        add_to_lifetimes(db, Counter({peer: total - before}))

    accounts = await transfer.source.read("SELECT peer, total_pairs FROM accounts")
    await transfer.target.write_transaction(partial(open_accounts, [peer for peer, _ in accounts]))
    for peer, total in accounts:
        await transfer.advance(f"total_pairs {peer}", total, partial(add_lifetime, peer, total))

    keys = await transfer.source.read_transaction(read_keys)
    await transfer.target.write_transaction(lambda db: add_keys(db, keys))
    secrets = await transfer.source.read("SELECT name, key FROM suggest_keys")
    await transfer.target.write_transaction(partial(add_secrets, secrets))

    # Each charge keeps its age, whatever the two clocks say.
    [(latest,)] = await transfer.source.read("SELECT coalesce(max(at), 0) FROM charges")
    shift = await transfer.target.read_transaction(lambda db: db.now()) - max(time.time(), latest)

    def add_shifted(db: Connection, rows: list[Row]) -> None:
        lock_peers(db, (row[1] for row in rows))
        add_charges(db, [(at + shift, *rest) for at, *rest in rows])

    imported.charges = await transfer.copy_table("charges", "at, peer, x, y, probes", add_shifted)


async def _copy_jobs(transfer: _Transfer, imported: Imported) -> None:
    checks = await transfer.source.read("SELECT * FROM id_checks")
    await transfer.target.write_transaction(
        lambda db: db.insert("id_checks", checks, "ON CONFLICT DO NOTHING")
    )
    [(last,)] = await transfer.source.read(_LAST_NUMBER, "jobs")
    query = "SELECT id FROM jobs WHERE id > ? AND state NOT IN ('hidden', 'deleted')"
    async for rows in transfer.slices(query, await transfer.mark("jobs")):
        for (old,) in rows:
            job = await JobStore(transfer.source).get(old)
            assert job  # Nothing else writes to the state folder.
            number = await _copy_job(transfer, job, last)
            if job.part_of is None:
                imported.jobs += 1
                imported.renumbered |= {job.id: number} if number != job.id else {}
    await transfer.finish("jobs")


async def _copy_job(transfer: _Transfer, job: StoredJob, last: int) -> int:
    """Copy one part of a job, and return its new number. It stays hidden until it is whole."""
    half_copied = "SELECT id FROM jobs WHERE id = ? AND state IN ('hidden', 'deleted')"
    for (leftover,) in await transfer.target.read(half_copied, await transfer.mark("latest job")):
        await JobStore(transfer.target).delete(leftover)

    def begin(db: Connection) -> int:
        db.execute("LOCK TABLE jobs IN SHARE ROW EXCLUSIVE MODE")
        db.execute("SELECT setval('jobs_id_seq', greatest(last_value, ?)) FROM jobs_id_seq", [last])
        [(number,)] = db.execute(
            """SELECT CASE WHEN EXISTS (SELECT 1 FROM jobs WHERE id = ?1)
                      THEN nextval('jobs_id_seq') ELSE ?1 END""",
            [job.id],
        ).fetchall()
        first = job.part_of and transfer.mark_in(db, f"job {job.part_of}")
        hidden = job._replace(id=number, part_of=first, state="hidden", submitted=db.now())
        db.insert("jobs", [hidden])
        transfer.set_mark(db, f"job {job.id}", number)
        transfer.set_mark(db, "latest job", number)
        return int(number)

    def add(table: str, rows: list[Row], db: Connection) -> None:
        db.insert(table, [(number, *row) for row in rows])

    number = await transfer.target.write_transaction(begin)
    for table, query, first in (
        (
            "pairs",
            "SELECT position, x, y, origin, result, entries FROM pairs WHERE position > ?",
            -1,
        ),
        ("degrees", "SELECT node, degree FROM degrees WHERE node > ?", ""),
        ("nodes", "SELECT number, node, pairs FROM nodes WHERE number > ?", -1),
        ("pseudonyms", "SELECT slot, node, pseudonym FROM pseudonyms WHERE slot > ?", -1),
    ):
        async for rows in transfer.slices(f"{query} AND job = ?", first, job.id):
            await transfer.target.write_transaction(partial(add, table, rows))
    show = "UPDATE jobs SET state = ?, submitted = ? WHERE id = ?"
    await transfer.advance(
        "jobs", job.id, lambda db, _: db.execute(show, (job.state, job.submitted, number))
    )
    return number
