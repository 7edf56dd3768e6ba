"""What a way of counting must say of itself. All other code looks it up here."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from pplpd.config.policy import Policy
from pplpd.crypto.batches import Spread
from pplpd.protocol.material import Materials, Recipe
from pplpd.protocol.messages import Linked, Message, Query, Refusal, Reply, Terms
from pplpd.protocol.padding import ladder
from pplpd.protocol.sets import Nodes, Sets, split

T = TypeVar("T")
Q = TypeVar("Q", bound=Query)


class Adjacency(Protocol):
    """None stands for an unknown node, which has no neighbours."""

    @property
    def nodes(self) -> int: ...

    def find(self, name: str) -> int | None: ...

    def neighbours(self, node: int | None) -> Nodes: ...

    def linked(self, x: int | None, y: int | None) -> bool: ...

    def encoded_names(self, nodes: Nodes) -> list[bytes]: ...

    def degrees_of(self, nodes: Nodes) -> Nodes: ...


def sets_of(graph: Adjacency, x: int | None, y: int | None) -> Sets:
    return split(x, y, graph.neighbours(x), graph.neighbours(y))


def longest_list(graph: Adjacency, nodes: Sequence[int | None]) -> int:
    return max(ladder(len(graph.neighbours(node))) for node in nodes)


class Side(NamedTuple):
    """All that one half of an exchange may use."""

    graph: Adjacency
    masks: Materials
    spread: Spread  # over the cores
    in_order: Spread  # on one core, giving way to other queries


class Step(NamedTuple, Generic[T]):
    """Arithmetic for a thread. Making a step takes its material, and so needs the event loop."""

    work: Callable[[], T]
    size: int = 0  # of its longest list
    light: bool = False  # it takes less time than the hop to a thread would


class Asking(NamedTuple, Generic[T]):
    """Send `query`, then `finish` with the reply, if it is of the type `answer`."""

    query: Query
    answer: type[Reply]
    finish: Callable[[Any], Step[T]]


class Pair(NamedTuple):
    x: str
    y: str
    nodes: tuple[int | None, int | None]
    bulk: bool
    weighted: bool  # the weighted scores are wanted


class Counted(NamedTuple):
    common_neighbours: int
    local: int
    terms: dict[str, int] | None = None
    scores: dict[str, float] | None = None
    epsilon: float | None = None
    delta: float | None = None


class CountTerms(NamedTuple):
    local1: int
    local2: int
    crossover1: int
    crossover2: int
    overlap: int

    @property
    def common_neighbours(self) -> int:
        return self.local1 + self.local2 + self.crossover1 + self.crossover2 - self.overlap

    def counted(self, scores: dict[str, float] | None = None) -> Counted:
        return Counted(self.common_neighbours, self.local1, self._asdict(), scores)


class Demand(NamedTuple):
    """What a query needs of a policy. Nothing here comes from the answerer's graph."""

    way: "Way[Any] | None"  # None for a check of ids
    needs: tuple[str, ...] = ()  # the keys that must be true
    longest: int = 0  # of the asker's padded lists


class Price(NamedTuple):
    kind: str  # for the audit, the log and the metrics
    nodes: tuple[str, ...]
    probes: int
    demand: Demand


class Answerable(ABC, Generic[Q]):
    """The answerer's half of an exchange."""

    name: str
    messages: ClassVar[tuple[type[Message], ...]]

    def takes(self, query: Query) -> bool:
        return isinstance(query, self.messages)

    @abstractmethod
    def price(self, query: Q) -> Price:
        """From the query's form alone. Raises ProtocolError if the form is wrong."""

    @abstractmethod
    def answer(self, side: Side, policy: Policy, query: Q) -> Step[Reply]: ...


class Way(Answerable[Q]):
    mode: ClassVar[str]
    suite: str | None = None
    gives: ClassVar[tuple[str, ...]] = ()  # what it can do beyond counts, by the policy's keys

    # Whether the asker reads the peer's terms before it starts. A way must, if the first release
    # did not know it, or if its start is too slow to waste on a refusal.
    reads_terms: ClassVar[bool] = False
    at_once = 16  # a job's pairs in flight to one peer; few slow ones are enough to fill the cores
    seconds_per_neighbour: float  # in a long job on two cores; only forecasts use it
    asks_with: Recipe
    answers_with: Recipe | None = None

    limit_key: ClassVar[str]  # the policy's limit on one padded list
    longest_possible: ClassVar[int]

    # What it discloses to a peer that changes its code. docs/threat-model.md has the measurements.
    links_per_pair: ClassVar[int]
    shows_members: ClassVar[bool] = False  # each probe tests one link

    @abstractmethod
    def probes(self, sets: Sets) -> int:
        """What a pair with these sets costs the asker."""

    @abstractmethod
    def ask_count(self, side: Side, pair: Pair) -> Step[Asking[Counted]]: ...

    def seconds(self, pairs: int, neighbours: int, terms: Terms) -> float:
        """Roughly how long a job takes, given the neighbours in all our padded lists."""
        return neighbours * self.seconds_per_neighbour

    def allowed_by(self, policy: Policy) -> bool:
        return self.mode in policy.modes and self.suite in (None, *policy.suites)

    def limit(self, terms: Policy | Terms) -> int:
        allowed: int = getattr(terms, self.limit_key)
        return min(allowed, self.longest_possible)

    def describe_limit(self, terms: Policy | Terms) -> str:
        """Whose limit it is, and whether it can be raised."""
        if (limit := self.limit(terms)) < self.longest_possible:
            return f"its {self.limit_key} = {limit}, which only its operator can raise"
        return f"its {self.limit_key} = {limit}, the most that {self.name} can carry"

    def _halt(self, side: Side, policy: Policy, nodes: Sequence[int | None]) -> Reply | None:
        """These replies say something of our graph, so they come after the charge."""
        if policy.direct_links == "disclose" and len(nodes) == 2 and side.graph.linked(*nodes):
            return Linked()
        if longest_list(side.graph, nodes) > self.limit(policy):
            detail = f"a node has more neighbours there than {self.describe_limit(policy)}"
            return Refusal(self.limit_key, detail)
        return None


class WayWithDegrees(Way[Q]):
    """A node's joint degree is ours plus theirs, less the neighbours that both know."""

    gives: ClassVar[tuple[str, ...]] = ("degrees",)

    @abstractmethod
    def degree_probes(self, degree: int) -> int: ...

    @abstractmethod
    def ask_degree(self, side: Side, name: str, *, bulk: bool) -> Step[Asking[int]]: ...
