"""Suites `x25519` and `modp2048`: Diffie–Hellman PSI cardinality, for a semi-honest asker.

A semi-honest asker learns the count and its five parts, which `strict.py` defines, and the
answerer's padded degrees of x and y. A malicious asker also learns *which* ids of its lists are the
answerer's neighbours, by masking each under a key of its own. The answerer cannot detect that, and
can only limit the lengths of the lists, with the budget `probes`.

The answerer, even a malicious one, learns x and y, the asker's padded degrees of both, and the
padded number of the asker's common neighbours. Each side's time follows the true sizes of its sets.

A degree query shows the asker the answerer's exact degree for one node, and how many of its
neighbours both know. It shows the answerer the node, and the asker's padded degree. If a query asks
for `paths`, the asker also learns what `scores.py` describes.

A count runs three intersections side by side. In each, with the asker's key a and the answerer's b:

    asker     sends    H(v)^a for each of its own v
    answerer  returns  H(v)^ab, sorted to hide which is which,
                       and the tag H'(H(w)^b) for each of its own w
    asker     removes a, and counts the H'(H(v)^b) that are among the tags
"""

import secrets
from collections.abc import Sequence
from functools import partial
from hashlib import sha256
from typing import Literal

import numpy as np
from msgspec import UNSET

from pplpd.core.crypto.arrays import Rows, as_rows, cut, sort_rows, split_rows
from pplpd.core.crypto.group import Group
from pplpd.core.crypto.modp import Modp2048
from pplpd.core.crypto.x25519 import X25519
from pplpd.core.policy import Policy
from pplpd.core.protocol.interface import (
    CountingProtocol,
    CountParts,
    CountResult,
    LocalParty,
    Mask,
    MaskKind,
    Once,
    ProtocolProfile,
    Query,
    QueryFootprint,
    Question,
    Requirements,
    RoundTrip,
)
from pplpd.core.protocol.messages import Count, NodeId, Reply
from pplpd.core.protocol.scores import PathsShown, PathsWanted, add_paths, show_paths
from pplpd.core.protocol.sets import Subset, list_size, padded_size, sets_of
from pplpd.model.errors import ProtocolError

TAG_SIZE = 16
MAX_LIST = 2**19
_TAG_DOMAIN = b"pplpd-V01-tag"

Suite = Literal["x25519", "modp2048"]
ThreeLists = tuple[bytes, bytes, bytes]

_ELEMENT_SIZES = {"x25519": X25519.element_size, "modp2048": Modp2048.element_size}
_MASKS = {
    "x25519": MaskKind("x25519", X25519),
    "modp2048": MaskKind("modp2048", lambda _, run: Modp2048(run), slow=True),
}


class PsiQuery(Query, frozen=True, tag="psi"):
    """The asker's only_x, only_y and both, masked."""

    x: NodeId
    y: NodeId
    suite: Suite
    lists: ThreeLists
    paths: PathsWanted = UNSET

    def footprint(self) -> QueryFootprint:
        sizes = [list_size(data, _ELEMENT_SIZES[self.suite]) for data in self.lists]
        flags = ("paths",) if self.paths else ()
        requirements = Requirements(_PROTOCOLS[self.suite], flags, max(sizes))
        return QueryFootprint("psi", (self.x, self.y), sum(sizes), requirements)


class PsiAnswer(Reply, frozen=True, tag="psi_answer"):
    """The asker's lists masked again, and the tags of the answerer's only_y, only_x and both."""

    returned: ThreeLists
    tags: ThreeLists
    local2: Count
    paths: PathsShown = UNSET

    @property
    def longest(self) -> int:
        return max(map(len, self.tags)) // TAG_SIZE


class DegreeQuery(Query, frozen=True, tag="degree"):
    """The asker's neighbours of one node, masked."""

    node: NodeId
    suite: Suite
    elements: bytes

    def footprint(self) -> QueryFootprint:
        size = list_size(self.elements, _ELEMENT_SIZES[self.suite])
        requirements = Requirements(_PROTOCOLS[self.suite], ("degrees",), size)
        return QueryFootprint("degree", (self.node,), size, requirements)


class DegreeAnswer(Reply, frozen=True, tag="degree_answer"):
    """The asker's list masked again, and the tags and number of the answerer's neighbours."""

    returned: bytes
    tags: bytes
    degree: Count

    @property
    def longest(self) -> int:
        return len(self.tags) // TAG_SIZE


class _Role:
    """The group and a mask for each node, which both the asker and the answerer need."""

    def __init__(self, suite: Suite, party: LocalParty, nodes: Sequence[int | None]) -> None:
        self._suite, self._graph, self._nodes = suite, party.graph, nodes
        self._elements = party.masks.elements(_MASKS[suite])
        self._masks = party.masks.take(_MASKS[suite], nodes)
        assert isinstance(self._elements.masker, Group)
        self._group = self._elements.masker

    def _apply_keys(
        self, subsets: Sequence[tuple[Mask, Subset]], others: Sequence[tuple[bytes, Rows]] = ()
    ) -> tuple[list[Rows], list[Rows]]:
        """Mask our subsets, unless they were precomputed, and `others`, in one pass."""
        not_precomputed = [
            (mask.key, self._elements.hashed_ids(subset.nodes))
            for mask, subset in subsets
            if mask.elements is None
        ]
        batches = [*not_precomputed, *others]
        computed = iter(self._group.mask(batches) if batches else ())
        own = [
            next(computed) if mask.elements is None else mask.elements[subset.chosen]
            for mask, subset in subsets
        ]
        return own, list(computed)


class _Asker(_Role):
    def __init__(self, suite: Suite, party: LocalParty, question: Question) -> None:
        super().__init__(suite, party, question.nodes)
        self._question = question

    def _masked_lists(self, subsets: Sequence[tuple[Mask, Subset]]) -> list[bytes]:
        """Return each subset as a list of H(v)^a, padded with random elements and sorted."""
        self._keys = Once([mask.key for mask, _ in subsets])
        masked, _ = self._apply_keys(subsets)
        lacking = [subset.padded_size - len(subset.nodes) for _, subset in subsets]
        dummies = split_rows(self._elements.dummies(sum(lacking)), lacking)
        self._sent = [sort_rows(np.concatenate(both)) for both in zip(masked, dummies, strict=True)]
        return self._sent

    def _count_matches(self, returned: Sequence[bytes], tags: Sequence[bytes]) -> list[int]:
        # Only the answer's form is checked. To reject a count as impossible would let a malicious
        # answerer test our neighbours by watching whether we object.
        inverses = [self._group.inverse(key) for key in self._keys.spend()]
        if list(map(len, returned)) != list(map(len, self._sent)):
            raise ProtocolError("the answer does not return as many elements as were sent")
        if max(list_size(data, TAG_SIZE) for data in tags) > MAX_LIST:
            raise ProtocolError(f"the answer has a list of more than {MAX_LIST:,} tags")
        lists = read_lists(self._group, returned)
        unmasked = self._group.mask(list(zip(inverses, lists, strict=True)))
        return list(map(_count_shared, map(_tags, unmasked), tags))


class _Answerer(_Role):
    _received: list[Rows]

    def __init__(
        self, suite: Suite, party: LocalParty, nodes: Sequence[int | None], _: Policy
    ) -> None:
        super().__init__(suite, party, nodes)

    def _respond(self, subsets: Sequence[tuple[Mask, Subset]]) -> tuple[list[bytes], list[bytes]]:
        """Return H(v)^ab for each received list, and the padded tags of each subset, sorted."""
        theirs = [(mask.key, rows) for (mask, _), rows in zip(subsets, self._received, strict=True)]
        own, returned = self._apply_keys(subsets, theirs)
        sizes = [subset.padded_size for _, subset in subsets]
        return list(map(sort_rows, returned)), list(map(_padded_tags, own, sizes))


class DhPsiAsker(_Asker):
    """Sends its three sets, and counts the matches in each."""

    def query(self) -> PsiQuery:
        mask_x, mask_y = (mask.spend() for mask in self._masks)
        sets, (x, y) = sets_of(self._graph, *self._nodes), self._question.names
        self._local1 = len(sets.both.nodes)
        # only_x and both are disjoint, so x's key can serve both.
        lists = self._masked_lists(
            [(mask_x, sets.only_x), (mask_y, sets.only_y), (mask_x, sets.both)]
        )
        paths = self._question.paths or UNSET
        return PsiQuery(x, y, self._suite, _three(lists), paths)

    def receive(self, answer: PsiAnswer) -> CountResult:
        crossover1, crossover2, overlap = self._count_matches(answer.returned, answer.tags)
        paths = add_paths(self._graph, self._nodes, answer.paths) if self._question.paths else None
        parts = CountParts(self._local1, answer.local2, crossover1, crossover2, overlap)
        return parts.result(paths)


class DhPsiAnswerer(_Answerer):
    """Intersects its only_y, only_x and both with the asker's only_x, only_y and both."""

    def receive(self, query: PsiQuery) -> None:
        self._received, self._with_paths = read_lists(self._group, query.lists), query.paths

    def answer(self) -> PsiAnswer:
        mask_x, mask_y = (mask.spend() for mask in self._masks)
        sets = sets_of(self._graph, *self._nodes)
        # Each list has its own key. With a shared key, the asker could compare across lists.
        third = Mask(self._group.new_key())
        returned, tags = self._respond(
            [(mask_y, sets.only_y), (mask_x, sets.only_x), (third, sets.both)]
        )
        paths = show_paths(self._graph, self._nodes, self._with_paths)
        return PsiAnswer(_three(returned), _three(tags), len(sets.both.nodes), paths)


class DhDegreeAsker(_Asker):
    """Learns a joint degree: ours plus theirs, less the neighbours that both know."""

    def query(self) -> DegreeQuery:
        own = Subset.whole(self._graph.neighbours(self._nodes[0]))
        [elements] = self._masked_lists([(self._masks[0].spend(), own)])
        return DegreeQuery(self._question.names[0], self._suite, elements)

    def receive(self, answer: DegreeAnswer) -> int:
        [shared] = self._count_matches([answer.returned], [answer.tags])
        return len(self._graph.neighbours(self._nodes[0])) + max(0, answer.degree - shared)


class DhDegreeAnswerer(_Answerer):
    """Intersects all its neighbours of the node with the asker's."""

    def receive(self, query: DegreeQuery) -> None:
        self._received = read_lists(self._group, [query.elements])

    def answer(self) -> DegreeAnswer:
        own = Subset.whole(self._graph.neighbours(self._nodes[0]))
        [returned], [tags] = self._respond([(self._masks[0].spend(), own)])
        return DegreeAnswer(returned, tags, len(own.nodes))


def read_lists(group: Group, lists: Sequence[bytes]) -> list[Rows]:
    """Split received lists into rows. Raise ProtocolError for a wrong length or element."""
    for data in lists:
        list_size(data, group.element_size)
    group.validate(as_rows(b"".join(lists), group.element_size))
    return [as_rows(data, group.element_size) for data in lists]


def _count_shared(ours: list[bytes], theirs: bytes) -> int:
    """Count our tags that the peer also has, with the same work for a hit as for a miss.

    Intersecting two sets would take longer for each hit, and a peer can repeat a tag to magnify
    that.
    """
    width = f"S{TAG_SIZE}"
    wanted = np.frombuffer(b"".join(set(ours)), width)
    offered = np.unique(np.frombuffer(theirs, width))
    nearest = offered.take(offered.searchsorted(wanted), mode="clip")
    differences = (wanted.view(np.uint64) ^ nearest.view(np.uint64)).reshape(len(wanted), -1)
    return len(wanted) - int(np.count_nonzero(np.bitwise_or.reduce(differences, axis=1)))


def _tags(elements: Rows) -> list[bytes]:
    encoded = cut(elements.tobytes(), elements.shape[1])
    return [sha256(_TAG_DOMAIN + element).digest()[:TAG_SIZE] for element in encoded]


def _padded_tags(elements: Rows, size: int) -> bytes:
    dummies = secrets.token_bytes(TAG_SIZE * (size - len(elements)))
    return sort_rows(as_rows(b"".join(_tags(elements)) + dummies, TAG_SIZE))


def _three(lists: Sequence[bytes]) -> ThreeLists:
    first, second, third = lists
    return first, second, third


def _protocol(suite: Suite, *, in_flight: int, seconds_per_neighbour: float) -> CountingProtocol:
    return CountingProtocol(
        mode="psi",
        suite=suite,
        count=RoundTrip(
            PsiQuery, PsiAnswer, partial(DhPsiAsker, suite), partial(DhPsiAnswerer, suite)
        ),
        degree=RoundTrip(
            DegreeQuery,
            DegreeAnswer,
            partial(DhDegreeAsker, suite),
            partial(DhDegreeAnswerer, suite),
        ),
        supported_flags=("degrees", "paths"),
        limit_key="max_list",
        longest_possible=MAX_LIST,
        profile=ProtocolProfile(
            asker_masks=_MASKS[suite],
            answerer_masks=_MASKS[suite],
            in_flight=in_flight,
            is_quick=not _MASKS[suite].slow,
            probes=lambda sets: sum(sets.list_sizes()),
            degree_probes=padded_size,
            seconds_per_neighbour=seconds_per_neighbour,
            links_leaked_per_pair=25,
            shows_members=True,
        ),
    )


DH_X25519 = _protocol("x25519", in_flight=16, seconds_per_neighbour=1e-4)
DH_MODP2048 = _protocol("modp2048", in_flight=2, seconds_per_neighbour=3e-3)
_PROTOCOLS = {"x25519": DH_X25519, "modp2048": DH_MODP2048}
