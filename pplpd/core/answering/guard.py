"""The guard, through which every query passes: check, charge, compute, record, reply.

A query's work starts only once its charge is on disk, so a peer cannot time that work for free. The
guard never sees our graph. Its refusals say nothing about that, with one exception: if the ledger
fails just as a disclosed link, a hub or a suggested id is to be recorded, the peer is charged and
then refused.

A message may hold several queries, as a request for rows does. They are charged in turn, until one
would exceed a limit, and the reply covers those that were charged. It is a refusal only if none
was.
"""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import structlog
import trio

from pplpd.core.answering.refusals import forbidden, over_budget
from pplpd.core.answering.terms import terms_of
from pplpd.core.ledger.budgets import Charge, Usage, allowance, lasting_limit, rate_bucket
from pplpd.core.ledger.ledger import ChargeDenied, Ledger
from pplpd.core.policy import Policy
from pplpd.core.protocol.interface import Requirements
from pplpd.core.protocol.messages import IndexOffer, Linked, Refusal, Reply
from pplpd.model.errors import ProtocolError, StorageError
from pplpd.model.rate import TokenBucket

log = structlog.get_logger()

_WARN_EVERY = 600.0
_NO_LEDGER = Refusal("ledger", "its ledger cannot be written", retry_after=5.0)


class Disclosure(NamedTuple):
    """A reply, and what the audit must show before it leaves."""

    reply: Reply
    # The audit already says "answered". These are the queries that ended otherwise, by their place.
    outcomes: Sequence[tuple[int, str]] = ()
    suggested: Sequence[tuple[str, str]] = ()  # each node, with an id that its row suggests

    @classmethod
    def of(cls, reply: Reply) -> "Disclosure":
        """Describe the reply to a single query."""
        if isinstance(reply, Refusal):
            return cls(reply, [(0, f"refused: {reply.reason}")])
        return cls(reply, [(0, "linked")] if isinstance(reply, Linked) else [])


class Guard:
    """Enforces each peer's policy."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.ledger_error: str | None = None
        self._rates: dict[str, TokenBucket] = {}
        # Refusals cost the peer nothing, so it must not be able to fill our disk with them.
        self._audited_refusals = defaultdict[str, TokenBucket](lambda: TokenBucket(1, 1000))
        self._warnings = _ThrottledWarnings()

    async def answer(
        self,
        charges: Sequence[Charge],
        requirements: Requirements,
        policy: Policy,
        compute: Callable[[int], Awaitable[Disclosure]],
        index: IndexOffer | None = None,
    ) -> Reply:
        """Return a refusal, or the reply that `compute` makes for the number of queries charged."""
        charge = charges[0]
        in_time, wait = self._rate_bucket(charge.peer, policy).take_up_to(len(charges))
        if not in_time:
            return self._slow_down(charge.peer, policy, wait)
        if refusal := forbidden(requirements, terms_of(policy, index=index)):
            return self._refuse(charge, refusal)
        try:
            receipt = await self.ledger.charge(charge, policy, charges[1:in_time])
            if isinstance(receipt, ChargeDenied):
                return self._deny(charge, receipt, policy)
            self.ledger_error = None
            self._warn_if_low(charge.peer, receipt.usage, policy)
            try:
                reply, outcomes, suggested = await compute(len(receipt.entries))
            except ProtocolError:
                await self.ledger.amend(receipt, [(0, "failed")])
                raise
            if outcomes or suggested:
                await self.ledger.amend(receipt, outcomes, suggested)
            return reply
        except StorageError as error:
            self.ledger_error = str(error)
            self._warnings.warn("ledger.failed", charge.peer, "ledger", error=str(error))
            return _NO_LEDGER

    async def lasting_refusal(self, peer: str, policy: Policy) -> Refusal | None:
        """Return a refusal if the peer can never get another answer under this policy."""
        try:
            usage, _ = await self.ledger.usage(peer, policy)
        except StorageError:
            return _NO_LEDGER
        limit = lasting_limit(usage.total_pairs, policy, time.time())
        limit = limit or (None if policy.pairs else "pairs")
        return over_budget(limit, policy, None, None) if limit else None

    def _deny(self, charge: Charge, denial: ChargeDenied, policy: Policy) -> Refusal:
        if denial.limit == "pairs_per_second":
            return self._slow_down(charge.peer, policy, denial.frees_in)
        return self._refuse(charge, over_budget(denial.limit, policy, denial.frees_in, denial.node))

    def _warn_if_low(self, peer: str, usage: Usage, policy: Policy) -> None:
        for limit in usage.running_low(policy):
            used, allowed = getattr(usage, limit), allowance(limit, policy)
            self._warnings.warn("budget.low", peer, limit, used=used, allowed=allowed)

    def _rate_bucket(self, peer: str, policy: Policy) -> TokenBucket:
        """Return this daemon's limit on the rate. The ledger also limits all replicas together."""
        if peer not in self._rates or self._rates[peer].per_second != policy.pairs_per_second:
            self._rates[peer] = rate_bucket(policy)
        return self._rates[peer]

    def _slow_down(self, peer: str, policy: Policy, wait: float | None) -> Refusal:
        self._warnings.warn("guard.refused", peer, "pairs_per_second")
        rate = policy.pairs_per_second
        return Refusal("pairs_per_second", f"pairs_per_second = {rate:g}", wait, per_second=rate)

    def _refuse(self, charge: Charge, refusal: Refusal) -> Refusal:
        too_frequent = self._audited_refusals[charge.peer].take() > 0
        if not too_frequent:
            self.ledger.record_refusal(charge, refusal.reason)
        self._warnings.warn("guard.refused", charge.peer, refusal.reason)
        return refusal


class _ThrottledWarnings:
    """Logs at most one line every ten minutes for each event, peer and limit."""

    def __init__(self) -> None:
        self._quiet_until: dict[tuple[str, str, str], float] = {}
        self._suppressed = defaultdict[tuple[str, str, str], int](int)

    def warn(self, event: str, peer: str, limit: str, **fields: object) -> None:
        key, now = (event, peer, limit), trio.current_time()
        if now < self._quiet_until.get(key, now):
            self._suppressed[key] += 1
            return
        self._quiet_until[key] = now + _WARN_EVERY
        log.warning(
            event, peer=peer, limit=limit, suppressed=self._suppressed.pop(key, 0), **fields
        )
