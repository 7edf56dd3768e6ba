"""Suite `strict`: PSI cardinality that hides which ids match, even from a malicious asker.

A semi-honest asker learns the count, its five parts, and the answerer's padded degrees of x and y.
A malicious asker learns the same numbers, but the three intersections are with sets of its choice.
So a set of one id tests one link. The answerer, even a malicious one, learns x and y, and the
asker's padded degrees of both.

The policy may allow the asker three further things:

- With `neighbour_degrees`, each part is split by *class*: the bit length of a neighbour's degree in
  the answerer's graph. A rare class can identify the neighbour, even to a semi-honest asker.
- With `degrees`, a degree query shows the answerer's exact degree for one node, and how many of its
  neighbours both know. The answerer learns the node, and the asker's padded degree.
- With `paths`, the answer carries the number that `scores.py` describes.

Each side splits its neighbours of x and y into only_x, only_y and both. Then

    count = local1 + local2 + crossover1 + crossover2 − overlap

    local1     = |asker's both|                        known to the asker
    local2     = |answerer's both|                     sent in the clear
    crossover1 = |asker's only_x ∩ answerer's only_y|
    crossover2 = |asker's only_y ∩ answerer's only_x|
    overlap    = |asker's both ∩ answerer's both|

The three intersections come from `okvs_psi.py`. The asker sends one OKVS for x's neighbours and one
for y's, with each row marked `only` or `both`. The answerer looks its neighbours of x up in y's
OKVS, and its neighbours of y in x's. Matches of the kind `only` are the crossovers, and those of
the kind `both` are the overlap.

The number of curve operations follows the padded degrees alone. Splitting the neighbours and
fetching their ids follows the true sets, and decoding a row takes a time that its bytes decide.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import UNSET, Meta
from numpy.typing import NDArray

from pplpd.core.crypto.arrays import Rows
from pplpd.core.crypto.membership_tests import ENTRY_SIZE, AnswererMasker, AskerMasker
from pplpd.core.crypto.okvs import cells_for
from pplpd.core.policy import Policy
from pplpd.core.protocol import okvs_psi
from pplpd.core.protocol.interface import (
    CountingProtocol,
    CountParts,
    CountResult,
    LocalParty,
    MaskKind,
    Once,
    ProtocolProfile,
    Query,
    QueryFootprint,
    Question,
    Requirements,
    RoundTrip,
)
from pplpd.core.protocol.messages import NodeId, Reply
from pplpd.core.protocol.okvs_psi import BOTH, ONLY, Lookup, MaskedList, OkvsMessage, labels_of
from pplpd.core.protocol.scores import (
    PathsShown,
    PathsWanted,
    add_paths,
    class_of,
    show_paths,
    weighted_scores,
)
from pplpd.core.protocol.sets import padded, padded_size, sets_of
from pplpd.model.errors import ProtocolError
from pplpd.model.graph import Nodes

MAX_LIST = 196_608  # two sets of this size fit a message
CLASSES = 32  # one for each bit length of a degree
# Numbers that depend on the graph have a fixed width, so that a reply's length does not.
_NUMBER = np.dtype(">u4")

ASKER_MASKS = MaskKind("strict asker", lambda _, run: AskerMasker(run), padded=True)
ANSWERER_MASKS = MaskKind("strict answerer", lambda _, run: AnswererMasker(run), padded=True)


class StrictQuery(Query, frozen=True, tag="strict"):
    """The asker's neighbours of x and of y, each as an OKVS."""

    x: NodeId
    y: NodeId
    tables: tuple[OkvsMessage, OkvsMessage]
    classes: bool = False
    paths: PathsWanted = UNSET

    def footprint(self) -> QueryFootprint:
        flags = ("neighbour_degrees",) * self.classes + ("paths",) * bool(self.paths)
        longest = max(table.padded_size() for table in self.tables)
        probes = sum(table.probes for table in self.tables)
        return QueryFootprint("psi", (self.x, self.y), probes, Requirements(STRICT, flags, longest))


class StrictAnswer(Reply, frozen=True, tag="strict_answer"):
    """A blinded entry for each of the answerer's neighbours of x, and for each of y."""

    lists: tuple[bytes, bytes]
    local2: bytes  # one number, or one for each class
    paths: PathsShown = UNSET

    @property
    def longest(self) -> int:
        return max(map(len, self.lists)) // ENTRY_SIZE


class StrictAsker:
    """Sends two sets, and counts the entries that match."""

    def __init__(self, party: LocalParty, question: Question) -> None:
        self._party, self._question = party, question
        self._masks = _Masks(party, ASKER_MASKS, question.nodes)

    def query(self) -> StrictQuery:
        question, (x, y) = self._question, self._question.names
        sets = sets_of(self._party.graph, *question.nodes)
        self._both = sets.both.nodes
        own_x, own_y = self._masks.spend()
        self._keys, in_turn = Once((own_y.key, own_x.key)), self._party.serial_yielding
        # If x and y are linked, each keeps its row. It cannot match: no node is its own neighbour.
        tables = (
            okvs_psi.encode_set(own_x, sets.both.chosen.view(np.uint8), in_turn),
            okvs_psi.encode_set(own_y, sets.both_among_y.view(np.uint8), in_turn),
        )
        return StrictQuery(x, y, tables, question.weighted, question.paths or UNSET)

    def receive(self, answer: StrictAnswer) -> CountResult:
        graph, question, weighted = self._party.graph, self._question, self._question.weighted
        local2 = _numbers(answer.local2, CLASSES if weighted else 1)
        keys = self._keys.spend()
        of_x, of_y = okvs_psi.count_matches(keys, answer.lists, MAX_LIST, self._party.parallel)
        # Each of these has one count for each class.
        crossover1, crossover2, overlap = of_y[:, ONLY], of_x[:, ONLY], of_x[:, BOTH]
        parts = CountParts(
            local1=len(self._both),
            local2=int(local2.sum()),
            crossover1=int(crossover1.sum()),
            crossover2=int(crossover2.sum()),
            overlap=int(overlap.sum()),
        )
        paths = add_paths(graph, question.nodes, answer.paths) if question.paths else None
        if not weighted:
            return parts.result(paths)
        gained = crossover1 + crossover2 - overlap
        gained[:CLASSES] += local2
        return parts.result(paths, weighted_scores(graph.degrees_of(self._both), gained))


class StrictAnswerer:
    """Looks its neighbours of each node up in the asker's set for the other node."""

    def __init__(self, party: LocalParty, nodes: Sequence[int | None], _: Policy) -> None:
        self._party, self._nodes = party, nodes
        self._masks = _Masks(party, ANSWERER_MASKS, nodes)

    def receive(self, query: StrictQuery) -> None:
        self._their_x, self._their_y = (table.validated() for table in query.tables)
        self._by_class, self._with_paths = query.classes, query.paths

    def answer(self) -> StrictAnswer:
        graph = self._party.graph
        sets = sets_of(graph, *self._nodes)
        # Without the weighted scores, every neighbour is in class 0.
        classes_x, classes_y = (
            class_of(graph.degrees_of(neighbours)) * self._by_class
            for neighbours in self._masks.neighbours
        )
        # `both` is looked up once, in x's list. In y's list its rows are dummies.
        in_both = sets.both.chosen
        labels_x, labels_y = labels_of(classes_x, in_both), labels_of(classes_y, ONLY)
        own_x, own_y = self._masks.spend()
        lookups = [
            Lookup(self._their_y, own_x, padded(labels_x), padded(sets.only_x.chosen | in_both)),
            Lookup(self._their_x, own_y, padded(labels_y), padded(sets.only_y.chosen)),
        ]
        of_x, of_y = okvs_psi.look_up(lookups, self._party)
        local2 = np.bincount(classes_x, in_both, CLASSES if self._by_class else 1)
        paths = show_paths(graph, self._nodes, self._with_paths)
        return StrictAnswer((of_x, of_y), local2.astype(_NUMBER).tobytes(), paths)


class StrictDegreeQuery(Query, frozen=True, tag="strict_degree"):
    """The asker's neighbours of one node, as an OKVS."""

    node: NodeId
    table: OkvsMessage

    def footprint(self) -> QueryFootprint:
        requirements = Requirements(STRICT, ("degrees",), self.table.padded_size())
        return QueryFootprint("degree", (self.node,), self.table.probes, requirements)


class StrictDegreeAnswer(Reply, frozen=True, tag="strict_degree_answer"):
    """A blinded entry for each of the answerer's neighbours of the node, and their number."""

    entries: bytes
    degree: Annotated[bytes, Meta(min_length=4, max_length=4)]

    @property
    def longest(self) -> int:
        return len(self.entries) // ENTRY_SIZE


class StrictDegreeAsker:
    """Learns a joint degree: ours plus theirs, less the neighbours that both know."""

    def __init__(self, party: LocalParty, question: Question) -> None:
        self._party, self._question = party, question
        self._masks = _Masks(party, ASKER_MASKS, question.nodes)
        self._degree = len(self._masks.neighbours[0])

    def query(self) -> StrictDegreeQuery:
        [own], kinds = self._masks.spend(), np.full(self._degree, ONLY, np.uint8)
        self._key = Once(own.key)
        table = okvs_psi.encode_set(own, kinds, self._party.serial_yielding)
        return StrictDegreeQuery(self._question.names[0], table)

    def receive(self, answer: StrictDegreeAnswer) -> int:
        keys, lists = [self._key.spend()], [answer.entries]
        [shared] = okvs_psi.count_matches(keys, lists, MAX_LIST, self._party.parallel)
        [theirs] = _numbers(answer.degree, 1)
        return self._degree + max(0, int(theirs - shared.sum()))


class StrictDegreeAnswerer:
    """Looks all its neighbours of the node up in the asker's set."""

    def __init__(self, party: LocalParty, nodes: Sequence[int | None], _: Policy) -> None:
        self._party, self._masks = party, _Masks(party, ANSWERER_MASKS, nodes)

    def receive(self, query: StrictDegreeQuery) -> None:
        self._theirs = query.table.validated()

    def answer(self) -> StrictDegreeAnswer:
        [own], degree = self._masks.spend(), len(self._masks.neighbours[0])
        labels, real = np.full(len(own.names), ONLY, np.uint8), padded(np.ones(degree, np.bool_))
        [entries] = okvs_psi.look_up([Lookup(self._theirs, own, labels, real)], self._party)
        return StrictDegreeAnswer(entries, np.array(degree, _NUMBER).tobytes())


class _Masks:
    """The masks that one query has taken: one for the neighbours of each of its nodes."""

    def __init__(self, party: LocalParty, kind: MaskKind, nodes: Sequence[int | None]) -> None:
        self.neighbours = list(map(party.graph.neighbours, nodes))
        self._graph, self._elements = party.graph, party.masks.elements(kind)
        self._masks = party.masks.take(kind, nodes)

    def spend(self) -> list[MaskedList]:
        """Use up the masks. Those that were not precomputed are made in one pass."""
        masks = [mask.spend() for mask in self._masks]
        names = [
            okvs_psi.padded_names(self._graph.encoded_names(each), padded_size(len(each)))
            for each in self.neighbours
        ]
        lacking = [
            (key, self._hashed(neighbours, its_names))
            for (key, rows), neighbours, its_names in zip(
                masks, self.neighbours, names, strict=True
            )
            if rows is None
        ]
        made = iter(self._elements.masker.mask(lacking) if lacking else ())
        return [
            MaskedList(key, its_names, next(made) if rows is None else rows)
            for (key, rows), its_names in zip(masks, names, strict=True)
        ]

    def _hashed(self, neighbours: Nodes, names: list[bytes]) -> Rows:
        if self._elements.has_hashed_all:
            return padded(self._elements.hashed_ids(neighbours))
        # Hash them anew. Hits in an incomplete cache would show which neighbours nodes share.
        return self._elements.masker.hash_ids(names)


def _numbers(data: bytes, count: int) -> NDArray[np.int64]:
    if len(data) != count * _NUMBER.itemsize:
        raise ProtocolError("the answer's `local2` does not have the width that was asked for")
    return np.frombuffer(data, _NUMBER).astype(np.int64)


STRICT = CountingProtocol(
    mode="psi",
    suite="strict",
    count=RoundTrip(StrictQuery, StrictAnswer, StrictAsker, StrictAnswerer),
    degree=RoundTrip(
        StrictDegreeQuery, StrictDegreeAnswer, StrictDegreeAsker, StrictDegreeAnswerer
    ),
    supported_flags=("degrees", "neighbour_degrees", "paths"),
    limit_key="max_list",
    longest_possible=MAX_LIST,
    profile=ProtocolProfile(
        asker_masks=ASKER_MASKS,
        answerer_masks=ANSWERER_MASKS,
        in_flight=8,
        is_quick=True,
        checks_terms_first=True,
        probes=lambda sets: sum(map(cells_for, sets.padded_degrees())),
        degree_probes=lambda degree: cells_for(padded_size(degree)),
        seconds_per_neighbour=1.4e-4,
        links_leaked_per_pair=25,
    ),
)
