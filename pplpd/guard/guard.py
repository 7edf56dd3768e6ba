"""The one door through which every answer goes."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import structlog
import trio

from pplpd.config.policy import Policy
from pplpd.errors import ProtocolError, StorageError, ungrouped
from pplpd.guard.budgets import allowance, rate_bucket
from pplpd.guard.headroom import Headroom
from pplpd.guard.ledger import Charge, Ledger, Shortfall, Usage
from pplpd.protocol.messages import Linked, Refusal, Reply
from pplpd.protocol.terms import forbidden, terms_of
from pplpd.protocol.way import Demand
from pplpd.rate import TokenBucket
from pplpd.text import duration, timestamp

log = structlog.get_logger()

_WARN_AT_SHARE = 0.8
_WARN_EVERY = 600.0
_LEDGER_RETRY = 5.0

Compute = Callable[[], Awaitable[Reply]]


class Request(NamedTuple):
    """All that the guard may know of a query: nothing here comes from our graph."""

    charge: Charge
    demand: Demand


class Guard:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.ledger_error: str | None = None
        self._rates: dict[str, TokenBucket] = {}
        # Refusals cost the peer nothing, so it must not be able to fill our disk with them.
        self._audited_refusals = defaultdict[str, TokenBucket](lambda: TokenBucket(1, 1000))
        self._headroom = defaultdict[str, Headroom](Headroom)
        self._warnings = _Warnings()

    async def answer(self, request: Request, policy: Policy, compute: Compute) -> Reply:
        """Run `compute` if the policy allows, and release its reply once the charge is on disk."""
        charge = request.charge
        if refusal := self._over_rate(charge.peer, policy):
            return refusal
        if refusal := forbidden(request.demand, terms_of(policy)):
            return self._refuse(charge, refusal)
        try:
            return await self._charge_and_compute(charge, policy, compute)
        except StorageError as error:
            self.ledger_error = str(error)
            self._warnings.warn("ledger.failed", charge.peer, "ledger", error=str(error))
            return Refusal("ledger", "its ledger cannot be written", _LEDGER_RETRY)

    async def tidy(self, policies: dict[str, Policy], retention: float) -> None:
        """Also renews the bounds, which only ever rise, so that no charge waits for a read."""
        await self.ledger.tidy(policies, retention)
        for peer, policy in () if self.ledger.is_shared else policies.items():
            with self._headroom[peer].renewing() as headroom:
                headroom.learn((await self.ledger.usage(peer, policy))[0])

    async def _charge_and_compute(self, charge: Charge, policy: Policy, compute: Compute) -> Reply:
        headroom, computation = self._headroom[charge.peer], _Computation(compute)
        with ungrouped():
            async with trio.open_nursery() as nursery:
                with headroom.claim(charge, policy) as sure_to_fit:
                    # Work for a query that is then refused would be free, and its time would tell.
                    if head_start := sure_to_fit and not self.ledger_error:
                        nursery.start_soon(computation.run)
                    receipt = await self.ledger.charge(charge, policy)
                if isinstance(receipt, Shortfall):
                    if receipt.limit == "pairs_per_second":
                        return self._slow_down(charge.peer, policy, receipt.frees_in)
                    if head_start:  # the bounds missed a charge, such as a cancelled query's
                        headroom.known = False
                        nursery.cancel_scope.cancel()
                    return self._refuse(charge, _over_budget(receipt, policy))
                self.ledger_error = None
                headroom.learn(receipt.usage)
                self._warn_if_low(charge.peer, receipt.usage, policy)
                if not head_start:
                    await computation.run()
        if computation.outcome != "answered":
            self.ledger.amend(receipt, computation.outcome)
        return computation.reply()

    def _warn_if_low(self, peer: str, usage: Usage, policy: Policy) -> None:
        for limit, used in zip(Usage._fields, usage, strict=True):
            allowed = allowance(limit, policy)
            if used and allowed is not None and used >= _WARN_AT_SHARE * allowed:
                self._warnings.warn("budget.low", peer, limit, used=used, allowed=allowed)

    def _over_rate(self, peer: str, policy: Policy) -> Refusal | None:
        """Among replicas this only spares the ledger a flood, and the ledger has the last word."""
        if peer not in self._rates or self._rates[peer].per_second != policy.pairs_per_second:
            self._rates[peer] = rate_bucket(policy)
        wait = self._rates[peer].take()
        return self._slow_down(peer, policy, wait) if wait else None

    def _slow_down(self, peer: str, policy: Policy, wait: float | None) -> Refusal:
        self._warnings.warn("guard.refused", peer, "pairs_per_second")
        rate = policy.pairs_per_second
        return Refusal("pairs_per_second", f"pairs_per_second = {rate:g}", wait, per_second=rate)

    def _refuse(self, charge: Charge, refusal: Refusal) -> Refusal:
        if not self._audited_refusals[charge.peer].take():
            self.ledger.record_refusal(charge, refusal.reason)
        self._warnings.warn("guard.refused", charge.peer, refusal.reason)
        return refusal


class _Computation:
    """Holds a reply, or the peer's fault, until the charge is settled."""

    def __init__(self, compute: Compute) -> None:
        self._compute = compute
        self._result: Reply | ProtocolError

    async def run(self) -> None:
        try:
            self._result = await self._compute()
        except ProtocolError as error:
            self._result = error

    @property
    def outcome(self) -> str:
        if isinstance(self._result, Refusal):
            return f"refused: {self._result.reason}"
        return {Linked: "linked", ProtocolError: "failed"}.get(type(self._result), "answered")

    def reply(self) -> Reply:
        if isinstance(self._result, ProtocolError):
            raise self._result
        return self._result


def _over_budget(shortfall: Shortfall, policy: Policy) -> Refusal:
    limit, frees_in, node = shortfall
    if limit == "expires":
        return Refusal(limit, f"its policy for us has ended: expires = {policy.expires}")
    if limit == "total_pairs":
        spent = f"the budget of total_pairs = {policy.total_pairs} is spent"
        return Refusal(limit, f"{spent}, and never renews; only its operator can raise it")
    allowed = allowance(limit, policy)
    budget = f"{allowed} checks of ids" if limit == "overlap" else f"{limit} = {allowed}"
    budget += f" in {duration(policy.window)}"
    if frees_in is None:
        return Refusal(limit, f"this query alone is more than its budget of {budget}")
    when = f"{timestamp(time.time() + frees_in)}, in {duration(frees_in)}"
    return Refusal(limit, f"the budget of {budget} is spent; it frees at {when}", frees_in, node)


class _Warnings:
    """At most one line every ten minutes for each event, peer and limit."""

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
