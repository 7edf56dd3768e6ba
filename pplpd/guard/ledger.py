"""The ledger and the audit, in whichever database holds them."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

from pplpd.config.policy import LONGEST_WINDOW, Policy
from pplpd.database.base import Connection, Database
from pplpd.guard import entries
from pplpd.guard.budgets import Charge, Excess, Usage

__all__ = ["AuditEntry", "Charge", "Clock", "Ledger", "Moment", "Receipt", "Shortfall", "Usage"]

_AUDIT_BATCH = 5000

# Charges that have aged out are subtracted here, not deleted, so that this needs no write. They
# touch two nodes each, so the busiest node is among that many of the highest totals, and one more.
_USAGE = """
    WITH old AS (SELECT x, y, probes FROM charges WHERE peer = ?1 AND at <= ?2),
    highest AS (
        SELECT node, pairs FROM totals WHERE peer = ?1 AND node != ''
        ORDER BY pairs DESC LIMIT 2 * (SELECT count(*) FROM old) + 1),
    changes AS (
        SELECT * FROM highest UNION ALL SELECT x, -1 FROM old UNION ALL SELECT y, -1 FROM old),
    nodes AS (SELECT sum(pairs) AS pairs FROM changes GROUP BY node),
    whole AS (SELECT pairs, probes FROM totals WHERE peer = ?1 AND node = '')
    SELECT (SELECT pairs FROM whole) - (SELECT count(*) FROM old),
           (SELECT max(pairs) FROM nodes WHERE pairs > 0),
           (SELECT probes FROM whole) - (SELECT coalesce(sum(probes), 0) FROM old),
           (SELECT total_pairs FROM accounts WHERE peer = ?1),
           (SELECT min(at) FROM charges WHERE peer = ?1 AND at > ?2)
"""


class Shortfall(NamedTuple):
    limit: str  # the policy's key
    frees_in: float | None  # None: no wait can help
    node: str | None = None


class Receipt(NamedTuple):
    usage: Usage  # this charge included
    entry: int  # in the audit, where its outcome starts as "answered"


class AuditEntry(NamedTuple):
    id: int
    time: float
    peer: str
    kind: str
    x: str | None
    y: str | None
    outcome: str


class Moment(NamedTuple):
    steady: float  # for windows
    wall: float  # for the audit and `expires`


Clock = Callable[[Connection], Moment]


class _Request(NamedTuple):
    charge: Charge
    policy: Policy
    clock: Clock


class Ledger(ABC):
    """Every coroutine here raises StorageError if the store fails."""

    is_shared = False  # with other replicas, whose charges this one does not see coming

    def __init__(self, database: Database) -> None:
        self._database = database

    @abstractmethod
    async def now(self) -> Moment: ...

    @abstractmethod
    def _clock(self) -> Clock:
        """How a transaction that is queued now will tell the time."""

    async def charge(self, charge: Charge, policy: Policy) -> Receipt | Shortfall:
        """Check every budget and charge them all, as one step that is on disk when this returns."""
        while True:
            request = _Request(charge, policy, self._clock())
            if verdict := await self._database.run_batched(self._settle, request):
                return verdict

    def amend(self, receipt: Receipt, outcome: str) -> None:
        """Change the outcome in the audit, without waiting."""
        self._database.submit(_amend, (outcome, receipt.entry))

    def record_refusal(self, charge: Charge, reason: str) -> None:
        """Add to the audit, without a charge and without waiting."""
        self._database.submit(_record, (charge, f"refused: {reason}", self._clock()))

    async def usage(self, peer: str, policy: Policy) -> tuple[Usage, float | None]:
        """With the seconds until the oldest charge leaves the window."""
        start = (await self.now()).steady - policy.window
        [(*used, oldest)] = await self._database.read(_USAGE, peer, start)
        return Usage(*(int(each or 0) for each in used)), None if oldest is None else oldest - start

    async def audit(self, peer: str | None, after: int, limit: int) -> list[AuditEntry]:
        query = """SELECT id, time, peer, kind, nullif(x, ''), y, outcome FROM audit
                   WHERE id > ? AND peer = coalesce(?, peer) ORDER BY id LIMIT ?"""
        return [AuditEntry(*row) for row in await self._database.read(query, after, peer, limit)]

    async def tidy(self, policies: dict[str, Policy], retention: float) -> None:
        """Drop the charges and audit entries that are too old, in batches that let charges by."""
        now = await self.now()
        for (peer,) in await self._database.read("SELECT peer FROM accounts"):
            # A removed peer's charges stay, in case it is added again.
            window = policies[peer].window if peer in policies else LONGEST_WINDOW
            while await self._database.run(partial(_expire, peer, now.steady - window)):
                pass
        old = f"SELECT id FROM audit WHERE time <= ? ORDER BY time LIMIT {_AUDIT_BATCH}"
        cutoff = now.wall - retention
        while await self._database.write(f"DELETE FROM audit WHERE id IN ({old})", cutoff):
            pass
        await self._database.scrub()

    def _pace(
        self, db: Connection, policies: Sequence[tuple[str, Policy]], now: float
    ) -> list[float]:
        """How long each request must wait for its peer's rate. A lone guard has seen to that."""
        return [0.0] * len(policies)

    def _settle(self, db: Connection, requests: list[_Request]) -> list[Receipt | Shortfall | None]:
        """Decide many charges in a fixed number of statements. None means: ask again."""
        entries.lock_peers(db, (request.charge.peer for request in requests))
        moment = requests[-1].clock(db)
        policies = [(charge.peer, policy) for charge, policy, _ in requests]
        starts = {peer: moment.steady - policy.window for peer, policy in policies}
        if entries.expire(db, starts):
            return [None] * len(requests)
        waits = self._pace(db, policies, moment.steady)
        in_time = [request for request, wait in zip(requests, waits, strict=True) if not wait]
        verdicts = iter(_charge(db, in_time, moment, starts) if in_time else ())
        return [Shortfall("pairs_per_second", wait) if wait else next(verdicts) for wait in waits]


def _charge(
    db: Connection, requests: list[_Request], moment: Moment, starts: dict[str, float]
) -> list[Receipt | Shortfall]:
    charges, (now, wall) = [request.charge for request in requests], moment
    accounts = entries.read_accounts(db, charges)
    verdicts = [accounts[c.peer].charge(c, policy, wall) for c, policy, _ in requests]
    granted = [c for c, verdict in zip(charges, verdicts, strict=True) if type(verdict) is Usage]
    entries.add_charges(db, [(now, c.peer, c.x or "", c.y, c.probes) for c in granted])
    entries.add_to_lifetimes(db, Counter(charge.peer for charge in granted))
    numbers = iter(entries.add_to_audit(db, [(charge, "answered") for charge in granted], wall))

    @cache
    def shortfall(peer: str, excess: Excess) -> Shortfall:
        if excess.amount is None:
            return Shortfall(excess.limit, None, excess.node)
        frees_in = entries.time_of_charge_that_frees(db, peer, excess) - starts[peer]
        return Shortfall(excess.limit, frees_in, excess.node)

    return [
        Receipt(verdict, next(numbers))
        if isinstance(verdict, Usage)
        else shortfall(c.peer, verdict)
        for c, verdict in zip(charges, verdicts, strict=True)
    ]


def _expire(peer: str, window_start: float, db: Connection) -> bool:
    entries.lock_peers(db, [peer])
    return entries.expire(db, {peer: window_start})


def _amend(db: Connection, outcomes: list[tuple[str, int]]) -> None:
    db.executemany("UPDATE audit SET outcome = ? WHERE id = ?", outcomes)


def _record(db: Connection, refusals: list[tuple[Charge, str, Clock]]) -> None:
    entries.add_to_audit(db, [refusal[:2] for refusal in refusals], refusals[-1][2](db).wall)
