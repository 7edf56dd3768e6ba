"""Suite `strict`: the five terms, and no member of any set, even to an asker that cheats.

The asker sends a table for each of x and y. The answerer looks the neighbours of its own x up in
y's table, and those of its y in x's. Matches of the kind `only` are the two crossovers, and those
of the kind `both` are the overlap.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from pplpd.config.policy import Policy
from pplpd.crypto.batches import Rows
from pplpd.crypto.membership import ENTRY_SIZE, Blinder, Offerer
from pplpd.crypto.secp256k1 import Points
from pplpd.crypto.table import cells_for
from pplpd.errors import ProtocolError
from pplpd.protocol import lookups
from pplpd.protocol.lookups import BOTH, ONLY, Lookup, Matches, Offer
from pplpd.protocol.material import Recipe
from pplpd.protocol.messages import NodeId, Query, Reply
from pplpd.protocol.once import Once
from pplpd.protocol.padding import ladder, padded
from pplpd.protocol.scores import class_of, weighted_scores
from pplpd.protocol.sets import Nodes, Sets
from pplpd.protocol.way import (
    Asking,
    Counted,
    CountTerms,
    Demand,
    Pair,
    Price,
    Side,
    Step,
    WayWithDegrees,
    longest_list,
    sets_of,
)

MAX_LIST = 196_608  # two such tables fit a message
CLASSES = 32
# Numbers that depend on the graph have a fixed width, so that a reply's length does not.
_NUMBER = np.dtype(">u4")

TABLES = Recipe("strict tables", lambda _, spread: Offerer(spread), padded=True)
LISTS = Recipe("strict lists", lambda _, spread: Blinder(spread), padded=True)


class StrictQuery(Query, frozen=True, tag="strict"):
    x: NodeId
    y: NodeId
    tables: tuple[Offer, Offer]
    classes: bool = False


class StrictAnswer(Reply, frozen=True, tag="strict_answer"):
    lists: tuple[bytes, bytes]
    local2: bytes  # one number, or one for each class


class StrictDegreeQuery(Query, frozen=True, tag="strict_degree"):
    node: NodeId
    table: Offer


class StrictDegreeAnswer(Reply, frozen=True, tag="strict_degree_answer"):
    entries: bytes
    degree: Annotated[bytes, Meta(min_length=4, max_length=4)]


class Strict(WayWithDegrees[StrictQuery | StrictDegreeQuery]):
    name = suite = "strict"
    mode = "psi"
    messages = (StrictQuery, StrictAnswer, StrictDegreeQuery, StrictDegreeAnswer)
    gives = ("degrees", "neighbour_degrees")
    reads_terms = True
    at_once, seconds_per_neighbour = 8, 2e-4
    asks_with, answers_with = TABLES, LISTS
    limit_key, longest_possible = "max_list", MAX_LIST
    links_per_pair = 5

    def probes(self, sets: Sets) -> int:
        return sum(map(cells_for, sets.padded_degrees()))

    def degree_probes(self, degree: int) -> int:
        return cells_for(ladder(degree))

    def price(self, query: StrictQuery | StrictDegreeQuery) -> Price:
        if isinstance(query, StrictDegreeQuery):
            demand = Demand(self, ("degrees",), query.table.rung())
            return Price("degree", (query.node,), query.table.probes, demand)
        needs = ("neighbour_degrees",) if query.classes else ()
        demand = Demand(self, needs, max(table.rung() for table in query.tables))
        probes = sum(table.probes for table in query.tables)
        return Price(self.mode, (query.x, query.y), probes, demand)

    def ask_count(self, side: Side, pair: Pair) -> Step[Asking[Counted]]:
        x, y = (_Table(side, node) for node in pair.nodes)

        def start() -> Asking[Counted]:
            sets = sets_of(side.graph, *pair.nodes)
            tables = x.offer(sets.both.chosen), y.offer(sets.both_among_y)
            query = StrictQuery(pair.x, pair.y, tables, pair.weighted, bulk=pair.bulk)
            own_degrees = side.graph.degrees_of(sets.both.nodes)

            def finish(answer: StrictAnswer) -> Step[Counted]:
                def work() -> Counted:
                    local2 = _numbers(answer.local2, CLASSES if pair.weighted else 1)
                    matches = _open(side, [y, x], answer.lists)
                    return _count(own_degrees, local2, *matches, weighted=pair.weighted)

                return Step(work, _entries(answer.lists))

            return Asking(query, StrictAnswer, finish)

        return Step(start, longest_list(side.graph, pair.nodes))

    def ask_degree(self, side: Side, name: str, *, bulk: bool) -> Step[Asking[int]]:
        node = side.graph.find(name)
        table, own = _Table(side, node), len(side.graph.neighbours(node))

        def finish(answer: StrictDegreeAnswer) -> Step[int]:
            def work() -> int:
                [matches] = _open(side, [table], [answer.entries])
                return own + max(0, int(_numbers(answer.degree, 1)[0] - matches.sum()))

            return Step(work, _entries([answer.entries]))

        def start() -> Asking[int]:
            query = StrictDegreeQuery(name, table.offer(np.zeros(own, np.bool_)), bulk=bulk)
            return Asking(query, StrictDegreeAnswer, finish)

        return Step(start, ladder(own))

    def answer(
        self, side: Side, policy: Policy, query: StrictQuery | StrictDegreeQuery
    ) -> Step[Reply]:
        names = (query.x, query.y) if isinstance(query, StrictQuery) else (query.node,)
        nodes = [side.graph.find(name) for name in names]
        lists = [_List(side, node) for node in nodes]

        def work() -> Reply:
            if isinstance(query, StrictQuery):
                keys = [table.public_key() for table in query.tables]
                return self._halt(side, policy, nodes) or _answer_count(side, query, keys, *lists)
            key = query.table.public_key()
            return self._halt(side, policy, nodes) or _answer_degree(side, query, key, *lists)

        return Step(work, longest_list(side.graph, nodes))


class _Material:
    """One node's bundle, with a row for each of its padded names."""

    def __init__(self, side: Side, recipe: Recipe, node: int | None) -> None:
        self.node, self.neighbours = node, side.graph.neighbours(node)
        self._side = side
        self._masker = side.masks.supplies(recipe.name).group
        self._bundle = side.masks.take(recipe.name, node)

    def _spend(self) -> tuple[bytes, list[bytes], Rows]:
        key, rows = self._bundle.spend()
        names = self._side.graph.encoded_names(self.neighbours)
        names = lookups.padded_names(names, ladder(len(names)))
        if rows is None:
            # Not from the cache of points: its hits would show the neighbours that nodes share.
            [rows] = self._masker.mask([(key, self._masker.hash_ids(names))])
        return key, names, rows


class _Table(_Material):
    key: Once[bytes]

    def __init__(self, side: Side, node: int | None) -> None:
        super().__init__(side, TABLES, node)

    def offer(self, in_both: NDArray[np.bool_]) -> Offer:
        key, names, points = self._spend()
        self.key = Once(key)
        # The partner keeps its row. It cannot match, since no node is its own neighbour.
        return lookups.make_offer(key, names, in_both.view(np.uint8), points, self._side.in_order)


class _List(_Material):
    def __init__(self, side: Side, node: int | None) -> None:
        super().__init__(side, LISTS, node)

    def lookup(self, offer: Offer, key: Points, labels: Rows, real: NDArray[np.bool_]) -> Lookup:
        """`labels` and `real` have a row for each neighbour."""
        _, names, blinds = self._spend()
        return Lookup(offer, key, names, padded(labels), padded(real), blinds)


def _answer_count(
    side: Side, query: StrictQuery, keys: Sequence[Points], x: _List, y: _List
) -> StrictAnswer:
    sets = sets_of(side.graph, x.node, y.node)
    classes_x, classes_y = (
        class_of(side.graph.degrees_of(each.neighbours)) * query.classes for each in (x, y)
    )
    # `both` is looked up once, in x's list. In y's it is dummies, as the partner is in either.
    in_both = sets.both.chosen
    labels_x, labels_y = (2 * classes_x + in_both).astype(np.uint8), 2 * classes_y
    lists = [
        x.lookup(query.tables[1], keys[1], labels_x, sets.only_x.chosen | in_both),
        y.lookup(query.tables[0], keys[0], labels_y, sets.only_y.chosen),
    ]
    first, second = lookups.look_up(lists, side.spread, side.in_order)
    local2 = np.bincount(classes_x, in_both, CLASSES if query.classes else 1)
    return StrictAnswer((first, second), local2.astype(_NUMBER).tobytes())


def _answer_degree(
    side: Side, query: StrictDegreeQuery, key: Points, own: _List
) -> StrictDegreeAnswer:
    degree = len(own.neighbours)
    lookup = own.lookup(query.table, key, np.zeros(degree, np.uint8), np.ones(degree, np.bool_))
    [entries] = lookups.look_up([lookup], side.spread, side.in_order)
    return StrictDegreeAnswer(entries, np.array(degree, _NUMBER).tobytes())


def _open(side: Side, tables: Sequence[_Table], lists: Sequence[bytes]) -> list[Matches]:
    keys = [table.key.spend() for table in tables]
    return lookups.count_matches(keys, lists, MAX_LIST, side.spread)


def _count(
    own_degrees: Nodes, local2: Matches, of_x: Matches, of_y: Matches, *, weighted: bool
) -> Counted:
    """Each term by class. Without the weighted scores, an honest peer puts all in class 0."""
    crossover1, crossover2, overlap = of_y[ONLY::2], of_x[ONLY::2], of_x[BOTH::2]
    theirs = crossover1 + crossover2 - overlap
    theirs[: len(local2)] += local2
    sums = (int(term.sum()) for term in (local2, crossover1, crossover2, overlap))
    scores = weighted_scores(own_degrees, theirs) if weighted else None
    return CountTerms(len(own_degrees), *sums).counted(scores)


def _numbers(data: bytes, count: int) -> NDArray[np.int64]:
    if len(data) != count * _NUMBER.itemsize:
        raise ProtocolError("the answer's `local2` does not have the width that was asked for")
    return np.frombuffer(data, _NUMBER).astype(np.int64)


def _entries(lists: Sequence[bytes]) -> int:
    return max(map(len, lists)) // ENTRY_SIZE


STRICT_WAY = Strict()
