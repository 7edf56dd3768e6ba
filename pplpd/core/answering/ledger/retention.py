"""Deleting old audit entries, by an age that a jump of the clock does not raise.

An entry's time is evidence, and never changes. So the table `clock_jumps` holds the spans that the
wall clock has skipped, and they do not count towards an age. It also holds one empty span, which
marks when a daemon last ran, so that the next start can tell how far the clock has moved since.
"""

import math
import time
from collections.abc import Iterable

import structlog
import trio

from pplpd.model.text import DAY
from pplpd.storage.database import Connection, Database, Row

log = structlog.get_logger()

_SMALLEST_JUMP = 60  # far more than it can take to read a server's clock
# A start cannot tell a long stop from a clock that is wrong, and deleting cannot be undone.
_LONGEST_STOP = DAY
_MARK_EVERY = 3600
_BATCH = 5000
# Entries may carry the dates of a wrong clock. So they serve only if there is no mark, as in a
# ledger of version 0.3.
_LAST_SIGN_OF_LIFE = """
    SELECT max(moment) FROM (
        SELECT until AS moment FROM clock_jumps
        UNION ALL SELECT time FROM audit WHERE id = (SELECT max(id) FROM audit)
        AND NOT EXISTS (SELECT 1 FROM clock_jumps WHERE since >= until)) AS signs
"""


def steady_time() -> float:
    """Return trio's time, plus the time for which the machine was suspended and it stood still."""
    suspended = time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()
    return trio.current_time() + max(0, round(suspended))


class Retention:
    """Coroutines raise StorageError if the store fails. `wall` is the time by its clock."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._first_offset = self._last_offset = math.nan  # of the wall clock from `steady_time`

    async def watch_clock(self, wall: float) -> None:
        """Record any jump since the last call. To correct a clock that was set back is none.

        The first call treats a stop of over a day as a jump.
        """
        offset = wall - steady_time()
        if math.isnan(self._first_offset):
            [(last_ran,)] = await self._database.read(_LAST_SIGN_OF_LIFE)
            if last_ran is not None and wall - last_ran > _LONGEST_STOP:
                cause = "the clock is ahead, or no daemon has run for that long"
                await self._record_jump(last_ran, wall, cause)
            self._first_offset = offset
        elif (jump := offset - max(self._first_offset, self._last_offset)) > _SMALLEST_JUMP:
            await self._record_jump(wall - jump, wall, "the clock was set forward")
        self._last_offset = offset

    async def _record_jump(self, since: float, until: float, cause: str) -> None:
        await self._database.write("INSERT INTO clock_jumps VALUES (?, ?)", since, until)
        detail = f"{cause}; the audit is kept, and that time does not count towards its retention"
        log.warning("clock.jumped", seconds=round(until - since), detail=detail)

    async def prune(self, wall: float, retention: float) -> None:
        """In batches that let charges by."""

        def find_cutoff(db: Connection) -> float:
            # A clock that was set back again has skipped less, or nothing.
            db.execute("UPDATE clock_jumps SET until = ?1 WHERE until > ?1", [wall])
            jumps = db.execute("SELECT since, until FROM clock_jumps WHERE since < until")
            cutoff = _counting_back(wall, retention, jumps.fetchall())
            db.execute(
                """DELETE FROM clock_jumps
                   WHERE until <= CASE WHEN since < until THEN ? ELSE ? END""",
                [cutoff, wall - _MARK_EVERY],
            )
            if not db.execute("SELECT 1 FROM clock_jumps WHERE since >= until").fetchall():
                db.insert("clock_jumps", [(wall, wall)])
            return cutoff

        await self.watch_clock(wall)
        cutoff = await self._database.write_transaction(find_cutoff)
        old = f"SELECT id FROM audit WHERE time <= ? ORDER BY time LIMIT {_BATCH}"
        while await self._database.write(f"DELETE FROM audit WHERE id IN ({old})", cutoff):
            pass


def _counting_back(moment: float, seconds: float, jumps: Iterable[Row]) -> float:
    """The jumps may overlap, since each replica records the one that it saw."""
    for since, until in sorted(jumps, key=lambda jump: -jump[1]):
        if (lived := max(0, moment - until)) >= seconds:
            break
        moment, seconds = min(moment, since), seconds - lived
    return moment - seconds
