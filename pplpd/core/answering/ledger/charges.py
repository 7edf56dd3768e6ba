"""Keeping the ledger's tables in step with each other.

The table `charges` holds the window, and whatever has left it since the last tidying. `totals`
holds its sums, so that a check costs the same however full the window is; its row for the node ''
covers the peer as a whole. `accounts` holds what outlasts the window. A charge that names no node
is stored with '' for its x.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from pplpd.core.answering.ledger.budgets import is_id_check
from pplpd.core.answering.ledger.hashed_ids import hashed, key_for_erasing
from pplpd.storage.database import Connection, Row, marks, naming

_EXPIRY_BATCH = 1000


def lock_peers(db: Connection, peers: Iterable[str]) -> None:
    db.lock(f"peer {peer}" for peer in peers)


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


def expire(peer: str, window_start: float, db: Connection) -> bool:
    """Drop a batch of the charges that have left the window. Returns whether more may be due."""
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
