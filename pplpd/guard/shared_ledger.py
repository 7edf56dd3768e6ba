"""The ledger of several replicas. Their database keeps the time, and each peer's rate too."""

from collections.abc import Sequence

import structlog

from pplpd.config.policy import Policy
from pplpd.database.base import Connection, Database, marks
from pplpd.guard.budgets import Charge, rate_bucket
from pplpd.guard.ledger import Clock, Ledger, Moment, Receipt, Shortfall

log = structlog.get_logger()


class SharedLedger(Ledger):
    is_shared = True

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._highest_totals: dict[str, int] = {}

    async def now(self) -> Moment:
        return await self._database.look(self._clock())

    async def charge(self, charge: Charge, policy: Policy) -> Receipt | Shortfall:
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
        return lambda db: Moment(now := db.now(), now)

    def _pace(
        self, db: Connection, policies: Sequence[tuple[str, Policy]], now: float
    ) -> list[float]:
        latest = dict(policies)
        query = f"SELECT peer, tokens, at FROM rates WHERE peer IN ({marks(latest)})"
        buckets = {peer: rate_bucket(policy) for peer, policy in latest.items()}
        for peer, tokens, at in db.execute(query, list(latest)).fetchall():
            buckets[peer].tokens, buckets[peer].updated = tokens, at
        waits = [buckets[peer].take(now) for peer, _ in policies]
        db.insert(
            "rates",
            [(peer, float(bucket.tokens), now) for peer, bucket in buckets.items()],
            "ON CONFLICT (peer) DO UPDATE SET tokens = excluded.tokens, at = excluded.at",
        )
        return waits
