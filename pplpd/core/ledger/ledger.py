"""The ledger, which checks and charges budgets and writes the audit, in either database."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import islice
from secrets import token_bytes
from typing import Any, NamedTuple

from pplpd.core.ledger import charges
from pplpd.core.ledger.audit_log import SUGGESTED, Audit, Retention, add_entries
from pplpd.core.ledger.budgets import Account, BudgetExceeded, Charge, Usage, peer_asked
from pplpd.core.ledger.charges import StoredAccounts
from pplpd.core.policy import LONGEST_WINDOW, Policy
from pplpd.model.text import DAY
from pplpd.storage.database import Connection, Database, Row, number_slices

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
    """The verdict that a message's first charges, and their audit entries, are on disk."""

    peer: str
    usage: Usage  # with these charges; it may count expired ones too, unless a budget runs low
    entries: list[int]  # their ids in the audit, where each outcome starts as "answered"


class LedgerTime(NamedTuple):
    """The time by the ledger's two clocks."""

    steady: float  # for windows
    wall: float  # for the audit and `expires`


Clock = Callable[[Connection], LedgerTime]
RateRequest = tuple[str, Policy, int]  # a peer, its policy, and a number of charges


class _ChargeRequest(NamedTuple):
    peer: str
    charges: Sequence[Charge]
    policy: Policy
    clock: Clock


class _Amendment(NamedTuple):
    outcomes: list[tuple[str, int]]  # each with its entry's id
    suggested: list[Charge]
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

    async def charge(
        self, charge: Charge, policy: Policy, following: Sequence[Charge] = ()
    ) -> Receipt | ChargeDenied:
        """Check every budget and charge them all, as one step that is on disk when this returns.

        The same step makes the `following` charges of that peer, up to the first that has no room.
        """
        request = _ChargeRequest(charge.peer, [charge, *following], policy, self._clock())
        return await self._database.write_batched(
            self._decide_charges, request, len(request.charges)
        )

    async def amend(
        self,
        receipt: Receipt,
        outcomes: Iterable[tuple[int, str]],
        suggested: Iterable[tuple[str, str]] = (),
    ) -> None:
        """Change outcomes in the audit, and add the suggested ids. All is on disk on return."""
        changes = [(outcome, receipt.entries[place]) for place, outcome in outcomes]
        entries = [Charge(receipt.peer, SUGGESTED, x, y, 0) for x, y in suggested]
        amendment = _Amendment(changes, entries, self._clock())
        await self._database.write_batched(self._amend, amendment, len(receipt.entries))

    async def secret(self, name: str) -> bytes:
        """Return a lasting random secret. Replicas that make it at the same time get the same."""
        query = "SELECT key FROM suggest_keys WHERE name = ?"
        while not (rows := await self._database.read(query, name)):
            await self._database.write_transaction(partial(add_secrets, [(name, token_bytes(32))]))
        return bytes(rows[0][0])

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

    async def accounts(self) -> set[str]:
        return {name for (name,) in await self._database.read("SELECT peer FROM accounts")}

    async def note_peers(self, peers: Iterable[str]) -> None:
        """Open an account for each peer, so that `knows` finds it even if it never asks."""
        if new := set(peers) - await self.accounts():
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
            longest = DAY if peer_asked(peer) else LONGEST_WINDOW
            window = policies[peer].window if peer in policies else longest
            expire = partial(charges.expire, peer, now.steady - window)
            is_due = oldest is not None and oldest <= now.steady - window
            while is_due:
                is_due = await self._database.write_transaction(expire)
        await self.scrub()

    def _within_rates(
        self, db: Connection, requests: Sequence[RateRequest], now: Callable[[], LedgerTime]
    ) -> list[tuple[int, float]]:
        """Return how many of each request's charges `pairs_per_second` allows, and then the wait.

        Only replicas keep that rate in the ledger. A lone daemon's guard enforces it.
        """
        return [(count, 0.0) for _, _, count in requests]

    def _decide_charges(
        self, db: Connection, requests: list[_ChargeRequest]
    ) -> Iterator[Receipt | ChargeDenied]:
        """Decide many charges in two round trips: one to read, and one to write and commit."""
        charges.lock_peers(db, (request.peer for request in requests))
        accounts = StoredAccounts(db, [c for r in requests for c in r.charges], self._hash_keys)
        now = cache(partial(requests[-1].clock, db))
        rates = self._within_rates(db, [(r.peer, r.policy, len(r.charges)) for r in requests], now)
        in_time = [
            request._replace(charges=request.charges[:count])
            for request, (count, _) in zip(requests, rates, strict=True)
            if count
        ]
        verdicts = _charge(db, in_time, accounts, now())
        return (
            next(verdicts) if count else ChargeDenied("pairs_per_second", wait)
            for count, wait in rates
        )

    def _amend(self, db: Connection, amendments: list[_Amendment]) -> Iterable[None]:
        if outcomes := [outcome for each in amendments for outcome in each.outcomes]:
            db.executemany("UPDATE audit SET outcome = ? WHERE id = ?", outcomes)
        if suggested := [entry for each in amendments for entry in each.suggested]:
            # Each x has a charge, by whose hash we know if it has been erased.
            charges.lock_peers(db, (entry.peer for entry in suggested))
            nodes = {entry._replace(y=None) for entry in suggested}
            accounts = StoredAccounts(db, list(nodes), self._hash_keys)
            stored = {(node.peer, node.x): accounts.blanked_ends(node)[0] for node in nodes}
            wall = amendments[-1].clock(db).wall
            rows = [
                (wall, peer, kind, stored[peer, x], y, "disclosed", None, None, None)
                for peer, kind, x, y, *_ in suggested
            ]
            add_entries(db, rows)
        return ()

    def _record(self, db: Connection, refusals: list[tuple[Charge, str, Clock]]) -> None:
        accounts = StoredAccounts(db, [refusal[0] for refusal in refusals], self._hash_keys)
        entries = [(charge, outcome, False) for charge, outcome, _ in refusals]
        _add_to_audit(db, entries, accounts, refusals[-1][2](db).wall)


def _charge(
    db: Connection, requests: list[_ChargeRequest], accounts: StoredAccounts, now: LedgerTime
) -> Iterator[Receipt | ChargeDenied]:
    """Decide each request in turn, and write the granted ones to the charges and the audit."""
    starts = {request.peer: now.steady - request.policy.window for request in requests}

    def decide(used: dict[str, Account]) -> list[tuple[list[Usage], BudgetExceeded | None]]:
        return [used[r.peer].charge_in_turn(r.charges, r.policy, now.wall) for r in requests]

    # Subtracting the expired charges is slow, so do it only where a budget seems to run low.
    verdicts = decide(accounts.by_peer())
    if short := {
        request.peer: starts[request.peer]
        for request, (usages, exceeded) in zip(requests, verdicts, strict=True)
        if exceeded or any(usage.running_low(request.policy) for usage in usages)
    }:
        verdicts = decide(accounts.without_expired(short))

    decided = list(zip(requests, verdicts, strict=True))
    granted = [c for request, (usages, _) in decided for c in request.charges[: len(usages)]]
    rows = [(now.steady, c.peer, *accounts.hashed_ends(c), c.probes) for c in granted]
    charges.add_charges(db, rows)
    charges.add_to_lifetimes(db, Counter(charge.peer for charge in granted))

    @cache
    def denial(peer: str, exceeded: BudgetExceeded) -> ChargeDenied:
        if exceeded.amount is None:
            return ChargeDenied(exceeded.limit, None, exceeded.node)
        at = accounts.time_of_charge_that_frees(peer, exceeded, starts[peer])
        return ChargeDenied(exceeded.limit, at - starts[peer], exceeded.node)

    settled = [
        (peer, len(usages), denial(peer, exceeded) if exceeded and not usages else usages[-1])
        for (peer, *_), (usages, exceeded) in decided
    ]
    entries = [(charge, "answered", True) for charge in granted]
    numbers = _add_to_audit(db, entries, accounts, now.wall)
    return (
        Receipt(peer, verdict, list(islice(numbers, count)))
        if isinstance(verdict, Usage)
        else verdict
        for peer, count, verdict in settled
    )


def add_secrets(rows: Sequence[Row], db: Connection) -> None:
    """Insert rows of a name and a secret. A name keeps its first secret."""
    db.insert("suggest_keys", rows, "ON CONFLICT (name) DO NOTHING")


def _add_to_audit(
    db: Connection,
    entries: Sequence[tuple[Charge, str, bool]],
    accounts: StoredAccounts,
    wall: float,
) -> Iterator[int]:
    """Add an entry for each charge, with its outcome, and with its risk if it was granted."""
    rows: list[Row] = []
    for c, outcome, is_granted in entries:
        if sent := c.sent:
            rows.append((wall, sent.peer, c.kind, sent.x, sent.y, "sent", None, None, sent.user))
        else:
            risk = (c.links_at_risk, c.bits) if is_granted else (None, None)
            rows.append((wall, c.peer, c.kind, *accounts.blanked_ends(c), outcome, *risk, None))
    return add_entries(db, rows)
