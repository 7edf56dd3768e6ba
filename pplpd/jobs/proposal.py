"""A job that is planned but not yet queued, and the order in which it asks its pairs."""

import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import trio
from numpy.typing import NDArray

from pplpd.analysis.shortlists import Mask, Shortlists, pair_keys, queries_for
from pplpd.api.rpc import RankingParams
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Cost
from pplpd.core.crypto.arrays import random_order
from pplpd.core.protocol.suggest import shuffled_slots
from pplpd.core.snapshot import Snapshot
from pplpd.jobs.job_store import PAGE
from pplpd.jobs.job_tables import POSITION, Origin, Purpose, StoredId, StoredNode, StoredPair
from pplpd.model.errors import BadPairError, InputError
from pplpd.model.graph import EMPTY, Graph, Nodes

_random = secrets.SystemRandom()

Slice = tuple[list[StoredPair], list[StoredNode], list[StoredId]]


class NodeNumbers:
    """Our graph's numbers for its nodes, and further ones for the ids that it lacks."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.graph, self._ids = snapshot.graph, snapshot.ids
        self.unknown: list[str] = []
        self._numbers: dict[str, int] = {}
        self._ids_read = 0

    def numbers(self, ids: Sequence[str]) -> Nodes:
        """Number the ids, without repeats. A bad id's index counts on from the earlier lists."""
        numbers = []
        for index, text in enumerate(ids, self._ids_read):
            try:
                numbers.append(self.number(self._ids.normalise(text)))
            except InputError as error:
                raise BadPairError(str(error), index) from None
        self._ids_read += len(ids)
        return np.array(list(dict.fromkeys(numbers)), np.int32)

    def number(self, name: str) -> int:
        if (number := self._numbers.get(name, self.graph.find(name))) is None:
            number = self._numbers[name] = self.graph.nodes + len(self.unknown)
            self.unknown.append(name)
        return number

    def find_all(self, names: Sequence[str]) -> Nodes:
        """Look up normalised ids. All those without a number get the next one."""
        numbers = (self._numbers.get(name, self.graph.find(name)) for name in names)
        beyond = self.graph.nodes + len(self.unknown)
        return np.array([beyond if number is None else number for number in numbers], np.int32)

    def names(self, numbers: Nodes) -> list[str]:
        """Return the id of each number, and '' for EMPTY."""
        nodes, names = self.graph.nodes, np.full(len(numbers), "", object)
        is_known, is_unknown = (numbers != EMPTY) & (numbers < nodes), numbers >= nodes
        names[is_known] = [name.decode() for name in self.graph.encoded_names(numbers[is_known])]
        names[is_unknown] = [self.unknown[number - nodes] for number in numbers[is_unknown]]
        return list(names)


class NodeCosts(NamedTuple):
    """What each node of a recommendation costs, in the order in which they are finished."""

    queries: NDArray[np.int64]  # the job's queries by the time that this node is finished
    own: NDArray[np.int64]  # the queries that name this node
    probes_come_first: bool = False  # all of them are spent before any node is finished


class NodeList(NamedTuple):
    """The many nodes of a recommendation, in the order in which they are finished."""

    numbers: Nodes
    positions: Nodes  # a row for each node: its candidates' pairs, best first, or EMPTY


class SuggestPlan(NamedTuple):
    """The ids that a job in mode `suggest` would have named, and its whole cost."""

    ids: Nodes
    cost: Cost


@dataclass
class Proposal:
    """A job's pairs, and what they show the peer. Ids are numbers here, to save memory."""

    numbering: NodeNumbers
    pairs: Nodes  # a row for each, in the order in which they are asked
    origins: NDArray[np.uint8]
    purpose: Purpose = field(default_factory=Purpose)
    nodes: NodeList | None = None
    node_costs: NodeCosts | None = None
    suggest: SuggestPlan | None = None
    pairs_if_suggested: int | None = None  # what a table by counts would cost in mode `suggest`
    decoys: int = 0  # how many of the pairs are decoys
    leak: str = ""
    note: str | None = None

    def page(self, start: int, length: int = PAGE) -> list[StoredPair]:
        span = slice(start, start + length)
        xs, ys = map(self.numbering.names, self.pairs[span].T)
        rows = zip(xs, ys, self.origins[span].tolist(), strict=True)
        return [StoredPair(position, *row) for position, row in enumerate(rows, start)]

    def slices(self) -> Iterator[Slice]:
        """Yield all the pairs and nodes to be stored, a few thousand at a time."""
        for start in range(0, len(self.pairs), 5 * PAGE):
            yield self.page(start, 5 * PAGE), [], []
        if self.suggest:
            slots = shuffled_slots(len(self.suggest.ids))
            for some in np.array_split(slots.argsort(), 1 + len(slots) // (5 * PAGE)):
                ids = self.numbering.names(self.suggest.ids[some])
                yield [], [], list(map(StoredId, slots[some].tolist(), ids))
        if nodes := self.nodes:
            step = max(1, 25 * PAGE // nodes.positions.shape[1])
            for start in range(0, len(nodes.numbers), step):
                span = slice(start, start + step)
                names, rows = self.numbering.names(nodes.numbers[span]), nodes.positions[span]
                stored = (row[row != EMPTY].astype(POSITION).tobytes() for row in rows)
                named = enumerate(zip(names, stored, strict=True), start)
                yield [], [StoredNode(number, *node) for number, node in named], []


def lay_out(
    numbering: NodeNumbers,
    lists: Shortlists,
    options: QueryOptions,
    params: RankingParams,
    kinds: Mask | None = None,
) -> Proposal:
    """Order the pairs node after node, and at random within each node.

    A pair that two nodes share is asked once, with the first of them.
    """
    others = np.hstack([lists.candidates, _decoys(numbering.graph, lists, params.decoys, kinds)])
    # These arrays take most of a large job's memory, so their types are as small as can be.
    order = random_order(others.shape).astype(np.min_scalar_type(others.shape[1]))
    others, is_decoy = np.take_along_axis(others, order, axis=1), order >= lists.candidates.shape[1]
    is_used = others != EMPTY
    xs, ys = lists.nodes.repeat(is_used.sum(axis=1)), others[is_used]

    first = _first_occurrences(pair_keys(xs, ys))
    is_new = first == np.arange(len(first), dtype=np.int32)
    positions = np.full(others.shape, EMPTY, np.int32)
    positions[is_used] = (is_new.cumsum(dtype=np.int32) - 1)[first]
    pairs = np.column_stack([xs[is_new], ys[is_new]])
    last_positions = np.maximum.accumulate(positions.max(axis=1))
    np.put_along_axis(positions, order, positions.copy(), axis=1)

    origin = Origin.SHORTLIST if params.candidates is None else Origin.GIVEN
    origins = np.where(is_decoy[is_used][is_new], np.uint8(Origin.DECOY), np.uint8(origin))
    queries = last_positions.astype(np.int64) + 1
    if options.degree_scores:
        queries = np.append(0, queries_for(pairs, with_degrees=True).cumsum())[queries]
    costs = NodeCosts(queries, own=is_used.sum(axis=1) + bool(options.degree_scores))
    nodes = NodeList(lists.nodes, positions[:, : lists.candidates.shape[1]])
    decoys = int(np.count_nonzero(origins == Origin.DECOY))
    return Proposal(numbering, pairs, origins, nodes=nodes, node_costs=costs, decoys=decoys)


def _first_occurrences(keys: NDArray[np.int64]) -> Nodes:
    """Give each key the index at which it first occurs. No key may occur more than twice."""
    order = keys.argsort(kind="stable").astype(np.int32)
    keys = keys[order]
    repeats = np.flatnonzero(keys[1:] == keys[:-1])
    first = np.arange(len(keys), dtype=np.int32)
    first[order[repeats + 1]] = order[repeats]
    return first


def _decoys(graph: Graph, lists: Shortlists, count: int, kinds: Mask | None) -> Nodes:
    """Draw decoys for each node that has a candidate: random nodes of the candidates' kind."""
    decoys = np.full((len(lists.nodes), min(count, graph.nodes)), EMPTY, np.int32)
    kinds = np.zeros(lists.nodes.max() + 1, np.bool_) if kinds is None else kinds
    # The second kind's nodes come last.
    boundary = graph.nodes - int(kinds[: graph.nodes].sum())
    pools = range(boundary, graph.nodes) or range(boundary), range(boundary)
    for row in np.flatnonzero((lists.candidates != EMPTY).any(axis=1)) if count else ():
        trio.from_thread.check_cancelled()
        node = int(lists.nodes[row])
        pool, taken = pools[kinds.item(node)], {node, *lists.candidates[row].tolist()}
        drawn = _random.sample(pool, min(len(pool), count + len(taken)))
        chosen = [other for other in drawn if other not in taken][:count]
        decoys[row, : len(chosen)] = chosen
    return decoys
