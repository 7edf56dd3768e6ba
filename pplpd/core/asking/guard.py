"""The guard of our own side: which modes our users may use, how much, and a record of it all.

Each query is charged to its user and written to the audit before it leaves. That takes the same
work for every query in mode `blind`: the entry has no pair, and a query about nobody gets one like
any other. Nothing about the reply is added later. So neither the quota nor the time of the write
can depend on a pair (privacy rule 9).
"""

from collections.abc import Sequence

import structlog

from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.requests import OwnRefusal, RefusedError
from pplpd.core.ledger.budgets import Charge, Sent, user_account, user_policy
from pplpd.core.ledger.ledger import ChargeDenied, Ledger
from pplpd.core.policy import AskSettings
from pplpd.core.snapshot import CurrentSnapshot
from pplpd.model.text import duration

log = structlog.get_logger()


class OwnGuard:
    """Enforces `ask.modes` and `ask.pairs_per_user`.

    Its methods raise RefusedError, or StorageError if the ledger fails. Nothing may then be sent.
    """

    def __init__(self, snapshot: CurrentSnapshot, ledger: Ledger) -> None:
        self._snapshot, self._ledger = snapshot, ledger

    def check_mode(self, options: QueryOptions) -> None:
        if why := self._settings(options).why_forbidden(options.mode):
            raise _refused(options, "ask.modes", why)

    async def check(self, options: QueryOptions, queries: int) -> None:
        """Refuse unless the user may send this many queries. Nothing is charged."""
        self.check_mode(options)
        if (quota := await self.quota_left(options)) and quota[0] < queries:
            can_fit = queries <= (self._settings(options).pairs_per_user or 0)
            raise self._over_quota(options, quota[1] if can_fit else None)

    async def quota_left(self, options: QueryOptions) -> tuple[int, float | None] | None:
        """Return what is left of the user's quota and when more frees, or None without one."""
        if (quota := self._settings(options).pairs_per_user) is None:
            return None
        account = user_account(options.peer, options.user)
        usage, frees_in = await self._ledger.usage(account, user_policy(quota))
        return max(0, quota - usage.pairs), frees_in

    async def record(
        self, options: QueryOptions, kind: str, queries: Sequence[Sequence[str]]
    ) -> int:
        """Charge and audit queries, each given by the ids that it names. Return how many may go."""
        self.check_mode(options)
        peer, user = options.peer, options.user
        first, *following = (
            Charge(user_account(peer, user), kind, None, None, 0, sent=Sent(peer, user, *names))
            for names in queries
        )
        policy = user_policy(self._settings(options).pairs_per_user)
        verdict = await self._ledger.charge(first, policy, following)
        if isinstance(verdict, ChargeDenied):
            raise self._over_quota(options, verdict.frees_in)
        return len(verdict.entries)

    def _over_quota(self, options: QueryOptions, frees_in: float | None) -> RefusedError:
        quota = self._settings(options).pairs_per_user
        why = f"has ask.pairs_per_user = {quota}, which leaves {options.user} too few queries"
        why += "" if frees_in is None else f"; more frees in {duration(frees_in)}"
        return _refused(options, "ask.pairs_per_user", why, frees_in)

    def _settings(self, options: QueryOptions) -> AskSettings:
        return self._snapshot().trust_store.peer(options.peer).settings.ask


def _refused(
    options: QueryOptions, limit: str, why: str, wait: float | None = None
) -> RefusedError:
    log.warning("ask.refused", peer=options.peer, user=options.user, mode=options.mode, limit=limit)
    detail = f"our own file for {options.peer} {why}"
    return RefusedError(options.peer, OwnRefusal(limit, detail, wait))
