"""Deleting old audit entries, by an age that a jump of the clock does not raise.

An entry's time is evidence, and never changes. So the table `clock_jumps` holds the spans that the
wall clock has skipped, and they do not count towards an age.
"""

import math
from collections.abc import Iterable

import structlog
import trio

from pplpd.database.base import Connection, Database, Row

log = structlog.get_logger()

_SMALLEST_JUMP = 60  # far more than it can take to read a server's clock
_BATCH = 5000


class Retention:
    """Coroutines raise StorageError if the store fails. `wall` is the time by its clock."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._first_offset = self._last_offset = math.nan  # of the wall clock from trio's

    async def watch_clock(self, wall: float) -> None:
        """Record any jump since the last call. To correct a clock that was set back is none."""
        offset = wall - trio.current_time()
        if math.isnan(self._first_offset):
            self._first_offset = offset
        elif (jump := offset - max(self._first_offset, self._last_offset)) > _SMALLEST_JUMP:
            await self._database.write("INSERT INTO clock_jumps VALUES (?, ?)", wall - jump, wall)
            log.warning("clock.jumped", seconds=round(jump))
        self._last_offset = offset

    async def prune(self, wall: float, retention: float) -> None:
        """In batches that let charges by."""

        def find_cutoff(db: Connection) -> float:
            # A clock that was set back again has skipped less, or nothing.
            db.execute("UPDATE clock_jumps SET until = ?1 WHERE until > ?1", [wall])
            jumps = db.execute("SELECT since, until FROM clock_jumps WHERE since < until")
            cutoff = _counting_back(wall, retention, jumps.fetchall())
            db.execute("DELETE FROM clock_jumps WHERE until <= since OR until <= ?", [cutoff])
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
