"""Every message of the wire protocol. docs/protocol.md gives their meaning."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from pplpd.text import MAX_ID_BYTES

VERSION = 1

NodeId = Annotated[str, Meta(min_length=1, max_length=MAX_ID_BYTES)]
Word = Annotated[str, Meta(max_length=64)]
Sentence = Annotated[str, Meta(max_length=500)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Seconds = Annotated[float, Meta(ge=0, le=10**9)]
Rate = Annotated[float, Meta(ge=0.001, le=1e12)]
Epsilon = Annotated[float, Meta(gt=0, le=1000)]
Suite = Literal["x25519", "modp2048"]
ThreeLists = tuple[bytes, bytes, bytes]


class _Message(msgspec.Struct, frozen=True, tag_field="type"):
    def __repr__(self) -> str:
        # Masks and ids stay out of tracebacks and logs.
        return f"<{type(self).__name__}>"


class Hello(_Message, frozen=True, tag="hello"):
    versions: list[int]
    ids: Word


class Welcome(_Message, frozen=True, tag="welcome"):
    version: int
    replicas: Count = 1  # behind this address, so that a job can open a connection for each


class Goodbye(_Message, frozen=True, tag="goodbye"):
    detail: Sentence


class Working(_Message, frozen=True, tag="working"):
    """The answerer's heartbeat, which lets the asker tell a long answer from a dead link."""


class Part(_Message, frozen=True, tag="part"):
    """A slice of a message that is too long for one frame."""

    data: bytes
    last: bool


class Ping(_Message, frozen=True, tag="ping"):
    pass


class Terms(_Message, frozen=True, tag="terms"):
    """The reply to a ping: the answerer's policy for this asker."""

    modes: list[Word]
    direct_links: Word
    degrees: bool
    pairs_per_second: Rate
    window: Seconds
    pairs: Count
    pairs_per_node: Count
    probes: Count
    max_list: Count
    max_sealed_list: Count
    epsilon: Epsilon | None = None


class PsiQuery(_Message, frozen=True, tag="psi"):
    x: NodeId
    y: NodeId
    suite: Suite
    lists: ThreeLists
    bulk: bool = False


class PsiAnswer(_Message, frozen=True, tag="psi_answer"):
    returned: ThreeLists
    tags: ThreeLists
    local2: Count


class DegreeQuery(_Message, frozen=True, tag="degree"):
    node: NodeId
    suite: Suite
    elements: bytes
    bulk: bool = False


class DegreeAnswer(_Message, frozen=True, tag="degree_answer"):
    returned: bytes
    tags: bytes
    degree: Count


class SealedQuery(_Message, frozen=True, tag="sealed"):
    x: NodeId
    y: NodeId
    sizes: tuple[Count, Count]
    salt: Annotated[bytes, Meta(min_length=32, max_length=32)]
    key: Annotated[bytes, Meta(min_length=33, max_length=33)]
    cells: bytes
    bulk: bool = False


class Noise(msgspec.Struct, frozen=True):
    epsilon: Epsilon
    delta: Annotated[float, Meta(ge=0, le=1)]
    shift: Count


class SealedAnswer(_Message, frozen=True, tag="sealed_answer"):
    entries: bytes
    noise: Noise | None = None


class Linked(_Message, frozen=True, tag="linked"):
    pass


class Refusal(_Message, frozen=True, tag="refusal"):
    reason: Word
    detail: Sentence
    retry_after: Seconds | None = None  # None: waiting will not help
    node: NodeId | None = None  # with `pairs_per_node`
    per_second: Rate | None = None  # with `pairs_per_second`


Query = PsiQuery | DegreeQuery | SealedQuery
Reply = Terms | PsiAnswer | DegreeAnswer | SealedAnswer | Linked | Refusal
Message = Hello | Welcome | Goodbye | Working | Part | Ping | Query | Reply
