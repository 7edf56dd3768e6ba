"""The rules of the budgets, the same for every ledger. They use no database and no clock.

`pairs_per_node` counts only the nodes that a query names. A malicious asker can name others, and
put its target into the sets that it sends.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pplpd.core.policy import IDS_PER_REQUEST, Policy
from pplpd.model.rate import TokenBucket
from pplpd.model.text import DAY
from pplpd.model.values import Duration

# Each id check gives a malicious peer 12 bits about which ids exist, and so can confirm many.
CHECKS_PER_WINDOW = 3
_LOW_AT_SHARE = 0.8


class Sent(NamedTuple):
    """What the audit shows of a query of our own."""

    peer: str
    user: str
    x: str = ""
    y: str | None = None


class Charge(NamedTuple):
    """One query, as the budgets and the audit see it.

    A degree query and a row have no `y`. Three kinds of query name no node: one in `blind`, a
    request for names, and an id check. The last is told from the others by having more probes.
    """

    peer: str
    kind: str
    x: str | None
    y: str | None
    probes: int
    links_at_risk: int = 0  # how many a malicious asker could find with it, for the audit
    bits: int = 0  # the most that its answer can carry, for the audit too
    sent: Sent | None = None  # if set, `peer` is a `user_account`, and the charge names no node

    @property
    def is_id_check(self) -> bool:
        return is_id_check(self.x, self.probes)


def user_account(peer: str, user: str) -> str:
    """Name the account of what a local user asks of a peer. No peer's name has a space."""
    return f"{peer} {user}"


def peer_asked(account: str) -> str | None:
    """Return the peer of a `user_account`, or None if the account is a peer's own."""
    peer, space, _ = account.partition(" ")
    return peer if space else None


def user_policy(quota: int | None) -> Policy:
    pairs = 2**62 if quota is None else quota
    return Policy(pairs_per_second=1e12, window=Duration(DAY), pairs=pairs)


def is_id_check(x: str | None, probes: int) -> bool:
    return not x and probes > IDS_PER_REQUEST


class Usage(NamedTuple):
    """What a peer has used, named by the policy's keys. All but the last cover one window."""

    pairs: int = 0
    pairs_per_node: int = 0  # for the busiest node, or in a receipt for the busier of x and y
    probes: int = 0
    total_pairs: int = 0

    def left(self, policy: Policy) -> dict[str, int | None]:
        """Return what is left of each budget, or None where the policy sets no limit."""
        return {
            key: None if (limit := getattr(policy, key)) is None else max(0, limit - used)
            for key, used in self._asdict().items()
        }

    def running_low(self, policy: Policy) -> list[str]:
        """Return the keys of the budgets that are mostly used."""
        return [
            key
            for key, used in zip(self._fields, self, strict=True)
            if used
            and (limit := getattr(policy, key)) is not None
            and used >= _LOW_AT_SHARE * limit
        ]


class BudgetExceeded(NamedTuple):
    """The limit that a charge would break."""

    limit: str
    amount: int | None  # how much must leave the window first; None if no wait can help
    node: str | None = None


def allowance(limit: str, policy: Policy) -> int | None:
    allowed: int | None = CHECKS_PER_WINDOW if limit == "overlap" else getattr(policy, limit)
    return allowed


def lasting_limit(total_pairs: int, policy: Policy, wall: float) -> str | None:
    """Return the key of a limit that has been reached and will never free, if there is one."""
    if wall >= policy.ends:
        return "expires"
    is_spent = policy.total_pairs is not None and total_pairs >= policy.total_pairs
    return "total_pairs" if is_spent else None


def rate_bucket(policy: Policy) -> TokenBucket:
    return TokenBucket(policy.pairs_per_second, burst=max(1, policy.pairs_per_second))


@dataclass
class Account:
    """What one peer has used. `nodes` need only hold the nodes that are about to be charged."""

    total_pairs: int = 0
    pairs: int = 0
    probes: int = 0
    checks: int = 0
    nodes: Counter[str] = field(default_factory=Counter)

    def charge(self, charge: Charge, policy: Policy, wall: float) -> Usage | BudgetExceeded:
        """Charge every budget, or none.

        Limits that never free are checked first, so that the peer is not told to wait in vain.
        """
        if lasting := lasting_limit(self.total_pairs, policy, wall):
            return BudgetExceeded(lasting, None)
        named = [node for node in (charge.x, charge.y) if node is not None]
        for limit, node, used, cost in (
            ("pairs", None, self.pairs, 1),
            *(("pairs_per_node", node, self.nodes[node], 1) for node in named),
            ("probes", None, self.probes, charge.probes),
            ("overlap", None, self.checks, int(charge.is_id_check)),
        ):
            allowed = allowance(limit, policy) or 0
            if cost and used + cost > allowed:
                return BudgetExceeded(
                    limit, None if cost > allowed else used + cost - allowed, node
                )
        self.total_pairs += 1
        self.pairs += 1
        self.probes += charge.probes
        self.checks += charge.is_id_check
        self.nodes.update(named)
        busier = max((self.nodes[node] for node in named), default=0)
        return Usage(self.pairs, busier, self.probes, self.total_pairs)

    def charge_in_turn(
        self, charges: Iterable[Charge], policy: Policy, wall: float
    ) -> tuple[list[Usage], BudgetExceeded | None]:
        """Make charges until one has no room. Return the usage after each, and that limit."""
        usages: list[Usage] = []
        for charge in charges:
            if isinstance(verdict := self.charge(charge, policy, wall), BudgetExceeded):
                return usages, verdict
            usages.append(verdict)
        return usages, None
