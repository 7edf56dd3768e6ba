"""Suites `x25519` and `modp2048`: cardinality protocols side by side, in one round trip.

For each count the asker sends H(v)^a. The answerer returns H(v)^ab, sorted to hide which is
which, with the tags H'(H(w)^b) of its own set. The asker removes a, hashes, and counts matches.
"""

import secrets
from collections.abc import Sequence
from hashlib import sha256
from typing import Literal

import numpy as np

from pplpd.config.policy import Policy
from pplpd.crypto.batches import Rows, as_rows, cut, sort_rows, split_rows
from pplpd.crypto.group import Group
from pplpd.crypto.modp import Modp2048
from pplpd.crypto.x25519 import X25519
from pplpd.errors import ProtocolError
from pplpd.protocol.material import Bundle, Mask, Recipe, Supplies
from pplpd.protocol.messages import Count, NodeId, Query, Reply
from pplpd.protocol.once import Once
from pplpd.protocol.padding import ladder, list_size
from pplpd.protocol.sets import Nodes, Sets, Subset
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

TAG_SIZE = 16
MAX_LIST = 2**19
_TAG_DOMAIN = b"pplpd-V01-tag"

Suite = Literal["x25519", "modp2048"]
ThreeLists = tuple[bytes, bytes, bytes]


class PsiQuery(Query, frozen=True, tag="psi"):
    x: NodeId
    y: NodeId
    suite: Suite
    lists: ThreeLists


class PsiAnswer(Reply, frozen=True, tag="psi_answer"):
    returned: ThreeLists
    tags: ThreeLists
    local2: Count


class DegreeQuery(Query, frozen=True, tag="degree"):
    node: NodeId
    suite: Suite
    elements: bytes


class DegreeAnswer(Reply, frozen=True, tag="degree_answer"):
    returned: bytes
    tags: bytes
    degree: Count


class Masking(WayWithDegrees[PsiQuery | DegreeQuery]):
    mode = "psi"
    suite: Suite
    messages = (PsiQuery, PsiAnswer, DegreeQuery, DegreeAnswer)
    limit_key, longest_possible = "max_list", MAX_LIST
    # An asker that masks each element under a key of its own sees which ones match.
    links_per_pair, shows_members = 5, True

    def __init__(
        self, suite: Suite, element_size: int, recipe: Recipe, at_once: int, seconds: float
    ) -> None:
        self.name = self.suite = suite
        self.asks_with = self.answers_with = recipe
        self.at_once, self.seconds_per_neighbour = at_once, seconds
        self._element_size = element_size

    def takes(self, query: Query) -> bool:
        return isinstance(query, PsiQuery | DegreeQuery) and query.suite == self.suite

    def probes(self, sets: Sets) -> int:
        return sum(sets.padded_sizes())

    def degree_probes(self, degree: int) -> int:
        return ladder(degree)

    def price(self, query: PsiQuery | DegreeQuery) -> Price:
        if isinstance(query, DegreeQuery):
            size = list_size(query.elements, self._element_size)
            return Price("degree", (query.node,), size, Demand(self, ("degrees",), size))
        sizes = [list_size(data, self._element_size) for data in query.lists]
        return Price(self.mode, (query.x, query.y), sum(sizes), Demand(self, (), max(sizes)))

    def ask_count(self, side: Side, pair: Pair) -> Step[Asking[Counted]]:
        light = side.masks.is_light(self.name, pair.nodes)
        supplies, bundles = self._material(side, pair.nodes)

        def start() -> Asking[Counted]:
            asker = CountAsker(supplies, sets_of(side.graph, *pair.nodes), *bundles)

            def finish(answer: PsiAnswer) -> Step[Counted]:
                return Step(lambda: asker.finish(answer).counted(), size)

            query = PsiQuery(pair.x, pair.y, self.suite, asker.lists, bulk=pair.bulk)
            return Asking(query, PsiAnswer, finish)

        size = longest_list(side.graph, pair.nodes)
        return Step(start, size, light)

    def ask_degree(self, side: Side, name: str, *, bulk: bool) -> Step[Asking[int]]:
        node = side.graph.find(name)
        supplies, [bundle] = self._material(side, [node])

        def start() -> Asking[int]:
            asker = DegreeAsker(supplies, side.graph.neighbours(node), bundle)
            query = DegreeQuery(name, self.suite, asker.elements, bulk=bulk)
            return Asking(
                query, DegreeAnswer, lambda reply: Step(lambda: asker.finish(reply), size)
            )

        size = longest_list(side.graph, [node])
        return Step(start, size)

    def answer(self, side: Side, policy: Policy, query: PsiQuery | DegreeQuery) -> Step[Reply]:
        names = (query.x, query.y) if isinstance(query, PsiQuery) else (query.node,)
        lists = query.lists if isinstance(query, PsiQuery) else (query.elements,)
        nodes = [side.graph.find(name) for name in names]
        supplies, bundles = self._material(side, nodes)

        def work() -> Reply:
            received = read_lists(_group(supplies), lists)
            if halt := self._halt(side, policy, nodes):
                return halt
            if isinstance(query, PsiQuery):
                return answer_count(supplies, received, sets_of(side.graph, *nodes), *bundles)
            return answer_degree(supplies, received[0], side.graph.neighbours(nodes[0]), *bundles)

        theirs = max(map(len, lists)) // self._element_size
        return Step(work, max(theirs, longest_list(side.graph, nodes)))

    def _material(self, side: Side, nodes: Sequence[int | None]) -> tuple[Supplies, list[Bundle]]:
        return side.masks.supplies(self.name), [side.masks.take(self.name, node) for node in nodes]


class CountAsker:
    """Send `lists`, then `finish` with the answer."""

    def __init__(self, supplies: Supplies, sets: Sets, x: Bundle, y: Bundle) -> None:
        mask_x, mask_y = x.spend(), y.spend()
        self._local1 = len(sets.both.nodes)
        # only_x and both are disjoint, so x's key can serve both.
        self._offer = _Offer(
            supplies, [(mask_x, sets.only_x), (mask_y, sets.only_y), (mask_x, sets.both)]
        )
        self.lists = _three(self._offer.lists)

    def finish(self, answer: PsiAnswer) -> CountTerms:
        crossover1, crossover2, overlap = self._offer.count_matches(answer.returned, answer.tags)
        return CountTerms(self._local1, answer.local2, crossover1, crossover2, overlap)


def answer_count(
    supplies: Supplies, received: Sequence[Rows], sets: Sets, x: Bundle, y: Bundle
) -> PsiAnswer:
    # Three keys: under a shared one the asker could compare across lists.
    third = Mask(supplies.group.new_key())
    returned, tags = _respond(
        supplies, received, [(y.spend(), sets.only_y), (x.spend(), sets.only_x), (third, sets.both)]
    )
    return PsiAnswer(_three(returned), _three(tags), len(sets.both.nodes))


class DegreeAsker:
    def __init__(self, supplies: Supplies, neighbours: Nodes, bundle: Bundle) -> None:
        self._own = len(neighbours)
        self._offer = _Offer(supplies, [(bundle.spend(), Subset.whole(neighbours))])
        [self.elements] = self._offer.lists

    def finish(self, answer: DegreeAnswer) -> int:
        [shared] = self._offer.count_matches([answer.returned], [answer.tags])
        return self._own + max(0, answer.degree - shared)


def answer_degree(
    supplies: Supplies, received: Rows, neighbours: Nodes, bundle: Bundle
) -> DegreeAnswer:
    [returned], [tags] = _respond(
        supplies, [received], [(bundle.spend(), Subset.whole(neighbours))]
    )
    return DegreeAnswer(returned, tags, len(neighbours))


def read_lists(group: Group, lists: Sequence[bytes]) -> list[Rows]:
    """Received lists, once their lengths and all their elements are known to be valid."""
    for data in lists:
        list_size(data, group.element_size)
    group.validate(as_rows(b"".join(lists), group.element_size))
    return [as_rows(data, group.element_size) for data in lists]


class _Offer:
    def __init__(self, supplies: Supplies, subsets: Sequence[tuple[Mask, Subset]]) -> None:
        self._group = _group(supplies)
        self._keys = Once([mask.key for mask, _ in subsets])
        masked, _ = _apply(supplies, subsets)
        lacking = [subset.padded_size - len(subset.nodes) for _, subset in subsets]
        dummies = split_rows(supplies.dummies(sum(lacking)), lacking)
        self.lists = [sort_rows(np.concatenate(both)) for both in zip(masked, dummies, strict=True)]

    def count_matches(self, returned: Sequence[bytes], tags: Sequence[bytes]) -> list[int]:
        # Only the answer's form is checked. To reject a count as impossible would let a cheating
        # answerer test our neighbours by watching whether we object.
        keys = [self._group.inverse(key) for key in self._keys.spend()]
        if list(map(len, returned)) != list(map(len, self.lists)):
            raise ProtocolError("the answer does not return as many elements as were sent")
        if max(list_size(data, TAG_SIZE) for data in tags) > MAX_LIST:
            raise ProtocolError(f"the answer has a list of more than {MAX_LIST:,} tags")
        unmasked = self._group.mask(list(zip(keys, read_lists(self._group, returned), strict=True)))
        return list(map(_count_shared, map(_tags, unmasked), tags))


def _count_shared(ours: list[bytes], theirs: bytes) -> int:
    """One search and one whole comparison for each of our tags, whether it is found or not.

    A set's intersection would take longer for each hit, and a peer can repeat a tag at will.
    """
    width = f"S{TAG_SIZE}"
    wanted = np.frombuffer(b"".join(set(ours)), width)
    offered = np.unique(np.frombuffer(theirs, width))
    nearest = offered.take(offered.searchsorted(wanted), mode="clip")
    differences = (wanted.view(np.uint64) ^ nearest.view(np.uint64)).reshape(len(wanted), -1)
    return len(wanted) - int(np.count_nonzero(np.bitwise_or.reduce(differences, axis=1)))


def _respond(
    supplies: Supplies, received: Sequence[Rows], subsets: Sequence[tuple[Mask, Subset]]
) -> tuple[list[bytes], list[bytes]]:
    theirs = [(mask.key, rows) for (mask, _), rows in zip(subsets, received, strict=True)]
    own, returned = _apply(supplies, subsets, theirs)
    sizes = [subset.padded_size for _, subset in subsets]
    return list(map(sort_rows, returned)), list(map(_padded_tags, own, sizes))


def _apply(
    supplies: Supplies,
    subsets: Sequence[tuple[Mask, Subset]],
    others: Sequence[tuple[bytes, Rows]] = (),
) -> tuple[list[Rows], list[Rows]]:
    """Our subsets under their keys, and `others` under theirs, in one pass of arithmetic."""
    unprepared = [
        (mask.key, supplies.points(subset.nodes))
        for mask, subset in subsets
        if mask.elements is None
    ]
    batches = [*unprepared, *others]
    computed = iter(supplies.group.mask(batches) if batches else ())
    own = [
        next(computed) if mask.elements is None else mask.elements[subset.chosen]
        for mask, subset in subsets
    ]
    return own, list(computed)


def _tags(elements: Rows) -> list[bytes]:
    encoded = cut(elements.tobytes(), elements.shape[1])
    return [sha256(_TAG_DOMAIN + element).digest()[:TAG_SIZE] for element in encoded]


def _padded_tags(elements: Rows, size: int) -> bytes:
    dummies = secrets.token_bytes(TAG_SIZE * (size - len(elements)))
    return sort_rows(as_rows(b"".join(_tags(elements)) + dummies, TAG_SIZE))


def _group(supplies: Supplies) -> Group:
    assert isinstance(supplies.group, Group)
    return supplies.group


def _three(lists: Sequence[bytes]) -> ThreeLists:
    first, second, third = lists
    return first, second, third


X25519_WAY = Masking(
    "x25519", X25519.element_size, Recipe("x25519", X25519), at_once=16, seconds=1e-4
)
MODP2048_WAY = Masking(
    "modp2048",
    Modp2048.element_size,
    Recipe("modp2048", lambda _, spread: Modp2048(spread), slow=True),
    at_once=2,
    seconds=3e-3,
)
