"""The ledger and the audit, in whichever database holds them.

The table `charges` holds the window. `totals` holds its sums, so that a check costs the same
however full the window is; its row for the node '' covers the peer as a whole. `accounts` holds
what outlasts the window. A charge that names no node is stored with '' for its x.

The charges of an erased id are stored under its keyed hash. While one of them counts, new queries
about that id are charged to the hash too, and go into the audit without it.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple

from pplpd.config.peers import LONGEST_WINDOW, Policy
from pplpd.database.base import Connection, Database, Row, marks, naming, number_slices
from pplpd.ledger.audit import Audit
from pplpd.ledger.budgets import Account, BudgetExceeded, Charge, Usage, is_id_check
from pplpd.ledger.hashed_ids import hashed, key_for_erasing, read_keys

_AUDIT_BATCH = 5000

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

_EXPIRY_BATCH = 1000


class ChargeDenied(NamedTuple):
    """A budget has no room for a charge."""

    limit: str  # the policy's key
    frees_in: float | None  # None: no wait can help
    node: str | None = None


class Receipt(NamedTuple):
    """A charge is on disk."""

    usage: Usage  # this charge included
    entry: int  # in the audit, where its outcome starts as "answered"


class LedgerTime(NamedTuple):
    """The time by the ledger's two clocks."""

    steady: float  # for windows
    wall: float  # for the audit and `expires`


Clock = Callable[[Connection], LedgerTime]
# By peer and id, the keyed hashes under which an erased id has charges.
Hashes = dict[tuple[str, str | None], list[str]]


class _ChargeRequest(NamedTuple):
    charge: Charge
    policy: Policy
    clock: Clock


class Ledger(ABC):
    """Charges queries to budgets. Every coroutine here raises StorageError if the store fails."""

    is_shared = False  # with other replicas, whose charges this one does not see coming

    def __init__(self, database: Database) -> None:
        self.audit = Audit(database)
        self._database = database

    @abstractmethod
    async def now(self) -> LedgerTime: ...

    @abstractmethod
    def _clock(self) -> Clock:
        """How a transaction that is queued now will tell the time."""

    async def charge(self, charge: Charge, policy: Policy) -> Receipt | ChargeDenied:
        """Check every budget and charge them all, as one step that is on disk when this returns."""
        while True:
            request = _ChargeRequest(charge, policy, self._clock())
            if verdict := await self._database.write_batched(self._settle, request):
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
        [sums] = await self._database.read_records(dict[str, Any], _USAGE, peer, start)
        oldest = sums.pop("oldest")
        usage = Usage(**{key: int(used or 0) for key, used in sums.items()})
        return usage, None if oldest is None else oldest - start

    async def note_peers(self, peers: Iterable[str]) -> None:
        """So that even one that never asks is on record, once it has been removed."""
        known = {peer for (peer,) in await self._database.read("SELECT peer FROM accounts")}
        if new := set(peers) - known:
            await self._database.write_transaction(partial(open_accounts, new))

    async def knows(self, peer: str) -> bool:
        """Whether a peer of that name, which may have been removed since, is on record."""
        query = """SELECT 1 WHERE EXISTS (SELECT 1 FROM accounts WHERE peer = ?1)
                   OR EXISTS (SELECT 1 FROM audit WHERE peer = ?1)"""
        return bool(await self._database.read(query, peer))

    async def hash_ids(self, ids: Sequence[str]) -> Counter[str]:
        """Hide them in the charges, which go on counting. Returns how many named each."""
        found = Counter[str]()
        async for bounds in number_slices(self._database, "id", "charges"):
            found += await self._database.write_transaction(partial(_hash_ids, ids, bounds))
        return found

    async def scrub(self, *, at_once: bool = False) -> str | None:
        return await self._database.scrub(at_once=at_once)

    async def tidy(self, policies: dict[str, Policy], retention: float) -> None:
        """Drop the charges and audit entries that are too old, in batches that let charges by."""
        now = await self.now()
        await self.note_peers(policies)
        for (peer,) in await self._database.read("SELECT peer FROM accounts"):
            # A removed peer's charges stay, in case it is added again.
            window = policies[peer].window if peer in policies else LONGEST_WINDOW
            while await self._database.write_transaction(
                partial(_expire, peer, now.steady - window)
            ):
                pass
        old = f"SELECT id FROM audit WHERE time <= ? ORDER BY time LIMIT {_AUDIT_BATCH}"
        cutoff = now.wall - retention
        while await self._database.write(f"DELETE FROM audit WHERE id IN ({old})", cutoff):
            pass
        await self.scrub()

    def _pace(
        self, db: Connection, policies: Sequence[tuple[str, Policy]], now: float
    ) -> list[float]:
        """Each request's wait for its peer's rate. Without replicas, the guard enforces that."""
        return [0.0] * len(policies)

    def _settle(
        self, db: Connection, requests: list[_ChargeRequest]
    ) -> list[Receipt | ChargeDenied | None]:
        """Decide many charges in a fixed number of statements. None means: ask again."""
        lock_peers(db, (request.charge.peer for request in requests))
        moment = requests[-1].clock(db)
        policies = [(charge.peer, policy) for charge, policy, _ in requests]
        starts = {peer: moment.steady - policy.window for peer, policy in policies}
        if _expire_batch(db, starts):
            return [None] * len(requests)
        waits = self._pace(db, policies, moment.steady)
        in_time = [request for request, wait in zip(requests, waits, strict=True) if not wait]
        verdicts = iter(_charge(db, in_time, moment, starts) if in_time else ())
        return [
            ChargeDenied("pairs_per_second", wait) if wait else next(verdicts) for wait in waits
        ]


def _charge(
    db: Connection, requests: list[_ChargeRequest], moment: LedgerTime, starts: dict[str, float]
) -> list[Receipt | ChargeDenied]:
    charges, now, wall = [request.charge for request in requests], moment.steady, moment.wall
    accounts, hashes = _read_accounts(db, charges)
    verdicts = [accounts[c.peer].charge(c, policy, wall) for c, policy, _ in requests]
    granted = [c for c, verdict in zip(charges, verdicts, strict=True) if type(verdict) is Usage]
    add_charges(db, [(now, c.peer, *_hashed_ends(c, hashes), c.probes) for c in granted])
    add_to_lifetimes(db, Counter(charge.peer for charge in granted))
    numbers = iter(
        _add_to_audit(db, [(c, "answered", c.links_at_risk) for c in granted], hashes, wall)
    )

    @cache
    def denial(peer: str, exceeded: BudgetExceeded) -> ChargeDenied:
        if exceeded.amount is None:
            return ChargeDenied(exceeded.limit, None, exceeded.node)
        names = [exceeded.node, *hashes.get((peer, exceeded.node), ())] if exceeded.node else []
        frees_in = _time_of_charge_that_frees(db, peer, exceeded, names) - starts[peer]
        return ChargeDenied(exceeded.limit, frees_in, exceeded.node)

    return [
        Receipt(verdict, next(numbers)) if isinstance(verdict, Usage) else denial(c.peer, verdict)
        for c, verdict in zip(charges, verdicts, strict=True)
    ]


def _expire(peer: str, window_start: float, db: Connection) -> bool:
    lock_peers(db, [peer])
    return _expire_batch(db, {peer: window_start})


def _amend(db: Connection, outcomes: list[tuple[str, int]]) -> None:
    db.executemany("UPDATE audit SET outcome = ? WHERE id = ?", outcomes)


def _record(db: Connection, refusals: list[tuple[Charge, str, Clock]]) -> None:
    _, hashes = _read_accounts(db, [refusal[0] for refusal in refusals])
    entries = [(charge, outcome, None) for charge, outcome, _ in refusals]
    _add_to_audit(db, entries, hashes, refusals[-1][2](db).wall)


def _hashed_ends(charge: Charge, hashes: Hashes) -> tuple[str, str | None]:
    x, y = (next(iter(hashes.get((charge.peer, n), ())), n) for n in (charge.x, charge.y))
    return x or "", y


def _blanked_ends(charge: Charge, hashes: Hashes) -> tuple[str, str | None]:
    x, y = ("" if (charge.peer, name) in hashes else name for name in (charge.x, charge.y))
    return x or "", y


def _hash_ids(ids: Sequence[str], bounds: tuple[int, int], db: Connection) -> Counter[str]:
    query = f"""SELECT id, peer, x, y, probes FROM charges WHERE id >= ? AND id < ?
                AND {naming(ids)}"""
    locked: set[str] = set()
    while True:  # until the rows were read under their peers' locks
        old = {
            number: rest for number, *rest in db.execute(query, [*bounds, *ids, *ids]).fetchall()
        }
        if not (unlocked := {peer for peer, *_ in old.values()} - locked):
            break
        lock_peers(db, unlocked)
        locked |= unlocked
    if not old:
        return Counter()
    key = key_for_erasing(db)
    names = {name: hashed(key, name) for name in ids}
    new = {
        n: (peer, names.get(x, x), names.get(y, y), probes)
        for n, (peer, x, y, probes) in old.items()
    }
    changes = [(x, y, number) for number, (_, x, y, _) in new.items()]
    db.executemany("UPDATE charges SET x = ?, y = ? WHERE id = ?", changes)
    _add_to_totals(db, old.values(), sign=-1)
    _add_to_totals(db, new.values(), sign=1)
    _drop_empty_totals(db, locked, ids)
    return Counter(name for _, x, y, _ in old.values() for name in (x, y) if name in names)


def lock_peers(db: Connection, peers: Iterable[str]) -> None:
    db.lock(f"peer {peer}" for peer in peers)


def _expire_batch(db: Connection, window_starts: Mapping[str, float]) -> bool:
    """Drop a batch of the charges that have left their windows. Returns whether more may be due."""
    aged = " OR ".join(["peer = ? AND at <= ?"] * len(window_starts))
    rows = db.execute(
        f"SELECT id, peer, x, y, probes FROM charges WHERE {aged} LIMIT {_EXPIRY_BATCH}",
        list(chain(*window_starts.items())),
    ).fetchall()
    if rows:
        db.execute(f"DELETE FROM charges WHERE id IN ({marks(rows)})", [row[0] for row in rows])
        _add_to_totals(db, (row[1:] for row in rows), sign=-1)
        _drop_empty_totals(db, window_starts, {"", *(node for row in rows for node in row[2:4])})
    return len(rows) == _EXPIRY_BATCH


def _drop_empty_totals(db: Connection, peers: Collection[str], nodes: Collection[str]) -> None:
    db.execute(
        f"""DELETE FROM totals
            WHERE peer IN ({marks(peers)}) AND node IN ({marks(nodes)}) AND pairs = 0""",
        [*peers, *nodes],
    )


def _read_accounts(
    db: Connection, charges: Collection[Charge]
) -> tuple[dict[str, Account], Hashes]:
    """In one statement, unless an id has ever been erased."""
    accounts = {charge.peer: Account() for charge in charges}
    named = {(c.peer, node or "") for c in charges for node in (c.x, c.y)}
    has_keys = False
    for peer, node, pairs, probes, checks in db.execute(
        f"""{_totals_of(named)}
            UNION ALL SELECT peer, node, pairs, probes, checks FROM totals
                WHERE peer IN ({marks(accounts)}) AND node = ''
            UNION ALL SELECT peer, NULL, total_pairs, 0, 0 FROM accounts
                WHERE peer IN ({marks(accounts)})
            UNION ALL SELECT NULL, NULL, 0, 0, 0 FROM hash_keys""",
        [*chain(*named), *accounts, *accounts],
    ).fetchall():
        if peer is None:  # a row of `hash_keys`
            has_keys = True
        elif node is None:
            accounts[peer].total_pairs = pairs
        elif node:
            accounts[peer].nodes[node] = pairs or 0
        else:
            account = accounts[peer]
            account.pairs, account.probes, account.checks = pairs, probes, checks
    return accounts, _add_hashed_totals(db, named, accounts) if has_keys else {}


def _add_hashed_totals(
    db: Connection, named: Collection[tuple[str, str]], accounts: dict[str, Account]
) -> Hashes:
    hashes: Hashes = {}
    for key in read_keys(db):
        ids = {(peer, hashed(key, name)): name for peer, name in named}
        for peer, node, pairs, *_ in db.execute(_totals_of(ids), list(chain(*ids))).fetchall():
            if pairs:
                accounts[peer].nodes[ids[peer, node]] += pairs
                hashes.setdefault((peer, ids[peer, node]), []).append(node)
    return hashes


def _totals_of(named: Collection[tuple[str, str]]) -> str:
    """With a subquery for each node, no planner can choose to scan all of a peer's totals."""
    return f"""SELECT column1, column2,
                      (SELECT pairs FROM totals WHERE peer = column1 AND node = column2), 0, 0
               FROM (VALUES {",".join(["(?,?)"] * len(named))}) AS named WHERE column2 != ''"""


def add_charges(db: Connection, rows: Sequence[Row]) -> None:
    """Rows of time, peer, x, y and probes."""
    db.insert("charges (at, peer, x, y, probes)", rows)
    _add_to_totals(db, (row[1:] for row in rows), sign=1)


def open_accounts(peers: Collection[str], db: Connection) -> None:
    db.insert("accounts", [(peer, 0) for peer in sorted(peers)], "ON CONFLICT (peer) DO NOTHING")


def add_to_lifetimes(db: Connection, pairs: Mapping[str, int]) -> None:
    db.insert(
        "accounts (peer, total_pairs)",
        list(pairs.items()),
        "ON CONFLICT (peer) DO UPDATE"
        " SET total_pairs = accounts.total_pairs + excluded.total_pairs",
    )


def _add_to_audit(
    db: Connection, entries: Sequence[tuple[Charge, str, int | None]], hashes: Hashes, wall: float
) -> list[int]:
    """Each with its outcome and, if it was charged, its links at risk."""
    rows = [(wall, c.peer, c.kind, *_blanked_ends(c, hashes), *rest) for c, *rest in entries]
    return db.insert_numbered("audit (time, peer, kind, x, y, outcome, links_at_risk)", rows)


def _time_of_charge_that_frees(
    db: Connection, peer: str, exceeded: BudgetExceeded, names: Sequence[str]
) -> float:
    """Room for the refused charge comes when this one leaves the window. `names` are its node's."""
    weights = {"probes": "probes", "overlap": "CASE WHEN x = '' AND probes > 0 THEN 1 ELSE 0 END"}
    weight = weights.get(exceeded.limit, "1")
    of_node = f"AND {naming(names)}" if names else ""
    [(at,)] = db.execute(
        f"""SELECT at FROM (
                SELECT at, sum({weight}) OVER (ORDER BY at ROWS UNBOUNDED PRECEDING) AS freed
                FROM charges WHERE peer = ? {of_node}
            ) AS in_turn WHERE freed >= ? LIMIT 1""",
        (peer, *names, *names, exceeded.amount),
    ).fetchall()
    return float(at)


def _add_to_totals(db: Connection, charges: Iterable[Row], sign: int) -> None:
    sums = defaultdict[tuple[str, str], list[int]](lambda: [0, 0, 0])
    for peer, x, y, probes in charges:
        for node in {"", x, y or ""}:
            total = sums[peer, node]
            total[0] += sign
            total[1] += sign * probes
            total[2] += sign * is_id_check(x, probes)
    db.insert(
        "totals (peer, node, pairs, probes, checks)",
        [(*key, *total) for key, total in sums.items()],
        """ON CONFLICT (peer, node) DO UPDATE SET pairs = totals.pairs + excluded.pairs,
               probes = totals.probes + excluded.probes,
               checks = totals.checks + excluded.checks""",
    )
