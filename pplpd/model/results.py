"""The records in the daemon's replies. Later releases may add fields.

The public client returns `Result`, `Job`, `Forecast` and `Plan`. The others are those in which
the core reports on itself: `Suggestion`, and the sections of `status`.
"""

from typing import Any, Literal

import msgspec

SINCE_LINKED = "our graph has since linked this pair"  # a note in a ranking


class _Record(msgspec.Struct, frozen=True):
    def as_dict(self) -> dict[str, Any]:
        """Return the fields as they appear on the socket and in `--json`."""
        fields: dict[str, Any] = msgspec.to_builtins(self)
        return fields


class Result(_Record, frozen=True, omit_defaults=True):
    """The answer for one pair. `refused` and `failed` have a reason in place of a count."""

    x: str
    y: str
    status: Literal["ok", "linked_locally", "linked_at_peer", "refused", "failed"]
    mode: str
    common_neighbours: int | None = None
    local: int | None = None
    terms: dict[str, int] | None = None  # the terms that make up the count
    scores: dict[str, int | float] | None = None
    epsilon: float | None = None
    delta: float | None = None
    reason: str | None = None
    limit: str | None = None
    retry_at: str | None = None
    note: str | None = None
    suite: str | None = None
    paths: int | None = None
    rank: int | None = None  # among x's candidates, in a recommendation for many nodes
    partial: bool | None = None  # an answer is missing, from a peer or for another candidate of x
    final: bool | None = None  # refused or failed, and not asked again by `retry`
    # In mode `suggest`, these replace `common_neighbours`.
    score: float | None = None
    suggested: bool | None = None  # a peer's row had y
    # With several peers, these replace `common_neighbours`.
    at_least: int | None = None
    estimate: int | None = None
    peers: "dict[str, Result] | None" = None

    @property
    def parts(self) -> "list[Result]":
        """List the result from each peer. With one peer, that is this result itself."""
        return list(self.peers.values()) if self.peers else [self]

    @property
    def is_answered(self) -> bool:
        return self.status not in ("refused", "failed")

    @property
    def is_settled(self) -> bool:
        """Tell whether the result is final, so that `retry` does not ask for it again."""
        return self.is_answered or bool(self.final)


class Job(_Record, frozen=True):
    """A job's progress. `reason` says why it waits or ended early, and `until` when a wait ends.

    With several peers, the counts and the reason are those of the peer that has done worst.
    """

    job: int
    peer: str
    mode: str
    state: Literal["queued", "running", "waiting", "done", "cancelled"]
    pairs: int
    done: int
    refused: int
    failed: int
    user: str
    uid: int
    submitted: str
    reason: str | None = None
    until: str | None = None
    outcomes: dict[str, int] = msgspec.field(default_factory=dict)  # counts, by status
    scores: list[str] = msgspec.field(default_factory=list)
    limit: str | None = None  # the policy key of the budget that the job is waiting for
    kind: str = "pairs"  # `pairs`, `evaluation`, or `nodes` or `all` for recommendations
    nodes: int | None = None  # how many nodes get recommendations, if there are several
    peers: "dict[str, Job] | None" = None
    warning: str | None = None  # set if an unfinished job names pairs that we now want hidden
    hides_pairs: bool | None = None  # from the peer; None if the daemon is too old to say
    suggests: bool = False  # it asks for the peers' own best links, and not for counts
    name: str | None = None
    began: str | None = None  # when its first result came
    ended: str | None = None
    graph_changed: bool | None = None  # since it was queued; None for a job of an older release

    @property
    def parts(self) -> "list[Job]":
        """List the job's progress at each peer. With one peer, that is this record itself."""
        return list(self.peers.values()) if self.peers else [self]

    @property
    def answered(self) -> int:
        return self.done - self.refused - self.failed

    @property
    def is_refused(self) -> bool:
        """Tell whether the peer has refused a pair, for good or until a budget is renewed."""
        return self.refused > 0 or self.limit is not None


class Forecast(_Record, frozen=True):
    """How much of the peer's budgets a job would use, and when it would end."""

    pairs: int
    unknown: int  # pairs that name an id which our graph lacks
    cost: dict[str, int]
    sampled: bool  # the job is so long that the figures are estimates
    left: dict[str, int | float | None] | None  # of each budget; None if the peer did not say
    waits: bool  # the job would have to wait for a budget's next window
    seconds: float | None  # None if it cannot finish, or the peer is out of reach
    ends: str | None
    warnings: list[str]
    nodes: dict[str, int] | None = None  # how many nodes are finished at each stage
    peer_set: str | None = None  # the command by which the peer would let the job finish at once
    peers: "dict[str, Forecast] | None" = None  # if set, the fields above are the slowest peer's


class Plan(_Record, frozen=True):
    """What a recommendation or an evaluation costs, and what it shows the peer."""

    job: int | None  # None after a dry run
    candidates: int
    decoys: int
    pairs: int
    probes: int
    leak: str
    note: str | None = None
    forecast: Forecast | None = None
    nodes: int | None = None  # how many nodes get recommendations, if there are several
    existed: bool = False  # `job` already had the name, so nothing was planned or queued


class Suggestion(msgspec.Struct, frozen=True):
    """One entry in the reply to `suggestions`: y is in the row of x."""

    x: str
    y: str
    score: float


IndexState = Literal["building", "fetching", "ready", "failed"]


class CertificateInfo(msgspec.Struct, frozen=True):
    """A certificate's fingerprint, which two holders compare, and its date of expiry."""

    fingerprint: str
    expires: str


class MaskStatus(msgspec.Struct, frozen=True):
    """How many masks are precomputed, and how often a query found its mask ready."""

    ready: float  # the share of nodes that have a mask
    sealed_ready: int
    memory: int
    memory_limit: int
    hits: int
    misses: int


class IndexStatus(msgspec.Struct, frozen=True):
    """An index for mode `blind`: our copy of a peer's, or our own if `peer` is None."""

    peer: str | None
    state: IndexState
    progress: float  # the share that has been built or fetched
    bytes: int | None
    blind_size: int | None = None
    large_nodes: int | None = None  # set only for our own index
    error: str | None = None
