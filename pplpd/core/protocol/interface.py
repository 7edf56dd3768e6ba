"""What a counting protocol gives the rest of pplpd, and what it gets from it.

A round trip has two roles, the asker's and the answerer's. Each is a small object that serves one
query. Making a role takes its precomputed masks, and so happens on the event loop. Its methods do
the arithmetic, and may run on any thread:

    query = asker.query()           answerer.receive(query)
                                    answer = answerer.answer()
    result = asker.receive(answer)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, NamedTuple, Protocol, TypeVar

from msgspec import Meta

from pplpd.core.crypto.arrays import ChunkRunner, Rows
from pplpd.core.crypto.elgamal import PrecomputedFilter
from pplpd.core.crypto.group import Masker
from pplpd.core.crypto.secp256k1 import COMPRESSED_SIZE
from pplpd.core.crypto.x25519 import Backend, Portable
from pplpd.core.crypto.zero_tests import IndexKey, Sums, asker_masks
from pplpd.core.policy import Policy, hides_pair, suggests
from pplpd.core.protocol.messages import Message, Reply, Terms
from pplpd.core.protocol.sets import Sets
from pplpd.model.graph import Graph, Nodes

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

PublicKey = Annotated[bytes, Meta(min_length=COMPRESSED_SIZE, max_length=COMPRESSED_SIZE)]


class Once(Generic[T]):
    """A secret that serves one query: the first caller gets it, and nobody after."""

    __slots__ = ("_content",)

    def __init__(self, content: T) -> None:
        self._content = [content]

    def spend(self) -> T:
        try:
            return self._content.pop()
        except IndexError:
            raise RuntimeError("a one-time key was about to be used twice") from None


class Mask(NamedTuple):
    """A key and, if there was time to precompute them, one node's neighbours under it."""

    key: bytes
    elements: Rows | None = None


OneTimeMask = Once[Mask]


class MaskKind(NamedTuple):
    """A kind of mask to precompute for each node."""

    name: str
    masker: Callable[[Backend, ChunkRunner], Masker]
    # A padded mask has a row for each entry of the padded list. Nodes of up to 16 neighbours
    # have theirs ready only when unknown ids do, so that both take equally long.
    padded: bool = False
    slow: bool = False  # if so, a peer's queries do not make us precompute it for every node


class BatchKind(NamedTuple):
    """The masks for one of our queries in `blind`, under the public key of a peer's index."""

    public_key: bytes
    rows: int

    def make(self, run_chunks: ChunkRunner) -> Rows:
        return asker_masks(self.public_key, self.rows, run_chunks)


# The function returns the rows. If they were not precomputed, it makes them with the runner.
OneTimeBatch = Once[Callable[[ChunkRunner], Rows]]


class GroupElements(Protocol):
    """A masker, and the group elements that a query needs besides its masks."""

    @property
    def masker(self) -> Masker: ...

    @property
    def has_hashed_all(self) -> bool:
        """Whether every id is already hashed, so that `hashed_ids` only looks them up."""

    def hashed_ids(self, nodes: Nodes) -> Rows:
        """Return the nodes' ids, hashed to the group."""

    def dummies(self, count: int) -> Rows:
        """Return random elements that nobody has been given before."""


class MaskSource(Protocol):
    """Hands out what was precomputed. Only the event loop may call it."""

    def elements(self, kind: MaskKind, /) -> GroupElements: ...

    def take(self, kind: MaskKind, nodes: Sequence[int | None], /) -> list[OneTimeMask]:
        """Take a mask for each node of one query. The nodes must differ."""

    def take_filter(self, cells: int, /) -> Once[PrecomputedFilter]: ...

    def take_batch(self, kind: BatchKind, /) -> OneTimeBatch: ...


class LocalParty(NamedTuple):
    """All that a role may use."""

    graph: Graph
    masks: MaskSource
    parallel: ChunkRunner  # on every idle core
    serial_yielding: ChunkRunner  # on one core, giving way to other queries
    index_key: IndexKey | None = None  # of the index that a query in `blind` names
    backend: Backend = Portable()


class PairTests(NamedTuple):
    """All that a query in `blind` needs of its pair: sums of rows that were read from an index."""

    index_id: str
    public_key: bytes
    size: int
    sums: Sequence[Sums]
    local: int | None  # our own count; None if the tests are about nobody


class Question(NamedTuple):
    """What the asker wants to know about a pair or a node. Some queries name neither."""

    names: tuple[str, ...]
    nodes: Sequence[int | None]  # their numbers in our graph, with None for an unknown id
    weighted: bool = False  # the weighted scores are wanted
    paths: bool = False  # the paths of three links are wanted, for `katz`
    tests: PairTests | None = None  # in `blind`, in place of the names


class Requirements(NamedTuple):
    """What a query needs of the answerer's policy."""

    protocol: "PeerProtocol | None"  # None for an id check
    flags: tuple[str, ...] = ()  # the policy's keys that must be true
    longest: int = 0  # the length of the asker's longest padded list
    index_id: str | None = None  # the answerer's index must have this id


class QueryFootprint(NamedTuple):
    """What a query names, costs and needs. Nothing here comes from the answerer's graph."""

    kind: str  # for the audit, the log and the metrics
    names: tuple[str, ...]
    probes: int
    requirements: Requirements
    is_batch: bool = False  # each name is a query of its own, and is charged as one


class Query(Message, frozen=True, kw_only=True):
    """A request that is charged for."""

    bulk: bool = False  # it belongs to a job; `asking/asker.py` sets this as it sends the query

    def footprint(self) -> QueryFootprint:
        """Judge the query by its form alone. Raise ProtocolError if the form is wrong."""
        raise NotImplementedError


class AskerRole(Protocol[T_co]):
    """The asker's half of a round trip."""

    def query(self) -> Query: ...

    def receive(self, answer: Any, /) -> T_co:
        """Read the answer. Raise ProtocolError for its form, and never for what matched."""


class AnswererRole(Protocol):
    """The answerer's half of a round trip."""

    def receive(self, query: Any, /) -> None:
        """Read the query. Raise ProtocolError for an invalid element, whatever our graph holds."""

    def answer(self) -> Reply: ...


@dataclass(frozen=True)
class RoundTrip(Generic[T]):
    """One kind of query, its answer, and how to make each role. The asker ends with a T."""

    query: type[Query]
    answer: type[Reply]
    asker: Callable[[LocalParty, Question], AskerRole[T]]
    answerer: Callable[[LocalParty, Sequence[int | None], Policy], AnswererRole]


class CountParts(NamedTuple):
    """The five parts of a count in mode `psi`. docs/protocol.md defines them."""

    local1: int
    local2: int
    crossover1: int
    crossover2: int
    overlap: int

    def result(self, paths: int | None, scores: dict[str, float] | None = None) -> "CountResult":
        total = self.local1 + self.local2 + self.crossover1 + self.crossover2 - self.overlap
        return CountResult(total, self.local1, parts=self, scores=scores, paths=paths)


class CountResult(NamedTuple):
    """What the asker learns about a pair."""

    common_neighbours: int
    local: int
    parts: CountParts | None = None
    scores: dict[str, float] | None = None
    paths: int | None = None
    epsilon: float | None = None
    delta: float | None = None
    # In `blind`, these come with the count, and not in its place.
    linked: bool = False
    incomplete: bool = False


@dataclass(frozen=True, kw_only=True)
class ProtocolProfile:
    """What scheduling, forecasts and risk figures know of a protocol. No role reads it."""

    # Scheduling.
    asker_masks: MaskKind | None
    answerer_masks: MaskKind | None
    in_flight: int  # how many of a job's pairs are sent at once; a few slow ones fill the cores
    is_quick: bool = False  # a query may take less than a round trip; see `asking/window.py`
    # The asker reads the peer's terms first, since a version 0.1 peer would hang up on the query,
    # or since the query is too slow to waste on a refusal.
    checks_terms_first: bool = False

    # Forecasts.
    probes: Callable[[Sets], int]  # what a pair is charged
    degree_probes: Callable[[int], int] | None = None  # what a joint degree is charged
    seconds_per_neighbour: float  # in a long job on two cores, until a job has measured it

    # What a malicious asker learns. docs/threat-model.md has the measurements.
    links_leaked_per_pair: int
    shows_members: bool = False  # each probe tests one link


@dataclass(frozen=True, kw_only=True, eq=False)
class PeerProtocol:
    """What a policy can allow, and a query can need: a mode, or one of a mode's suites."""

    mode: str
    suite: str | None = None
    supported_flags: tuple[str, ...] = ()  # the policy keys of what it can give beyond counts
    limit_key: str  # the policy key that limits the size of a node
    longest_possible: int
    profile: ProtocolProfile

    @property
    def name(self) -> str:
        return self.suite or self.mode

    @property
    def hides_pair(self) -> bool:
        return hides_pair(self.mode)

    @property
    def suggests(self) -> bool:
        return suggests(self.mode)

    def supports(self, *flags: str) -> bool:
        return set(flags) <= set(self.supported_flags)

    def allowed_by(self, policy: Policy) -> bool:
        return self.mode in policy.modes and self.suite in (None, *policy.suites)

    def limit(self, terms: Policy | Terms) -> int:
        return min(getattr(terms, self.limit_key) or 0, self.longest_possible)


@dataclass(frozen=True, kw_only=True, eq=False)
class CountingProtocol(PeerProtocol):
    """One way to count common neighbours."""

    count: RoundTrip[CountResult]
    degree: RoundTrip[int] | None = None  # a node's degree in both graphs together

    @property
    def round_trips(self) -> list[RoundTrip[Any]]:
        return [self.count, self.degree] if self.degree else [self.count]
