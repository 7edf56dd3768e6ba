"""The replies of the socket's methods, and of `check`. docs/socket.md describes their fields.

A field has a default if an older daemon leaves it out, because the commands meet such a daemon
between an upgrade and a restart. The replies that the public client returns are in
`model/results.py`.
"""

from typing import Any

import msgspec

from pplpd.model.results import CertificateInfo, IndexStatus, MaskStatus, Result

# What reading the graph file found, as `pplpd graph --json` shows it. Its keys vary by format.
GraphSummary = dict[str, Any]


class JobSize(msgspec.Struct, frozen=True, omit_defaults=True):
    """The reply to `submit` and `submit_more`."""

    job: int
    pairs: int
    existed: bool = False  # the caller already has a job of that name


class Forgotten(msgspec.Struct, frozen=True):
    """The reply to `forget`."""

    job: int


class ResultsPage(msgspec.Struct, frozen=True):
    """The reply to `results`. `next` is where the next page starts."""

    results: list[object]  # each a Result, or its JSON as it is stored
    next: int | None


class RankingsPage(msgspec.Struct, frozen=True):
    """The reply to `rankings`. `missing` lists the nodes of this page that lack some answer."""

    results: list[Result]
    missing: list[str]
    next: int | None


class Measured(msgspec.Struct, frozen=True):
    """How well a count tells links from non-links, with 95% intervals."""

    auc: float
    auc_interval: tuple[float, float]
    precision: float  # among as many of the best pairs as there are links
    precision_interval: tuple[float, float]


class Comparison(msgspec.Struct, frozen=True):
    """A comparison of our own count with the joint count, on the same pairs."""

    links: int
    non_links: int
    alone: Measured
    together: Measured
    auc_gain: float
    auc_gain_interval: tuple[float, float]


class Disclosed(msgspec.Struct, frozen=True):
    """The pairs of a sample that the partner links itself."""

    links: int  # those that our graph has too
    new_links: int


class LiveEvaluation(Comparison, frozen=True):
    """The reply to `evaluation`: a comparison for each sort of non-link, and their mean."""

    job: int
    pairs: int
    answered: int
    partial: bool  # Some pair lacks some peer's answer.
    against_random: Comparison | None
    against_two_hops: Comparison | None
    disclosed: Disclosed
    without_disclosed: Comparison | None


class AuditEntry(msgspec.Struct, frozen=True, omit_defaults=True):
    """One query that a peer made, or that `user` sent to it."""

    id: int
    time: str
    peer: str
    kind: str
    x: str | None
    y: str | None
    outcome: str
    user: str | None = None


class AuditPage(msgspec.Struct, frozen=True):
    """The reply to `audit`. `next` is the id after which the next page starts."""

    entries: list[AuditEntry]
    next: int | None


class NamedNode(msgspec.Struct, frozen=True):
    """A node, and the number of queries that named it."""

    node: str
    pairs: int


class AuditSummary(msgspec.Struct, frozen=True):
    """One peer's entry in the reply to `audit_summary`."""

    peer: str
    removed: bool
    holder: str  # our own name
    since: str  # `since` and `until` bound the period that the summary covers.
    until: str
    pairs: int  # all the peer's queries
    outcomes: dict[str, dict[str, int]]  # the same, by kind and then by outcome
    spent: int  # the queries that were charged
    nodes: int
    most_named: list[NamedNode]
    erased: int  # how often the peer named an id that is now erased
    links_disclosed: int
    links_at_risk: int  # an estimate of what a cheat could have found with `spent`
    links: int  # in our graph now
    first: str | None
    last: str | None
    unseen: list[str]
    suggested: int = 0  # the entries in the rows that it got in mode `suggest`
    bits_disclosed: int = 0  # the most that the answers to `spent` can have carried


class ErasedId(msgspec.Struct, frozen=True):
    """An id, and how many audit rows, charges and pairs of jobs named it."""

    id: str
    audit: int
    charges: int
    pairs: int


class EraseReport(msgspec.Struct, frozen=True):
    """The reply to `erase`."""

    ids: list[ErasedId]
    out_of_reach: list[str]
    warnings: list[str]


class IdCheckReport(msgspec.Struct, frozen=True):
    """The reply to `overlap`. If the share is near zero, `causes` lists the likely ones."""

    peer: str
    share: float
    low: float
    high: float
    sampled: int
    matched: int
    causes: list[str]


class LastIdCheck(msgspec.Struct, frozen=True):
    """The share of our ids that a peer knew when we last checked, with its bounds."""

    time: str
    share: float
    low: float
    high: float


class PingReport(msgspec.Struct, frozen=True):
    """The reply to `ping`."""

    peer: str
    ms: float
    terms: dict[str, Any]  # the fields of the peer's message `terms`
    ids: LastIdCheck | None = None
    warnings: list[str] = []


class ProtectedReport(msgspec.Struct, frozen=True):
    """The number of protected ids, of those that match no node, and of those that are new."""

    ids: int
    unmatched: int
    new: int | None


class ReloadReport(msgspec.Struct, frozen=True):
    """The reply to `reload`."""

    nodes: int
    edges: int
    peers: int
    graph_changed: bool
    warnings: list[str] = []
    protected: ProtectedReport | None = None


class Exposure(msgspec.Struct, frozen=True):
    """What a policy lets a malicious peer learn in one window."""

    links_tested: int  # a rough figure, and no bound
    share: float  # `links_tested`, as a share of `possible_links`
    epsilon_per_link: float | None
    delta_per_link: float | None
    summary: str
    links_at_risk: int = 0  # an estimate of the links that it could find
    share_at_risk: float = 0.0  # `links_at_risk`, as a share of `links`
    links: int = 0  # in our graph
    possible_links: int = 0  # all pairs of our nodes
    bits_disclosed: int = 0  # the most that its answers can carry


class BudgetUse(msgspec.Struct, frozen=True):
    """One of a peer's budgets. Where the policy sets none, only `used` has a value."""

    used: int
    limit: int | None
    left: int | None


class BudgetReport(msgspec.Struct, frozen=True, kw_only=True):
    """One peer's entry in the reply to `budget`."""

    peer: str
    window_seconds: float
    pairs: BudgetUse
    pairs_per_node: BudgetUse
    probes: BudgetUse
    total_pairs: BudgetUse | None = None
    expires: str | None = None
    frees_at: str | None
    exposure: Exposure
    removed: bool = False


class QueueStatus(msgspec.Struct, frozen=True):
    """The unfinished jobs by state, and the pairs that they have yet to ask."""

    queued: int
    running: int
    waiting: int
    pairs_left: int


class PeerStatus(msgspec.Struct, frozen=True):
    """One peer, and our connections with it."""

    name: str
    address: str | None
    outgoing: bool
    incoming: int
    error: str | None
    certificate: CertificateInfo
    ids: LastIdCheck | None = None
    standby: bool = False  # a connection is being kept open, by either side, for `dial`


class Replica(msgspec.Struct, frozen=True):
    """A daemon that shares our database, as it describes itself there."""

    id: str
    host: str
    pid: int
    listen: str
    version: str
    started: str
    graph: str  # a digest
    policy: str  # a digest


class ReplicaStatus(Replica, frozen=True):
    """A replica, and whether it is the one that replies."""

    this: bool


class Status(msgspec.Struct, frozen=True, kw_only=True):
    """The reply to `status`."""

    name: str
    version: str
    pid: int
    state: str
    started: str
    listen: str | None
    backend: str
    graph: GraphSummary
    masks: MaskStatus
    certificate: CertificateInfo
    jobs: QueueStatus
    peers: list[PeerStatus]
    replicas: list[ReplicaStatus] = []
    indexes: list[IndexStatus] = []
    warnings: list[str]


class PolicyReport(msgspec.Struct, frozen=True):
    """One peer's entry in what `check` reports."""

    name: str
    exposure: Exposure
    oversized_nodes: dict[str, int]  # the number of our nodes that exceed each limit


class CheckReport(msgspec.Struct, frozen=True):
    name: str
    running: bool
    backend: str
    backend_reason: str
    graph: GraphSummary
    certificate: CertificateInfo
    peers: list[PolicyReport]
    warnings: list[str]
    protected: ProtectedReport | None
    advice: list[str]
