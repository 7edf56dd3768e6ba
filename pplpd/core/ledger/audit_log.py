"""The audit: reading it, erasing ids in it, and deleting old rows.

The audit has a row for each charged query. It also has the guard's refusals, up to a limit, except
those for the rate. And it has a row of the kind `suggested` for each id that we suggested for a
node in mode `suggest`. Those rows are no queries. A row with a `user` is a query of our own.

An id that is absent or erased is stored as '' or NULL, and read as None. Only a query that was
charged has `links_at_risk` and `bits`. Long work goes a slice of rows at a time, so that it delays
no charge and meets no timeout.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import structlog
import trio

from pplpd.core.policy import NODES_NAMED, suggests
from pplpd.model.errors import ungrouped
from pplpd.model.text import DAY
from pplpd.storage.database import Connection, Database, Row, naming, number_slices

log = structlog.get_logger()
COLUMNS = 'time, peer, kind, x, y, outcome, links_at_risk, bits, "user"'
SUGGESTED = "suggested"
_SEPARATOR = "\x1f"
_ROWS_AT_A_TIME = 250
_SMALLEST_JUMP = 60  # far more than it can take to read a server's clock
# A longer stop counts as a jump. It cannot be told from a wrong clock, and deleting is final.
_LONGEST_STOP = DAY
_MARK_EVERY = 3600
_BATCH = 5000
# This finds when a daemon last ran. An audit entry may carry the date of a wrong clock, so it is
# used only if `clock_jumps` has no empty span, as in a ledger of version 0.3.
_LAST_RAN = """
    SELECT max(moment) FROM (
        SELECT until AS moment FROM clock_jumps
        UNION ALL SELECT time FROM audit WHERE id = (SELECT max(id) FROM audit)
        AND NOT EXISTS (SELECT 1 FROM clock_jumps WHERE since >= until)) AS signs
"""


class AuditRow(NamedTuple):
    """One query in the audit."""

    id: int
    time: float
    peer: str
    kind: str
    x: str | None
    y: str | None
    outcome: str
    user: str | None


class Selection(NamedTuple):
    """A filter on the audit's rows. A field that is None or empty selects all."""

    peer: str | None = None
    since: float | None = None
    until: float | None = None  # the first moment that is left out
    nodes: Sequence[str] = ()  # spellings of one id
    sent: bool = False  # selects our own queries, in place of those of the peers

    def condition(self) -> tuple[str, list[object]]:
        given = {"peer = ?": self.peer, "time >= ?": self.since, "time < ?": self.until}
        tests: dict[str, Sequence[object]] = {t: [v] for t, v in given.items() if v is not None}
        if self.nodes:
            tests[naming(self.nodes)] = [*self.nodes] * 2
        tests['"user" IS NOT NULL' if self.sent else '"user" IS NULL'] = []
        return " AND ".join(tests), [v for values in tests.values() for v in values]


class _Group(NamedTuple):
    """The rows with one peer, kind and outcome. Their ids are joined, which is quick to fetch."""

    peer: str
    kind: str
    outcome: str
    rows: int
    charged: int
    links_at_risk: int
    with_bits: int
    bits: int
    first: float
    last: float
    xs: str  # each id follows a separator
    ys: str


@dataclass
class Tally:
    """The sums of one peer's rows in the audit."""

    outcomes: Counter[tuple[str, str]] = field(default_factory=Counter)  # by kind and outcome
    charged: int = 0
    links_at_risk: int = 0  # without the rows of mode `suggest`
    # These are the nodes of the rows that we gave in mode `suggest`.
    row_nodes: Counter[str] = field(default_factory=Counter)
    suggested: int = 0  # the entries of those rows
    # An older release saved answers without their risk. This counts them by kind.
    unrated: Counter[str] = field(default_factory=Counter)
    bits: int = 0
    without_bits: Counter[str] = field(default_factory=Counter)  # likewise, by kind
    erased: int = 0  # how often a query named a node that has been erased
    nodes: Counter[str] = field(default_factory=Counter)
    links: set[tuple[str, str]] = field(default_factory=set)  # disclosed; '' is an erased end
    first: float = math.inf
    last: float = -math.inf

    def add(self, group: _Group) -> None:
        if group.kind == SUGGESTED:
            self.suggested += group.rows
            return
        xs, ys = (ids[1:].split(_SEPARATOR, group.rows - 1) for ids in (group.xs, group.ys))
        self.outcomes[group.kind, group.outcome] += group.rows
        # Each update holds the GIL, so short ones let the event loop run.
        for start in range(0, group.rows, _ROWS_AT_A_TIME):
            some = slice(start, start + _ROWS_AT_A_TIME)
            self.nodes.update(xs[some] + ys[some])
            if suggests(group.kind) and group.outcome == "answered":
                self.row_nodes.update(xs[some])
        unnamed = group.rows * (2 - NODES_NAMED.get(group.kind, 0))
        self.erased += self.nodes.pop("", 0) - unnamed
        unrated = 0 if group.outcome.startswith("refused") else group.rows - group.charged
        self.unrated[group.kind] += unrated
        self.charged += group.charged + unrated
        self.links_at_risk += group.links_at_risk
        self.bits += group.bits
        self.without_bits[group.kind] += group.charged + unrated - group.with_bits
        if group.outcome == "linked":
            self.links.update((x, y) if x < y else (y, x) for x, y in zip(xs, ys, strict=True))
        self.first, self.last = min(self.first, group.first), max(self.last, group.last)


def add_entries(db: Connection, rows: Sequence[Row]) -> Iterator[int]:
    """Insert rows of `COLUMNS`, and return their ids."""
    if rows:
        db.lock(["audit"], shared=True)
    return db.insert_numbered(f"audit ({COLUMNS})", rows)


def _last_settled_id(db: Connection) -> int:
    """Return the highest id, once every replica that has drawn a lower one has committed."""
    [(last,)] = db.execute("SELECT coalesce(max(id), 0) FROM audit").fetchall()
    db.lock(["audit"])
    return int(last)


class Audit:
    """Reads and erases the audit. Every coroutine raises StorageError if the database fails."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def page(self, selection: Selection, after: int, limit: int) -> list[AuditRow]:
        """Read the rows after the id `after`. No entry can later appear among them."""
        last = await self._database.read_transaction(_last_settled_id)
        condition, values = selection.condition()
        query = f"""SELECT id, time, peer, kind, nullif(x, '') AS x, nullif(y, '') AS y, outcome,
                           "user"
                    FROM audit WHERE id > ? AND id <= ? AND {condition} ORDER BY id LIMIT ?"""
        return await self._database.read_records(AuditRow, query, after, last, *values, limit)

    async def tallies(self, selection: Selection) -> dict[str, Tally]:
        """Sum up the selected rows, by peer."""
        tallies, (condition, values) = defaultdict[str, Tally](Tally), selection.condition()
        join, y = self._database.string_aggregate, "coalesce(y, '')"
        # A row whose ids hold the separator is a group by itself.
        query = f"""SELECT peer, kind, outcome, count(*), count(links_at_risk),
                           CAST(coalesce(sum(links_at_risk), 0) AS bigint), count(bits),
                           CAST(coalesce(sum(bits), 0) AS bigint), min(time), max(time),
                           {join}('{_SEPARATOR}' || x, ''), {join}('{_SEPARATOR}' || {y}, '')
                    FROM audit WHERE id >= ? AND id < ? AND {condition}
                    GROUP BY 1, 2, 3, CASE WHEN x || {y} LIKE '%{_SEPARATOR}%' THEN id END"""
        fetched, to_add = trio.open_memory_channel[list[Row]](1)

        async def fetch() -> None:
            with fetched:
                async for bounds in number_slices(self._database, "id", "audit"):
                    await fetched.send(await self._database.read(query, *bounds, *values))

        def add(rows: list[Row]) -> None:
            for group in map(_Group._make, rows):
                tallies[group.peer].add(group)

        with ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(fetch)  # It fetches the next slice while this one is added up.
                async for rows in to_add:
                    await trio.to_thread.run_sync(add, rows)
        return dict(tallies)

    async def erase(self, ids: Sequence[str]) -> Counter[str]:
        """Blank these ids, but keep their rows. Return how many rows named each id."""

        def blank(bounds: tuple[int, int], db: Connection) -> list[Row]:
            query = f"SELECT x, y, id FROM audit WHERE id >= ? AND id < ? AND {naming(ids)}"
            rows = db.execute(query, [*bounds, *ids, *ids]).fetchall()
            blanked = [("" if x in erased else x, "" if y in erased else y, n) for x, y, n in rows]
            db.executemany("UPDATE audit SET x = ?, y = ? WHERE id = ?", blanked)
            return rows

        erased, found = set(ids), Counter[str]()
        async for bounds in number_slices(self._database, "id", "audit"):
            rows = await self._database.write_transaction(partial(blank, bounds))
            found.update(name for row in rows for name in row[:2] if name in erased)
        return found


def steady_time() -> float:
    """Return trio's time, plus the time for which the machine has been suspended."""
    suspended = time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()
    return trio.current_time() + max(0, round(suspended))


class Retention:
    """Deletes old audit entries, by an age that a jump of the clock does not raise.

    An entry's time is evidence, and never changes. So the table `clock_jumps` holds the spans that
    the wall clock has skipped, and they do not count towards an age. It also holds one empty span,
    which marks when a daemon last ran, so that the next start can tell how far the clock has moved
    since.

    The argument `wall` is the time by the ledger's wall clock. Every coroutine raises StorageError
    if the database fails.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        # An offset is the wall clock's time less `steady_time`.
        self._first_offset = self._last_offset = math.nan

    async def watch_clock(self, wall: float) -> None:
        """Record any forward jump of the wall clock since the last call.

        Correcting a clock that was set back is not a jump. The first call treats a stop of over a
        day as one.
        """
        offset = wall - steady_time()
        if math.isnan(self._first_offset):
            [(last_ran,)] = await self._database.read(_LAST_RAN)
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
        """Delete the entries older than `retention`, in batches so that charges are not delayed."""

        def find_cutoff(db: Connection) -> float:
            # If the clock has been set back since a jump, shorten the jump to end now.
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
    """Return the time `seconds` before `moment`, not counting the spans in `jumps`.

    The jumps may overlap, since each replica records the one that it saw.
    """
    for since, until in sorted(jumps, key=lambda jump: -jump[1]):
        if (lived := max(0, moment - until)) >= seconds:
            break
        moment, seconds = min(moment, since), seconds - lived
    return moment - seconds
