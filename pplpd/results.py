"""The replies that the public client returns. Later releases may add fields."""

from typing import Any, Literal

import msgspec


class _Record(msgspec.Struct, frozen=True):
    def as_dict(self) -> dict[str, Any]:
        """The record as it stands on the socket and in `--json`."""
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
    terms: dict[str, int] | None = None  # the parts of the count
    scores: dict[str, int | float] | None = None
    epsilon: float | None = None
    delta: float | None = None
    reason: str | None = None
    limit: str | None = None
    retry_at: str | None = None
    note: str | None = None
    suite: str | None = None
    paths: int | None = None


class Job(_Record, frozen=True):
    """A job's progress. `reason` says why it waits or ended early, and `until` for how long."""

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
    outcomes: dict[str, int] = msgspec.field(default_factory=dict)  # its results, by status
    scores: list[str] = msgspec.field(default_factory=list)


class Forecast(_Record, frozen=True):
    """What a job would cost, of the peer's budgets, and when it would end."""

    pairs: int
    unknown: int  # pairs that name an id which our graph lacks
    cost: dict[str, int]
    sampled: bool  # the job is so long that the figures are estimates
    left: dict[str, int | float | None] | None  # None if the peer did not say
    waits: bool  # for a new window
    seconds: float | None  # None if it cannot finish, or the peer is out of reach
    ends: str | None
    warnings: list[str]


class Plan(_Record, frozen=True):
    """What a recommendation costs, and what it shows the peer. A dry run has no job."""

    job: int | None
    candidates: int
    decoys: int
    pairs: int
    probes: int
    leak: str
    note: str | None = None
    forecast: Forecast | None = None
