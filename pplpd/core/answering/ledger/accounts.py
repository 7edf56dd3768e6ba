"""Reading what some peers have used, to decide a batch of their charges in one transaction.

The charges of an erased id are stored under its keyed hash. While one of them is stored, new
queries about that id are charged to the hash too, and go into the audit without it.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain

from pplpd.core.answering.ledger.budgets import Account, BudgetExceeded, Charge
from pplpd.core.answering.ledger.hashed_ids import hashed
from pplpd.storage.database import Connection, Cursor, Row, marks, naming

_CHECKS = "CASE WHEN x = '' AND probes > 0 THEN 1 ELSE 0 END"


class StoredAccounts:
    """It sends its query at once, but waits for the result only when that is needed.

    `keys` are those of the hashes, as last seen. If there are new ones, it updates that list.
    """

    def __init__(self, db: Connection, charges: Sequence[Charge], keys: list[str]) -> None:
        self._db, self._keys = db, keys
        self._peers = {charge.peer for charge in charges}
        self._named = {(c.peer, name) for c in charges for name in (c.x, c.y) if name}
        self._cursor = self._send_query()

    def by_peer(self) -> dict[str, Account]:
        """New copies. They still count the charges that have left the window and await tidying."""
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

    def without_aged(self, window_starts: Mapping[str, float]) -> dict[str, Account]:
        """As `by_peer`, but exact for those peers, at the cost of reading each such charge."""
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
        """Room for a refused charge comes when that one leaves the window."""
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
        x, y = (next(iter(self._hashes_of(charge.peer, n)), n) for n in (charge.x, charge.y))
        return x or "", y

    def blanked_ends(self, charge: Charge) -> tuple[str, str | None]:
        x, y = ("" if self._hashes_of(charge.peer, n) else n for n in (charge.x, charge.y))
        return x or "", y

    def _hashes_of(self, peer: str, name: str | None) -> list[str]:
        """Those under which an erased id has charges."""
        totals = self._totals
        hashes = (hashed(key, name) for key in self._keys if name)
        return [node for node in hashes if (peer, node) in totals]

    @cached_property
    def _totals(self) -> dict[tuple[str, str | None], Row]:
        """By peer and node, where they are not zero. The node None is for `total_pairs`."""
        rows = self._cursor.fetchall()
        if (keys := sorted(key for peer, key, *_ in rows if peer is None)) != self._keys:
            self._keys[:] = keys
            rows = self._send_query().fetchall()
        return {(peer, node): sums for peer, node, *sums in rows if sums[0]}

    def _send_query(self) -> Cursor:
        """With a subquery for each node, no planner can choose to scan all of a peer's totals."""
        self._ids = {
            (peer, node): name
            for peer, name in self._named
            for node in (name, *(hashed(key, name) for key in self._keys))
        }
        named = list(self._ids) or [("", "")]  # VALUES needs a row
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
