"""What the core reports of itself, as parts of the reply to `status`."""

from typing import Literal

import msgspec

IndexState = Literal["building", "fetching", "ready", "failed"]


class CertificateInfo(msgspec.Struct, frozen=True):
    """What two holders compare, and when the certificate must have been renewed."""

    fingerprint: str
    expires: str


class MaskStatus(msgspec.Struct, frozen=True):
    """How much is precomputed."""

    ready: float  # the share of nodes that have a mask
    sealed_ready: int
    memory: int
    memory_limit: int
    hits: int
    misses: int


class IndexStatus(msgspec.Struct, frozen=True):
    """An index for mode `blind`: our copy of a peer's, or without `peer` one of our own."""

    peer: str | None
    state: IndexState
    progress: float  # of the building or the fetching
    bytes: int | None
    blind_size: int | None = None
    large_nodes: int | None = None  # of our own
    error: str | None = None
