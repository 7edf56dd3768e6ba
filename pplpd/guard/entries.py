"""The ledger's tables, as one transaction reads and changes them.

`charges` holds the window. `totals` holds its sums, so that a check costs the same however full
the window is; its row for the node '' covers the peer as a whole. `accounts` holds what outlasts
the window. A check of ids is stored with '' for its x.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain

from pplpd.database.base import Connection, Row, marks
from pplpd.guard.budgets import Account, Charge, Excess

EXPIRY_BATCH = 1000


def lock_peers(db: Connection, peers: Iterable[str]) -> None:
    db.lock(f"peer {peer}" for peer in peers)


def expire(db: Connection, window_starts: Mapping[str, float]) -> bool:
    """Drop a batch of the charges that have left their windows. Returns whether more may be due."""
    aged = " OR ".join(["peer = ? AND at <= ?"] * len(window_starts))
    rows = db.execute(
        f"SELECT id, peer, x, y, probes FROM charges WHERE {aged} LIMIT {EXPIRY_BATCH}",
        list(chain(*window_starts.items())),
    ).fetchall()
    if rows:
        db.execute(f"DELETE FROM charges WHERE id IN ({marks(rows)})", [row[0] for row in rows])
        _add_to_totals(db, (row[1:] for row in rows), sign=-1)
        peers, nodes = list(window_starts), {"", *(node for row in rows for node in row[2:4])}
        db.execute(
            f"""DELETE FROM totals
                WHERE peer IN ({marks(peers)}) AND node IN ({marks(nodes)}) AND pairs = 0""",
            [*peers, *nodes],
        )
    return len(rows) == EXPIRY_BATCH


def read_accounts(db: Connection, charges: Collection[Charge]) -> dict[str, Account]:
    """With a subquery for each node, no planner can choose to scan all of a peer's totals."""
    accounts = {charge.peer: Account() for charge in charges}
    keys = {(c.peer, node or "") for c in charges for node in (c.x, c.y)}
    for peer, node, pairs, probes, checks in db.execute(
        f"""SELECT column1, column2,
                   (SELECT pairs FROM totals WHERE peer = column1 AND node = column2), 0, 0
                FROM (VALUES {",".join(["(?,?)"] * len(keys))}) AS named WHERE column2 != ''
            UNION ALL SELECT peer, node, pairs, probes, checks FROM totals
                WHERE peer IN ({marks(accounts)}) AND node = ''
            UNION ALL SELECT peer, NULL, total_pairs, 0, 0 FROM accounts
                WHERE peer IN ({marks(accounts)})""",
        [*chain(*keys), *accounts, *accounts],
    ).fetchall():
        account = accounts[peer]
        if node is None:
            account.total_pairs = pairs
        elif node:
            account.nodes[node] = pairs or 0
        else:
            account.pairs, account.probes, account.checks = pairs, probes, checks
    return accounts


def add_charges(db: Connection, rows: Sequence[Row]) -> None:
    """Rows of time, peer, x, y and probes."""
    db.insert("charges (at, peer, x, y, probes)", rows)
    _add_to_totals(db, (row[1:] for row in rows), sign=1)


def add_to_lifetimes(db: Connection, pairs: Mapping[str, int]) -> None:
    db.insert(
        "accounts (peer, total_pairs)",
        list(pairs.items()),
        "ON CONFLICT (peer) DO UPDATE"
        " SET total_pairs = accounts.total_pairs + excluded.total_pairs",
    )


def add_to_audit(db: Connection, entries: Sequence[tuple[Charge, str]], wall: float) -> list[int]:
    rows = [(wall, c.peer, c.kind, c.x or "", c.y, outcome) for c, outcome in entries]
    return db.insert_numbered("audit (time, peer, kind, x, y, outcome)", rows)


def time_of_charge_that_frees(db: Connection, peer: str, excess: Excess) -> float:
    """Room for the refused charge comes when this one leaves the window."""
    weight = "probes" if excess.limit == "probes" else "1"
    node = "" if excess.limit == "overlap" else excess.node
    [(at,)] = db.execute(
        f"""SELECT at FROM (
                SELECT at, sum({weight}) OVER (ORDER BY at ROWS UNBOUNDED PRECEDING) AS freed
                FROM charges WHERE peer = ?1 AND (CAST(?2 AS TEXT) IS NULL OR ?2 IN (x, y))
            ) AS in_turn WHERE freed >= ?3 LIMIT 1""",
        (peer, node, excess.amount),
    ).fetchall()
    return float(at)


def _add_to_totals(db: Connection, charges: Iterable[Row], sign: int) -> None:
    sums = defaultdict[tuple[str, str], list[int]](lambda: [0, 0, 0])
    for peer, x, y, probes in charges:
        for node in {"", x, y or ""}:
            total = sums[peer, node]
            total[0] += sign
            total[1] += sign * probes
            total[2] += sign * (not x)
    db.insert(
        "totals (peer, node, pairs, probes, checks)",
        [(*key, *total) for key, total in sums.items()],
        """ON CONFLICT (peer, node) DO UPDATE SET pairs = totals.pairs + excluded.pairs,
               probes = totals.probes + excluded.probes,
               checks = totals.checks + excluded.checks""",
    )
