"""The two places where a ledger can live: a SQLite file, or PostgreSQL for replicas."""

import os
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import structlog
import trio

from pplpd.core.ledger.audit_log import steady_time
from pplpd.core.ledger.budgets import Charge, rate_bucket
from pplpd.core.ledger.ledger import (
    ChargeDenied,
    Clock,
    Ledger,
    LedgerTime,
    RateRequest,
    Receipt,
)
from pplpd.core.policy import Policy
from pplpd.model.errors import StorageError
from pplpd.storage.database import Connection, Database, marks
from pplpd.storage.sqlite import Schema, inspect_database, open_database

log = structlog.get_logger()

SCHEMA = Schema(
    application_id=int.from_bytes(b"pplL"),
    if_lost="which gives every peer a full budget again",
    migrations=[
        """
        CREATE TABLE charges (
            id INTEGER PRIMARY KEY AUTOINCREMENT, peer TEXT NOT NULL, at REAL NOT NULL,
            x TEXT NOT NULL, y TEXT, probes INTEGER NOT NULL);
        CREATE INDEX charges_by_time ON charges (peer, at);
        CREATE TABLE totals (
            peer TEXT, node TEXT, pairs INTEGER NOT NULL, probes INTEGER NOT NULL,
            PRIMARY KEY (peer, node)) WITHOUT ROWID;
        CREATE TABLE audit (
            id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, peer TEXT NOT NULL,
            kind TEXT NOT NULL, x TEXT NOT NULL, y TEXT, outcome TEXT NOT NULL)
        """,
        # Version 1 also had two triggers. SQLite before 3.35 cannot parse `charged`, and so cannot
        # drop it, which is why its row is deleted too. That version kept no lifetime total for each
        # peer. So each starts with its charges that are still on record, and a lone peer with all
        # that were ever made.
        """
        DROP TRIGGER IF EXISTS charged;
        DROP TRIGGER IF EXISTS expired;
        DELETE FROM sqlite_master WHERE type = 'trigger' AND name = 'charged';
        ALTER TABLE totals ADD checks INTEGER NOT NULL DEFAULT 0;
        CREATE INDEX totals_by_use ON totals (peer, pairs);
        CREATE INDEX audit_by_time ON audit (time);
        CREATE TABLE accounts (peer TEXT PRIMARY KEY, total_pairs INTEGER NOT NULL) WITHOUT ROWID;
        INSERT INTO accounts SELECT peer, max(pairs) FROM (
            SELECT peer, count(*) AS pairs FROM charges GROUP BY peer
            UNION ALL SELECT peer, sum(outcome NOT LIKE 'refused:%') FROM audit GROUP BY peer)
            GROUP BY peer;
        UPDATE accounts SET total_pairs = max(total_pairs, (
                SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'charges'))
            WHERE (SELECT count(*) FROM accounts) = 1;
        CREATE TABLE identity AS SELECT hex(randomblob(16)) AS id
        """,
        """
        CREATE TABLE hash_keys (key TEXT PRIMARY KEY) WITHOUT ROWID;
        ALTER TABLE audit ADD links_at_risk INTEGER
        """,
        "CREATE TABLE clock_jumps (since REAL NOT NULL, until REAL NOT NULL)",
        "CREATE TABLE suggest_keys (name TEXT PRIMARY KEY, key BLOB NOT NULL) WITHOUT ROWID",
        "ALTER TABLE audit ADD user TEXT",
        "ALTER TABLE audit ADD bits INTEGER",
    ],
)

_CLOCK_STEP = 5.0


class SqliteLedger(Ledger):
    """The ledger of a lone daemon, with a clock that cannot be set back."""

    def __init__(self, database: Database, latest_charge: float, wall: Callable[[], float]) -> None:
        super().__init__(database)
        self._wall = wall
        # The ledger's time starts at the wall's, or at the last charge if that is later, and
        # then follows the monotonic clock. Setting the wall clock frees nothing.
        self._offset = max(wall(), latest_charge) - steady_time()
        self._catching_up = trio.Lock()

    async def charge(
        self, charge: Charge, policy: Policy, following: Sequence[Charge] = ()
    ) -> Receipt | ChargeDenied:
        await self._catch_up()
        return await super().charge(charge, policy, following)

    async def now(self) -> LedgerTime:
        await self._catch_up()
        return self._moment()

    def _clock(self) -> Clock:
        moment = self._moment()
        return lambda _: moment

    def _moment(self) -> LedgerTime:
        return LedgerTime(self._offset + steady_time(), self._wall())

    async def _catch_up(self) -> None:
        if self._lag() > _CLOCK_STEP:
            # The wall clock has jumped ahead, and the next start would begin there. Move the
            # charges along with it, so that each keeps the time that it has left.
            with trio.CancelScope(shield=True):
                async with self._catching_up:
                    if (lag := self._lag()) > _CLOCK_STEP:
                        await self._database.write("UPDATE charges SET at = at + ?", lag)
                        self._offset += lag

    def _lag(self) -> float:
        return self._wall() - self._offset - steady_time()


def _charges_ever(db: sqlite3.Connection) -> int:
    row = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'charges'").fetchone()
    return int(row[0]) if row else 0


def _mark_path(path: Path) -> Path:
    return path.with_name(path.name + ".mark")


def _write_mark(mark: int, db: sqlite3.Connection) -> None:
    """Record the number of charges outside the database, so that a start notices lost ones."""
    os.pwrite(mark, b"%20d\n" % _charges_ever(db), 0)


def check_ledger(path: Path) -> None:
    """Raise StorageError if the ledger is damaged, or lacks charges that it once had."""
    mark = _mark_path(path)
    noted = mark.read_bytes().strip(b" \n\0") if mark.exists() else b""
    found = inspect_database(path, SCHEMA, _charges_ever) if path.exists() else 0
    if noted.isdigit() and found < int(noted):
        raise StorageError(
            f"{path} is missing or has lost charges: it has had {int(noted):,} and now shows "
            f"{found:,}. Restore it, or delete {mark.name} to give peers those budgets back"
        )


@asynccontextmanager
async def open_ledger(
    path: Path, wall: Callable[[], float] = time.time
) -> AsyncIterator[SqliteLedger]:
    await trio.to_thread.run_sync(check_ledger, path)
    if not await trio.Path(path).exists():
        log.warning("ledger.created", path=str(path), note="every budget starts full")
    mark = os.open(_mark_path(path), os.O_WRONLY | os.O_CREAT, 0o600)
    try:
        async with open_database(path, SCHEMA) as database:
            [(latest,)] = await database.read("SELECT coalesce(max(at), 0) FROM charges")
            database.after_commit = partial(_write_mark, mark)
            ledger = SqliteLedger(database, latest, wall)
            await ledger.watch_clock()
            yield ledger
            # Record any last jump, which the next start would mistake for time that has passed.
            with suppress(StorageError):
                await ledger.watch_clock()
    finally:
        os.close(mark)


class SharedLedger(Ledger):
    """The ledger that replicas share. PostgreSQL keeps its time, and each peer's rate too."""

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._highest_totals: dict[str, int] = {}

    async def now(self) -> LedgerTime:
        return await self._database.read_transaction(self._clock())

    async def charge(
        self, charge: Charge, policy: Policy, following: Sequence[Charge] = ()
    ) -> Receipt | ChargeDenied:
        """Charge as usual, and log if a peer's total has gone back, as after a lossy failover."""
        before = self._highest_totals.get(charge.peer, 0)
        verdict = await super().charge(charge, policy, following)
        if isinstance(verdict, Receipt):
            total, highest = verdict.usage.total_pairs, self._highest_totals.get(charge.peer, 0)
            went_back = total <= before <= highest
            if went_back:
                log.error("ledger.rewound", peer=charge.peer, lost_at_least=before - total + 1)
            self._highest_totals[charge.peer] = total if went_back else max(total, highest)
        return verdict

    def _clock(self) -> Clock:
        return lambda db: LedgerTime(now := db.now(), now)

    def _within_rates(
        self, db: Connection, requests: Sequence[RateRequest], now: Callable[[], LedgerTime]
    ) -> list[tuple[int, float]]:
        latest = {peer: policy for peer, policy, _ in requests}
        query = f"SELECT peer, tokens, at FROM rates WHERE peer IN ({marks(latest)})"
        buckets = {peer: rate_bucket(policy) for peer, policy in latest.items()}
        stored, moment = db.execute(query, list(latest)), now().steady  # in one round trip
        for peer, tokens, at in stored.fetchall():
            buckets[peer].tokens, buckets[peer].updated = tokens, at
        allowed = [buckets[peer].take_up_to(count, moment) for peer, _, count in requests]
        db.insert(
            "rates",
            [(peer, float(bucket.tokens), moment) for peer, bucket in buckets.items()],
            "ON CONFLICT (peer) DO UPDATE SET tokens = excluded.tokens, at = excluded.at",
        )
        return allowed
