"""The SQL that reads and writes the charges, and keeps their tables consistent.

- `charges` has a row for each charge in the window, and for older ones until they are deleted. A
  charge that names no node is stored with '' for its x.
- `totals` holds the sums of those rows, so that a check costs the same however full the window is.
  Its row for the node '' covers the peer as a whole.
- `accounts` holds each peer's `total_pairs`, which outlasts the window.
- `hash_keys` holds the keys under which erased ids are hashed.

The charges of an erased id still count, so they are stored under its keyed hash. While one of them
is stored, new queries about that id are charged to the hash too, and go into the audit without the
id. The key is in the ledger, because every replica needs it. So a hash shows nothing by itself, but
whoever has the whole ledger can test a guess.
"""

import hmac
import secrets
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain

from pplpd.core.ledger.budgets import Account, BudgetExceeded, Charge, is_id_check
from pplpd.core.policy import IDS_PER_REQUEST
from pplpd.storage.database import Connection, Cursor, Row, marks, naming

_EXPIRY_BATCH = 1000
_CHECKS = f"CASE WHEN x = '' AND probes > {IDS_PER_REQUEST} THEN 1 ELSE 0 END"


def lock_peers(db: Connection, peers: Iterable[str]) -> None:
    """Keep other replicas from changing these peers' charges until the transaction ends."""
    db.lock(f"peer {peer}" for peer in peers)


def add_charges(db: Connection, rows: Sequence[Row]) -> None:
    """Insert rows of time, peer, x, y and probes, and add them to the totals."""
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


def expire(peer: str, window_start: float, db: Connection) -> bool:
    """Delete a batch of the charges that have left the window. Return whether more may be due."""
    lock_peers(db, [peer])
    rows = db.execute(
        f"SELECT id, peer, x, y, probes FROM charges WHERE peer = ? AND at <= ? "
        f"LIMIT {_EXPIRY_BATCH}",
        (peer, window_start),
    ).fetchall()
    if rows:
        db.execute(f"DELETE FROM charges WHERE id IN ({marks(rows)})", [row[0] for row in rows])
        _add_to_totals(db, (row[1:] for row in rows), sign=-1)
        _drop_empty_totals(db, [peer], {"", *(node for row in rows for node in row[2:4])})
    return len(rows) == _EXPIRY_BATCH


def hash_ids(ids: Sequence[str], bounds: tuple[int, int], db: Connection) -> Counter[str]:
    """Replace `ids` by their hashes in the charges within `bounds`. Count how many named each."""
    query = f"""SELECT id, peer, x, y, probes FROM charges WHERE id >= ? AND id < ?
                AND {naming(ids)}"""
    locked: set[str] = set()
    while True:  # Read again until every row was read under its peer's lock.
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


def _drop_empty_totals(db: Connection, peers: Collection[str], nodes: Collection[str]) -> None:
    db.execute(
        f"""DELETE FROM totals
            WHERE peer IN ({marks(peers)}) AND node IN ({marks(nodes)}) AND pairs = 0""",
        [*peers, *nodes],
    )


def hashed(key: str, name: str) -> str:
    return "erased:" + hmac.digest(key.encode(), name.encode(), "sha256")[:16].hex()


def read_keys(db: Connection) -> list[str]:
    """Return the keys: none before the first erasure, and several only after an import."""
    return [key for (key,) in db.execute("SELECT key FROM hash_keys ORDER BY key").fetchall()]


def add_keys(db: Connection, keys: Iterable[str]) -> None:
    db.insert("hash_keys", [(key,) for key in keys], "ON CONFLICT (key) DO NOTHING")


def key_for_erasing(db: Connection) -> str:
    if not read_keys(db):
        add_keys(db, [secrets.token_hex(32)])
    return read_keys(db)[0]


class StoredAccounts:
    """What some peers have used, as read to decide a batch of charges in one transaction.

    Making one sends its query, but the result is awaited only when it is needed. `keys` is the
    caller's copy of `hash_keys`. If the table differs, that list is updated in place.
    """

    def __init__(self, db: Connection, charges: Sequence[Charge], keys: list[str]) -> None:
        self._db, self._keys = db, keys
        self._peers = {charge.peer for charge in charges}
        self._named = {(c.peer, name) for c in charges for name in (c.x, c.y) if name}
        self._cursor = self._send_query()

    def by_peer(self) -> dict[str, Account]:
        """Return new accounts, which still count expired charges that are not yet deleted."""
        accounts = {peer: Account() for peer in self._peers}
        for (peer, node), (pairs, probes, checks) in self._totals.items():
            account = accounts[peer]
            if node is None:
                account.total_pairs = pairs
            elif not node:
                account.pairs, account.probes, account.checks = pairs, probes, checks
            else:
                account.nodes[self._ids[peer, node]] += pairs
        return accounts

    def without_expired(self, window_starts: Mapping[str, float]) -> dict[str, Account]:
        """Return new accounts that are exact for these peers, by reading their expired charges."""
        accounts, cursors = self.by_peer(), {}
        for peer, start in window_starts.items():
            nodes = ["", *(node for owner, node in self._ids if owner == peer)]
            x, y = (f"CASE WHEN {end} IN ({marks(nodes)}) THEN {end} END" for end in "xy")
            cursors[peer] = self._db.execute(
                f"""SELECT {x}, {y}, count(*), sum(probes), sum({_CHECKS})
                    FROM charges WHERE peer = ? AND at <= ? GROUP BY 1, 2""",
                [*nodes, *nodes, peer, start],
            )
        for peer, cursor in cursors.items():
            account = accounts[peer]
            for *ends, pairs, probes, checks in cursor.fetchall():
                account.pairs -= pairs
                account.probes -= int(probes)
                account.checks -= checks
                account.nodes -= Counter({self._ids[peer, end]: pairs for end in ends if end})
        return accounts

    def time_of_charge_that_frees(
        self, peer: str, exceeded: BudgetExceeded, window_start: float
    ) -> float:
        """Return the time of the charge whose expiry will make room for a refused one."""
        weight = {"probes": "probes", "overlap": _CHECKS}.get(exceeded.limit, "1")
        names = [exceeded.node, *self._hashes_of(peer, exceeded.node)] if exceeded.node else []
        of_node = f"AND {naming(names)}" if names else ""
        [(at,)] = self._db.execute(
            f"""SELECT at FROM (
                    SELECT at, sum({weight}) OVER (ORDER BY at ROWS UNBOUNDED PRECEDING) AS freed
                    FROM charges WHERE peer = ? AND at > ? {of_node}
                ) AS in_turn WHERE freed >= ? LIMIT 1""",
            (peer, window_start, *names, *names, exceeded.amount),
        ).fetchall()
        return float(at)

    def hashed_ends(self, charge: Charge) -> tuple[str, str | None]:
        """Return x and y as the charges store them, with an erased id as its hash."""
        x, y = (next(iter(self._hashes_of(charge.peer, n)), n) for n in (charge.x, charge.y))
        return x or "", y

    def blanked_ends(self, charge: Charge) -> tuple[str, str | None]:
        """Return x and y as the audit stores them, with an erased id as ''."""
        x, y = ("" if self._hashes_of(charge.peer, n) else n for n in (charge.x, charge.y))
        return x or "", y

    def _hashes_of(self, peer: str, name: str | None) -> list[str]:
        """Return the hashes under which this id has charges. Only an erased id has any."""
        totals = self._totals
        hashes = (hashed(key, name) for key in self._keys if name)
        return [node for node in hashes if (peer, node) in totals]

    @cached_property
    def _totals(self) -> dict[tuple[str, str | None], Row]:
        """The totals that are not zero, by peer and node. The node None has `total_pairs`."""
        rows = self._cursor.fetchall()
        if (keys := sorted(key for peer, key, *_ in rows if peer is None)) != self._keys:
            self._keys[:] = keys
            rows = self._send_query().fetchall()
        return {(peer, node): sums for peer, node, *sums in rows if sums[0]}

    def _send_query(self) -> Cursor:
        self._ids = {
            (peer, node): name
            for peer, name in self._named
            for node in (name, *(hashed(key, name) for key in self._keys))
        }
        named = list(self._ids) or [("", "")]  # VALUES needs a row.
        # Each node has a subquery, so that no planner can choose to scan all of a peer's totals.
        return self._db.execute(
            f"""SELECT column1, column2,
                       (SELECT pairs FROM totals WHERE peer = column1 AND node = column2), 0, 0
                    FROM (VALUES {",".join(["(?,?)"] * len(named))}) AS named
                UNION ALL SELECT peer, node, pairs, probes, checks FROM totals
                    WHERE peer IN ({marks(self._peers)}) AND node = ''
                UNION ALL SELECT peer, NULL, total_pairs, 0, 0 FROM accounts
                    WHERE peer IN ({marks(self._peers)})
                UNION ALL SELECT NULL, key, 0, 0, 0 FROM hash_keys""",
            [*chain(*named), *self._peers, *self._peers],
        )
