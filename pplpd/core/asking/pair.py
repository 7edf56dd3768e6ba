"""One pair to ask a peer about: what all modes have in common.

`NamedPair` serves the modes whose queries name x and y, and `BlindPair` the mode that hides them.
In every mode, a pair that we link ourselves is not asked about unless the options say so. A peer
that can guess our list of pairs sees such gaps.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Container, Sequence
from contextlib import suppress
from typing import ClassVar, NamedTuple, Self

from msgspec.structs import replace

from pplpd.core.asking.asker import Asker
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.requests import RefusedError
from pplpd.core.policy import PeerSettings
from pplpd.core.protocol.interface import PeerProtocol
from pplpd.core.protocol.messages import Terms
from pplpd.core.snapshot import QueryEvent, Snapshot
from pplpd.model.errors import InputError, PplpdError, ProtectedError
from pplpd.model.graph import Graph
from pplpd.model.ids import IdScheme
from pplpd.model.results import Result
from pplpd.model.text import timestamp

ERASED = "an id of this pair was erased"
BOTH_LINK = 'the peer links them too, and gives no count unless its direct_links = "hide"'

Page = Sequence[tuple[str, str]]


class JobContext(NamedTuple):
    """What the pairs of one job share."""

    erased: Container[str]  # the ids that have been erased since the job was queued
    # Given a node and a function that asks the peer for its joint degree, this returns the degree.
    degrees: Callable[[str, Callable[[], Awaitable[int]]], Awaitable[int]]
    ranks_links: bool  # a disclosed link needs our own count too, by which it is ranked


class Answer(NamedTuple):
    """A result. In mode `suggest`, `data` has the pseudonyms or the row that came with it."""

    result: Result
    data: bytes | None = None


class Cost(NamedTuple):
    """What a peer would charge for some pairs, under the keys of its policy."""

    pairs: int = 0  # the queries sent, those for a degree included
    pairs_per_node: int = 0  # of the busiest node
    probes: int = 0
    neighbours: int = 0  # in all our padded lists, which is what takes the time
    too_large: int = 0  # the pairs that the peer's terms can never let through
    warnings: Sequence[str] = ()


# Given a peer's name, the protocol that we would use and its terms if we know them.
CostAtPeer = Callable[[str, PeerProtocol, Terms | None], Cost]


class Pair(ABC):
    """A pair, through all the attempts to ask about it. To try again, call `ask` again.

    `chosen_by_graph` lists the ends, "x" or "y", that our graph and not an analyst has chosen.
    `normalised_by` is the id scheme that has already been applied, if that is known.
    """

    # If all queries are alike, no pair can be the reason why the peer failed.
    queries_are_alike: ClassVar[bool]
    per_message = 1

    def __init__(
        self,
        asker: Asker,
        options: QueryOptions,
        x: str,
        y: str,
        *,
        job: JobContext | None = None,
        chosen_by_graph: Container[str] = (),
        normalised_by: IdScheme | None = None,
    ) -> None:
        self.x, self.y = x, y
        self._asker, self._options, self._job = asker, options, job
        self._chosen_by_graph = chosen_by_graph
        self._scheme, self._normalised = normalised_by, (x, y)

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The ids that its queries show the peer. A job's scheduler is told no others."""

    @classmethod
    @abstractmethod
    def cost_of(
        cls, pages: Sequence[Page], scale: float, snapshot: Snapshot, options: QueryOptions
    ) -> CostAtPeer:
        """Estimate the cost of a job that is `scale` times as long as these pages of its pairs.

        This is called before any peer is pinged, and the function that it returns afterwards.
        """

    @classmethod
    def most_neighbours(cls, settings: PeerSettings) -> int | None:
        """Return how many neighbours a pair may have in our graph, if we are to choose it."""
        return None

    @abstractmethod
    async def _ask_peer(self) -> Result: ...

    async def ask(self) -> Result:
        """Return the result, or raise RefusedError, PeerError or InputError if there is none."""
        options, graph = self._options, self._asker.snapshot().graph
        with suppress(InputError):  # each mode has its own way with a pair that fails the check
            x, y = self.check()
            if not options.asks_about_links and graph.linked(graph.find(x), graph.find(y)):
                event = QueryEvent("asked", options.peer, None, options.mode, "linked_locally", 0.0)
                self._asker.observe(event)
                return Result(x, y, "linked_locally", options.mode, suite=self._likely_suite())
        return await self._ask_peer()

    async def ask_with(self, _: Sequence[Self]) -> list[Answer]:
        return [Answer(await self.ask())]

    def check(self) -> tuple[str, str]:
        """Return x and y as our graph spells them, or raise InputError if they may not be sent."""
        snapshot = self._asker.snapshot()
        if self._job and (self.x in self._job.erased or self.y in self._job.erased):
            raise InputError(ERASED)
        if snapshot.ids is not self._scheme:  # a reload may change the scheme
            self._normalised = checked_pair(snapshot.ids, self.x, self.y)
            self._scheme = snapshot.ids
        x, y = self._normalised
        snapshot.check_may_send(x, y)
        for end, name in (("y", y), ("x", x)):
            if end in self._chosen_by_graph and snapshot.graph.find(name) is None:
                raise InputError(f"{end} was not asked about: it has opted out, or left our graph")
        return x, y

    def unanswered(self, error: PplpdError) -> Result:
        mode, suite = self._options.mode, self._likely_suite()
        return unanswered(Result(self.x, self.y, "failed", mode, suite=suite), error)

    def _likely_suite(self) -> str | None:
        protocol = self._asker.likely_protocol(self._options)
        return protocol.suite if protocol else None


def unanswered(failed: Result, error: PplpdError) -> Result:
    """Give a failed result the error as its reason. A refusal also changes its status."""
    result = replace(failed, reason=str(error))
    if isinstance(error, ProtectedError):
        return replace(result, status="refused", limit=error.limit)
    if not isinstance(error, RefusedError):
        return result
    wait = error.refusal.retry_after
    retry_at = None if wait is None else timestamp(time.time() + wait)
    return replace(result, status="refused", limit=error.refusal.reason, retry_at=retry_at)


def checked_pair(ids: IdScheme, x: str, y: str) -> tuple[str, str]:
    pair = []
    for label, name in (("x", x), ("y", y)):
        try:
            pair.append(ids.normalise(name))
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    if pair[0] == pair[1]:
        raise InputError("x and y are the same node; give two different ids")
    return pair[0], pair[1]


def protected_note(graph: Graph, **names: str) -> str | None:
    protected = [label for label, name in names.items() if name in graph.protected]
    return f"{_are(protected)} protected, and so left out of our graph" if protected else None


def unknown_note(graph: Graph, **names: str) -> str | None:
    """Say why our graph lacks some of these ids."""
    others = {label: name for label, name in names.items() if name not in graph.protected}
    unknown = [label for label, name in others.items() if graph.find(name) is None]
    typo = unknown and f"{_are(unknown)} not in our graph; check for a typo"
    return ". ".join(note for note in (protected_note(graph, **names), typo) if note) or None


def _are(labels: list[str]) -> str:
    return f"{' and '.join(labels)} {'is' if len(labels) == 1 else 'are'}"
