"""The ledger and the audit that replicas share, in PostgreSQL."""

from collections.abc import Callable, Sequence

import structlog

from pplpd.core.answering.ledger.budgets import Charge, rate_bucket
from pplpd.core.answering.ledger.ledger import ChargeDenied, Clock, Ledger, LedgerTime, Receipt
from pplpd.core.policy import Policy
from pplpd.storage.database import Connection, Database, marks

log = structlog.get_logger()


class SharedLedger(Ledger):
    """A ledger whose database keeps the time, and each peer's rate too."""

    is_shared = True

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._highest_totals: dict[str, int] = {}

    async def now(self) -> LedgerTime:
        return await self._database.read_transaction(self._clock())

    async def charge(self, charge: Charge, policy: Policy) -> Receipt | ChargeDenied:
        before = self._highest_totals.get(charge.peer, 0)
        verdict = await super().charge(charge, policy)
        if isinstance(verdict, Receipt):
            total, highest = verdict.usage.total_pairs, self._highest_totals.get(charge.peer, 0)
            went_back = total <= before <= highest
            if went_back:
                log.error("ledger.rewound", peer=charge.peer, lost_at_least=before - total + 1)
            self._highest_totals[charge.peer] = total if went_back else max(total, highest)
        return verdict

    def _clock(self) -> Clock:
        return lambda db: LedgerTime(now := db.now(), now)

    def _pace(
        self, db: Connection, policies: Sequence[tuple[str, Policy]], now: Callable[[], LedgerTime]
    ) -> list[float]:
        latest = dict(policies)
        query = f"SELECT peer, tokens, at FROM rates WHERE peer IN ({marks(latest)})"
        buckets = {peer: rate_bucket(policy) for peer, policy in latest.items()}
        stored, moment = db.execute(query, list(latest)), now().steady  # in one round trip
        for peer, tokens, at in stored.fetchall():
            buckets[peer].tokens, buckets[peer].updated = tokens, at
        waits = [buckets[peer].take(moment) for peer, _ in policies]
        db.insert(
            "rates",
            [(peer, float(bucket.tokens), moment) for peer, bucket in buckets.items()],
            "ON CONFLICT (peer) DO UPDATE SET tokens = excluded.tokens, at = excluded.at",
        )
        return waits
