"""The guard: every answer passes its policy and is charged to the ledger before it leaves."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Self

import structlog
import trio

from pplpd.core.answering.ledger.budgets import Charge, Usage, allowance, lasting_limit, rate_bucket
from pplpd.core.answering.ledger.ledger import ChargeDenied, Ledger
from pplpd.core.policy import Policy
from pplpd.core.protocol.interface import Requirements
from pplpd.core.protocol.messages import IndexOffer, Linked, Refusal, Reply
from pplpd.core.protocol.registry import forbidden, terms_of
from pplpd.model.errors import ProtocolError, StorageError, ungrouped
from pplpd.model.rate import TokenBucket
from pplpd.model.text import duration, timestamp

log = structlog.get_logger()

_WARN_EVERY = 600.0
_NO_LEDGER = Refusal("ledger", "its ledger cannot be written", retry_after=5.0)
_LONGEST_GATHERING = 0.05
_COMMIT_SECONDS = 60  # longer than any wait for the ledger

Compute = Callable[[], Awaitable[Reply]]


class Guard:
    """Enforces each peer's policy. It sees a query's charge and requirements, never our graph."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.ledger_error: str | None = None
        self._rates: dict[str, TokenBucket] = {}
        # Refusals cost the peer nothing, so it must not be able to fill our disk with them.
        self._audited_refusals = defaultdict[str, TokenBucket](lambda: TokenBucket(1, 1000))
        self._bounds = defaultdict[str, UsageUpperBound](UsageUpperBound)
        self._warnings = _ThrottledWarnings()
        self._commit_due = _CommitDue()

    async def answer(
        self,
        charge: Charge,
        requirements: Requirements,
        policy: Policy,
        compute: Compute,
        index: IndexOffer | None = None,
        *,
        bulk: bool = False,
    ) -> Reply:
        """Run `compute` if the policy allows, and release its reply once the charge is on disk."""
        if refusal := self._over_rate(charge.peer, policy):
            return refusal
        if refusal := forbidden(requirements, terms_of(policy, index=index)):
            return self._refuse(charge, refusal)
        try:
            return await self._charge_and_compute(charge, policy, compute, bulk)
        except StorageError as error:
            self.ledger_error = str(error)
            self._warnings.warn("ledger.failed", charge.peer, "ledger", error=str(error))
            return _NO_LEDGER

    async def ended(self, peer: str, policy: Policy) -> Refusal | None:
        """Why the peer can never get another answer under this policy, if that is so."""
        try:
            usage, _ = await self.ledger.usage(peer, policy)
        except StorageError:
            return _NO_LEDGER
        limit = lasting_limit(usage.total_pairs, policy, time.time())
        limit = limit or (None if policy.pairs else "pairs")
        return _over_budget(ChargeDenied(limit, None), policy) if limit else None

    async def tidy(self, policies: dict[str, Policy], retention: float) -> None:
        """Prune the ledger, and read the upper bounds anew, since they otherwise only grow."""
        await self.ledger.tidy(policies, retention)
        for peer, policy in () if self.ledger.is_shared else policies.items():
            with self._bounds[peer].renewing() as bound:
                bound.learn((await self.ledger.usage(peer, policy))[0])

    async def _charge_and_compute(
        self, charge: Charge, policy: Policy, compute: Compute, bulk: bool
    ) -> Reply:
        bound, held = self._bounds[charge.peer], _HeldReply(compute, self._commit_due)
        with ungrouped():
            async with trio.open_nursery() as nursery:
                with bound.claim(charge, policy) as sure_to_fit:
                    # Compute beside the commit only if the charge will fit. Otherwise a peer
                    # could time our work without being charged.
                    if head_start := sure_to_fit and not self.ledger_error:
                        nursery.start_soon(held.run)
                        if bulk:
                            await self._commit_due.wait()
                    receipt = await self.ledger.charge(charge, policy)
                if isinstance(receipt, ChargeDenied):
                    if receipt.limit == "pairs_per_second":
                        return self._slow_down(charge.peer, policy, receipt.frees_in)
                    if head_start:  # the bounds missed a charge
                        bound.known = False
                        nursery.cancel_scope.cancel()
                    return self._refuse(charge, _over_budget(receipt, policy))
                self.ledger_error = None
                bound.learn(receipt.usage)
                self._warn_if_low(charge.peer, receipt.usage, policy)
                if not head_start:
                    await held.run()
        if held.outcome != "answered":  # the audit must not lack a link that was disclosed
            await self.ledger.amend(receipt, held.outcome)
        return held.reply()

    def _warn_if_low(self, peer: str, usage: Usage, policy: Policy) -> None:
        for limit in usage.running_low(policy):
            used, allowed = getattr(usage, limit), allowance(limit, policy)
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
        too_frequent = self._audited_refusals[charge.peer].take() > 0
        if not too_frequent:
            self.ledger.record_refusal(charge, refusal.reason)
        self._warnings.warn("guard.refused", charge.peer, refusal.reason)
        return refusal


class _CommitDue:
    """Gathers the charges of jobs' queries until a reply is ready, so that they share a commit."""

    def __init__(self) -> None:
        self._event = trio.Event()

    def set(self) -> None:
        self._event.set()
        self._event = trio.Event()

    async def wait(self) -> None:
        # Shielded, so that hanging up escapes no charge for work that has begun.
        with trio.move_on_after(_LONGEST_GATHERING, shield=True):
            await self._event.wait()


class _HeldReply:
    """Holds a reply, or the peer's fault, until the charge is settled."""

    def __init__(self, compute: Compute, commit_due: _CommitDue) -> None:
        self._compute, self._commit_due = compute, commit_due
        self._result: Reply | ProtocolError

    async def run(self) -> None:
        try:
            self._result = await self._compute()
        except ProtocolError as error:
            self._result = error
        self._commit_due.set()

    @property
    def outcome(self) -> str:
        if isinstance(self._result, Refusal):
            return f"refused: {self._result.reason}"
        return {Linked: "linked", ProtocolError: "failed"}.get(type(self._result), "answered")

    def reply(self) -> Reply:
        if isinstance(self._result, ProtocolError):
            raise self._result
        return self._result


def _over_budget(denial: ChargeDenied, policy: Policy) -> Refusal:
    limit, frees_in, node = denial.limit, denial.frees_in, denial.node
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


class _ThrottledWarnings:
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


class UsageUpperBound:
    """Upper bounds on one peer's use: the most that the ledger has shown, plus what is in flight.

    They only decide whether the arithmetic may start beside the commit. The ledger alone decides
    whether an answer leaves.
    """

    def __init__(self) -> None:
        self.known = False
        self._most = Usage()
        self._pairs_in_flight = self._probes_in_flight = 0

    def learn(self, usage: Usage) -> None:
        most = {key: max(used, getattr(self._most, key)) for key, used in usage._asdict().items()}
        self._most = Usage(**most)

    @contextmanager
    def renewing(self) -> Iterator[Self]:
        """Around a fresh look at the ledger. What receipts show meanwhile counts too."""
        self.known, self._most = False, Usage()
        yield self
        self.known = True

    @contextmanager
    def claim(self, charge: Charge, policy: Policy) -> Iterator[bool]:
        """Count a charge as in flight, and say whether it is sure to fit."""
        self._pairs_in_flight += 1
        self._probes_in_flight += charge.probes
        pairs, left = self._pairs_in_flight, self._most.left(policy)
        needed = dict.fromkeys(left, pairs) | {"probes": self._probes_in_flight}
        try:
            yield (
                self.known
                and not charge.is_id_check  # those have a limit that is not followed here
                and time.time() + _COMMIT_SECONDS < policy.ends
                and all(room is None or needed[key] <= room for key, room in left.items())
            )
        except BaseException:  # the charge may land all the same, and no receipt will show it
            self.known = False
            raise
        finally:
            self._pairs_in_flight -= 1
            self._probes_in_flight -= charge.probes
