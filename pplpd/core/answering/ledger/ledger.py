"""The ledger, which checks and charges budgets and writes the audit, in either database."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from pplpd.core.answering.ledger import charges
from pplpd.core.answering.ledger.audit_log import Audit, Retention, add_entries
from pplpd.core.answering.ledger.budgets import Account, BudgetExceeded, Charge, Usage
from pplpd.core.answering.ledger.charges import StoredAccounts
from pplpd.core.policy import LONGEST_WINDOW, Policy
from pplpd.storage.database import Connection, Database, number_slices

# Charges that have left the window are subtracted here, not deleted, so that this needs no write.
# N such charges lower at most 2N totals, so the busiest node is among the 2N + 1 highest.
_USAGE = """
    WITH old AS (SELECT x, y, probes FROM charges WHERE peer = ?1 AND at <= ?2),
    highest AS (
        SELECT node, pairs FROM totals WHERE peer = ?1 AND node != ''
        ORDER BY pairs DESC LIMIT 2 * (SELECT count(*) FROM old) + 1),
    changes AS (
        SELECT * FROM highest UNION ALL SELECT x, -1 FROM old UNION ALL SELECT y, -1 FROM old),
    nodes AS (SELECT sum(pairs) AS pairs FROM changes GROUP BY node),
    whole AS (SELECT pairs, probes FROM totals WHERE peer = ?1 AND node = '')
    SELECT (SELECT pairs FROM whole) - (SELECT count(*) FROM old) AS pairs,
           (SELECT max(pairs) FROM nodes WHERE pairs > 0) AS pairs_per_node,
           (SELECT probes FROM whole) - (SELECT coalesce(sum(probes), 0) FROM old) AS probes,
           (SELECT total_pairs FROM accounts WHERE peer = ?1) AS total_pairs,
           (SELECT min(at) FROM charges WHERE peer = ?1 AND at > ?2) AS oldest
"""
_OLDEST_CHARGES = """
    SELECT peer, (SELECT min(at) FROM charges WHERE charges.peer = accounts.peer) FROM accounts
"""


class ChargeDenied(NamedTuple):
    """The verdict that a budget has no room for a charge."""

    limit: str  # the policy's key
    frees_in: float | None  # None if no wait can help
    node: str | None = None


class Receipt(NamedTuple):
    """The verdict that a charge and its audit entry are on disk."""

    usage: Usage  # with this charge; it may count expired ones too, unless a budget runs low
    entry: int  # its id in the audit, where its outcome starts as "answered"


class LedgerTime(NamedTuple):
    """The time by the ledger's two clocks."""

    steady: float  # for windows
    wall: float  # for the audit and `expires`


Clock = Callable[[Connection], LedgerTime]


class _ChargeRequest(NamedTuple):
    charge: Charge
    policy: Policy
    clock: Clock


class Ledger(ABC):
    """Charges queries to budgets. Every coroutine raises StorageError if the database fails."""

    def __init__(self, database: Database) -> None:
        self.audit = Audit(database)
        self._database = database
        self._retention = Retention(database)
        self._hash_keys: list[str] = []

    @abstractmethod
    async def now(self) -> LedgerTime: ...

    @abstractmethod
    def _clock(self) -> Clock:
        """Return the clock for a transaction that is queued now."""

    async def charge(self, charge: Charge, policy: Policy) -> Receipt | ChargeDenied:
        """Check every budget and charge them all, as one step that is on disk when this returns."""
        request = _ChargeRequest(charge, policy, self._clock())
        return await self._database.write_batched(self._decide_charges, request)

    async def amend(self, receipt: Receipt, outcome: str) -> None:
        """Change the outcome in the audit. That is on disk when this returns."""
        await self._database.write_batched(_amend, (outcome, receipt.entry))

    def record_refusal(self, charge: Charge, reason: str) -> None:
        """Add a refusal to the audit, without a charge and without waiting for the disk."""
        self._database.submit(self._record, (charge, f"refused: {reason}", self._clock()))

    async def usage(self, peer: str, policy: Policy) -> tuple[Usage, float | None]:
        """Return what a peer has used, and the seconds until its oldest charge expires."""
        start = (await self.now()).steady - policy.window
        [sums] = await self._database.read_records(dict[str, Any], _USAGE, peer, start)
        oldest = sums.pop("oldest")
        usage = Usage(**{key: int(used or 0) for key, used in sums.items()})
        return usage, None if oldest is None else oldest - start

    async def note_peers(self, peers: Iterable[str]) -> None:
        """Open an account for each peer, so that `knows` finds it even if it never asks."""
        known = {peer for (peer,) in await self._database.read("SELECT peer FROM accounts")}
        if new := set(peers) - known:
            await self._database.write_transaction(partial(charges.open_accounts, new))

    async def knows(self, peer: str) -> bool:
        """Return whether a peer of that name is on record. It may have been removed since."""
        query = """SELECT 1 WHERE EXISTS (SELECT 1 FROM accounts WHERE peer = ?1)
                   OR EXISTS (SELECT 1 FROM audit WHERE peer = ?1)"""
        return bool(await self._database.read(query, peer))

    async def hash_ids(self, ids: Sequence[str]) -> Counter[str]:
        """Replace ids by hashes in the charges, which still count. Return how many named each."""
        found = Counter[str]()
        async for bounds in number_slices(self._database, "id", "charges"):
            found += await self._database.write_transaction(partial(charges.hash_ids, ids, bounds))
        return found

    async def scrub(self, *, at_once: bool = False) -> str | None:
        return await self._database.scrub(at_once=at_once)

    async def watch_clock(self) -> None:
        """Record any jump of the wall clock, so that it does not age the audit's entries."""
        await self._retention.watch_clock((await self.now()).wall)

    async def tidy(self, policies: dict[str, Policy], retention: float) -> None:
        """Delete the charges and audit entries that are too old, a batch at a time."""
        now = await self.now()
        await self._retention.prune(now.wall, retention)
        await self.note_peers(policies)
        for peer, oldest in await self._database.read(_OLDEST_CHARGES):
            # A removed peer's charges stay, in case it is added again.
            window = policies[peer].window if peer in policies else LONGEST_WINDOW
            expire = partial(charges.expire, peer, now.steady - window)
            is_due = oldest is not None and oldest <= now.steady - window
            while is_due:
                is_due = await self._database.write_transaction(expire)
        await self.scrub()

    def _rate_waits(
        self, db: Connection, policies: Sequence[tuple[str, Policy]], now: Callable[[], LedgerTime]
    ) -> list[float]:
        """Return how long each request must wait under `pairs_per_second`.

        Only replicas keep that rate in the ledger. A lone daemon's guard enforces it.
        """
        return [0.0] * len(policies)

    def _decide_charges(
        self, db: Connection, requests: list[_ChargeRequest]
    ) -> Iterator[Receipt | ChargeDenied]:
        """Decide many charges in two round trips: one to read, and one to write and commit."""
        charges.lock_peers(db, (request.charge.peer for request in requests))
        accounts = StoredAccounts(db, [request.charge for request in requests], self._hash_keys)
        now = cache(partial(requests[-1].clock, db))
        waits = self._rate_waits(db, [(charge.peer, policy) for charge, policy, _ in requests], now)
        in_time = [request for request, wait in zip(requests, waits, strict=True) if not wait]
        verdicts = _charge(db, in_time, accounts, now())
        return (
            ChargeDenied("pairs_per_second", wait) if wait else next(verdicts) for wait in waits
        )

    def _record(self, db: Connection, refusals: list[tuple[Charge, str, Clock]]) -> None:
        accounts = StoredAccounts(db, [refusal[0] for refusal in refusals], self._hash_keys)
        entries = [(charge, outcome, None) for charge, outcome, _ in refusals]
        _add_to_audit(db, entries, accounts, refusals[-1][2](db).wall)


def _charge(
    db: Connection, requests: list[_ChargeRequest], accounts: StoredAccounts, now: LedgerTime
) -> Iterator[Receipt | ChargeDenied]:
    """Decide each request in turn, and write the granted ones to the charges and the audit."""
    starts = {charge.peer: now.steady - policy.window for charge, policy, _ in requests}

    def decide(used: dict[str, Account]) -> list[tuple[Charge, Policy, Usage | BudgetExceeded]]:
        return [(c, policy, used[c.peer].charge(c, policy, now.wall)) for c, policy, _ in requests]

    # Subtracting the expired charges is slow, so do it only where a budget seems to run low.
    verdicts = decide(accounts.by_peer())
    if short := {
        charge.peer: starts[charge.peer]
        for charge, policy, verdict in verdicts
        if isinstance(verdict, BudgetExceeded) or verdict.running_low(policy)
    }:
        verdicts = decide(accounts.without_expired(short))

    granted = [charge for charge, _, verdict in verdicts if isinstance(verdict, Usage)]
    rows = [(now.steady, c.peer, *accounts.hashed_ends(c), c.probes) for c in granted]
    charges.add_charges(db, rows)
    charges.add_to_lifetimes(db, Counter(charge.peer for charge in granted))

    @cache
    def denial(peer: str, exceeded: BudgetExceeded) -> ChargeDenied:
        if exceeded.amount is None:
            return ChargeDenied(exceeded.limit, None, exceeded.node)
        at = accounts.time_of_charge_that_frees(peer, exceeded, starts[peer])
        return ChargeDenied(exceeded.limit, at - starts[peer], exceeded.node)

    settled = [v if isinstance(v, Usage) else denial(charge.peer, v) for charge, _, v in verdicts]
    entries = [(charge, "answered", charge.links_at_risk) for charge in granted]
    numbers = _add_to_audit(db, entries, accounts, now.wall)
    return (Receipt(each, next(numbers)) if isinstance(each, Usage) else each for each in settled)


def _amend(db: Connection, outcomes: list[tuple[str, int]]) -> Iterable[None]:
    db.executemany("UPDATE audit SET outcome = ? WHERE id = ?", outcomes)
    return ()


def _add_to_audit(
    db: Connection,
    entries: Sequence[tuple[Charge, str, int | None]],
    accounts: StoredAccounts,
    wall: float,
) -> Iterator[int]:
    """Add an entry for each charge, with its outcome and its links at risk, or None if refused."""
    rows = [(wall, c.peer, c.kind, *accounts.blanked_ends(c), *rest) for c, *rest in entries]
    return add_entries(db, rows)
