"""The messages that all counting protocols share. docs/protocol.md gives their meaning."""

from typing import Annotated

import msgspec
from msgspec import Meta

from pplpd.model.text import MAX_ID_BYTES

VERSION = 1
PIECE_SIZE = 2**20

NodeId = Annotated[str, Meta(min_length=1, max_length=MAX_ID_BYTES)]
Word = Annotated[str, Meta(max_length=64)]
Sentence = Annotated[str, Meta(max_length=500)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Seconds = Annotated[float, Meta(ge=0, le=10**9)]
Rate = Annotated[float, Meta(ge=0.001, le=1e12)]
IndexId = Annotated[str, Meta(pattern="^[0-9a-f]{64}$", max_length=64)]
Share = Annotated[float, Meta(ge=0, le=1)]
Epsilon = Annotated[float, Meta(gt=0, le=1000)]


class Message(msgspec.Struct, frozen=True, tag_field="type"):
    """Anything that goes over a connection."""

    def __repr__(self) -> str:
        # Masks and ids stay out of tracebacks and logs.
        return f"<{type(self).__name__}>"


class Reply(Message, frozen=True):
    """What the answerer sends back under a request's number."""

    @property
    def longest(self) -> int:
        """The length of the reply's longest list, if the asker's work grows with that."""
        return 0

    @property
    def outcomes(self) -> list[str]:
        """The outcome of each query that the reply answers, for the log and the metrics."""
        return ["ok"]

    def without_direct_link(self) -> "Reply":
        """Drop any part of the reply that says whether the answerer links the pair."""
        return self


class BudgetLeft(msgspec.Struct, frozen=True):
    """What the asker has left of its budgets, by the answerer's ledger."""

    pairs: Count
    pairs_per_node: Count  # for the node that has least
    probes: Count
    total_pairs: Count | None = None
    frees_in: Seconds | None = None  # until the oldest charge leaves the window

    @property
    def usable_pairs(self) -> int:
        return self.pairs if self.total_pairs is None else min(self.pairs, self.total_pairs)


class BudgetUsed(msgspec.Struct, frozen=True):
    """What the asker has used. This can exceed a limit that has since been lowered."""

    pairs: Count
    pairs_per_node: Count
    probes: Count
    total_pairs: Count


class IndexOffer(msgspec.Struct, frozen=True):
    """The index that the answerer has for mode `blind`."""

    id: IndexId
    bytes: Annotated[int, Meta(ge=1, le=2**62)]


class Terms(Reply, frozen=True, tag="terms"):
    """The answerer's policy, as the asker is told it."""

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
    # Version 0.1 sends none of the rest.
    suites: list[Word] | None = None
    overlap: bool = False
    neighbour_degrees: bool = False
    total_pairs: Count | None = None
    expires: Word | None = None
    prefixes_differ: bool = False
    left: BudgetLeft | None = None
    # Versions up to 0.2 send none of the rest.
    paths: bool | None = None
    blind_size: Count | None = None
    index: IndexOffer | None = None
    index_progress: Share | None = None  # in reply to a ping, while there is no index yet
    # Versions up to 0.3 send none of the rest. The last two are only in the reply to a ping.
    suggestions: Count | None = None
    index_failed: bool | None = None  # building it has failed, and is not yet being tried again
    used: BudgetUsed | None = None  # sent together with `left`


class Hello(Message, frozen=True, tag="hello", omit_defaults=True):
    """The asker's first message."""

    versions: list[int]
    ids: Word
    prefixes: list[Word] | None = None
    follows_terms: bool = False  # the asker takes new terms at any time, under the number 0
    standby: bool = False  # the sender will not ask, and offers the connection for being asked


class Welcome(Message, frozen=True, tag="welcome", omit_defaults=True):
    """The answerer's acceptance of a hello."""

    version: int
    replicas: Count = 1  # the daemons behind this address; a job opens a connection for each
    terms: Terms | None = None
    standby: bool | None = None  # whether such an offer is accepted; None from versions up to 0.3


class Goodbye(Message, frozen=True, tag="goodbye"):
    """The answerer turns a hello down, or asks for a new connection."""

    detail: Sentence


class Working(Message, frozen=True, tag="working"):
    """A heartbeat, by which slow work or a standby connection is told from a dead connection."""


class Part(Message, frozen=True, tag="part"):
    """A slice of a message that is too long for one frame."""

    data: bytes
    last: bool


class Ping(Message, frozen=True, tag="ping", omit_defaults=True):
    """A request for the answerer's terms, which costs nothing."""

    budget: bool = False  # asks for `left` too


class IndexRequest(Message, frozen=True, tag="index"):
    """A request for PIECE_SIZE bytes of an index, which costs nothing."""

    index: IndexId
    offset: Count


class IndexPiece(Reply, frozen=True, tag="index_piece"):
    """The requested bytes of an index, or as many as are left."""

    data: bytes


class Linked(Reply, frozen=True, tag="linked"):
    """The answerer links the pair itself, and gives no count."""

    @property
    def outcomes(self) -> list[str]:
        return ["linked"]


class Refusal(Reply, frozen=True, tag="refusal"):
    """The answerer will not answer. `reason` is usually the key of the limit in its policy."""

    reason: Word
    detail: Sentence
    retry_after: Seconds | None = None  # None: waiting will not help
    node: NodeId | None = None  # with `pairs_per_node`
    per_second: Rate | None = None  # with `pairs_per_second`

    @property
    def outcomes(self) -> list[str]:
        return ["slowed" if self.per_second else "refused"]


SHARED_MESSAGES = (
    *(Hello, Welcome, Goodbye, Working, Part),
    *(Ping, Terms, IndexRequest, IndexPiece, Linked, Refusal),
)
