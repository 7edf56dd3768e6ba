"""Mode `blind`: the answerer learns only that a query was made.

An honest asker learns the number of zeros in each list below, even if the pair is linked or too
large. So it learns the two parts of the count, how many of x and y are large, and the direct link
unless the policy hides that. A malicious asker can fill the lists with tests of any links. It then
learns as many bits about them as those numbers hold, whatever `direct_links` is. One bit can
confirm many right guesses at once. A query names no node, so the audit has no pair, and
`pairs_per_node` cannot apply.

The asker reads rows of the answerer's index in private, and sends sums of them as zero tests. With
its own neighbours v of x or y padded to the index's `blind_size`, there are four lists of tests:

    gains      slot(x, c) − slot(y, c) for each colour c: the answerer's own common neighbours
               link(y, v) for each v of x alone, link(x, v) for each of y alone, and a random row
               for each of both: the common neighbours that the answerer completes
    repeats    link(x, v) + link(y, v) for each v: those that were counted twice
    large      large(x) and large(y): whether the slots are incomplete
    linked     link(x, y)

The answerer shuffles each list, and the asker counts its zeros. The count is the asker's own, plus
gains, less repeats. `index.py` describes the rows.
"""

import secrets
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pplpd.core.crypto import zero_tests
from pplpd.core.crypto.arrays import Rows, as_rows, random_rows, sort_rows, split_rows
from pplpd.core.crypto.okvs import CELL_SIZE, SALT_SIZE, Okvs, cells_for
from pplpd.core.crypto.secp256k1 import read_public_key
from pplpd.core.crypto.zero_tests import ENTRY_SIZE, TEST_SIZE, Ciphertexts, QueryKey
from pplpd.core.policy import BLIND_SIZES, Policy
from pplpd.core.protocol.index import (
    NAME_SIZE,
    Index,
    digests_of,
    large_names,
    link_names,
    read_rows,
    slot_names,
)
from pplpd.core.protocol.interface import (
    BatchKind,
    CountingProtocol,
    CountResult,
    LocalParty,
    Once,
    PairTests,
    ProtocolProfile,
    PublicKey,
    Query,
    QueryFootprint,
    Question,
    Requirements,
    RoundTrip,
)
from pplpd.core.protocol.messages import IndexId, Reply
from pplpd.core.protocol.okvs_psi import padded_names
from pplpd.core.protocol.sets import padded, sets_of
from pplpd.model.errors import ProtocolError
from pplpd.model.graph import NO_NODES, Graph, Nodes

# Each v is a neighbour of y alone, of x alone, or of both. Padding counts as y's.
_ONLY_Y, _ONLY_X, _BOTH = range(3)

_SAMPLE_ROWS = 64
_SAMPLE_TABLE = Okvs(bytes(SALT_SIZE), secrets.token_bytes(CELL_SIZE * cells_for(_SAMPLE_ROWS)))
# A margin over the time of random rows, since those with the longest ids take a little longer.
_SLOWEST = 1.5


def list_sizes(size: int) -> tuple[int, int, int, int]:
    """Return the lengths of the lists: gains, repeats, large and linked."""
    return 2 * size, size, 2, 1


class EndRows(NamedTuple):
    """The rows that name one end of a pair, and what our own graph says of the pair."""

    slots: Ciphertexts
    links: Ciphertexts  # to each v
    large: Ciphertexts
    last: Ciphertexts  # for x, its link to y; for y, a random row
    kinds: Rows  # of each v
    is_nobody: bool


def read_end(graph: Graph, index: Index, pair: tuple[str, str] | None, end: int) -> EndRows:
    """Read the rows of x (`end` 0) or of y (1). Read about nobody if there is no pair that fits.

    To stay silent instead would let the answerer lower `blind_size`, and see who falls silent.
    The time that this takes depends on the pair, so the caller must pad it.
    """
    around = pair and _around(graph, pair, index.size)
    nodes, kinds = around or (NO_NODES, np.empty(0, np.uint8))
    ids = (
        [*(name.encode() for name in pair), *graph.encoded_names(nodes)] if pair and around else []
    )
    digests = digests_of(index.table.salt, padded_names(ids, 2 + index.size))
    own, other = digests[[end]], digests[[1 - end]]
    names = [
        slot_names(own, np.arange(index.size)),
        link_names(own, digests[2:]),
        large_names(own),
        random_rows(1, NAME_SIZE) if end else link_names(own, other),
    ]
    slots, links, large, last = split_rows(
        read_rows(index.table, np.vstack(names)), map(len, names)
    )
    return EndRows(slots, links, large, last, padded(kinds, index.size), is_nobody=not around)


def _around(graph: Graph, pair: tuple[str, str], size: int) -> tuple[Nodes, Rows] | None:
    """Return our neighbours of either node, and whose each is, or None if they do not fit."""
    nodes = [graph.find(name) for name in pair]
    if any(len(graph.neighbours(node)) > size + 1 for node in nodes):  # a hub would take too long
        return None
    sets = sets_of(graph, *nodes)
    groups = {_ONLY_Y: sets.only_y.nodes, _ONLY_X: sets.only_x.nodes, _BOTH: sets.both.nodes}
    kinds = np.array(list(groups), np.uint8).repeat(list(map(len, groups.values())))
    return (np.concatenate(list(groups.values())), kinds) if len(kinds) <= size else None


def read_sample() -> None:
    """Read some rows that no peer has chosen, to see how fast this processor is at present."""
    read_rows(_SAMPLE_TABLE, random_rows(_SAMPLE_ROWS, NAME_SIZE))


def samples_per_end(size: int) -> float:
    """Return how many calls of `read_sample` outlast `read_end`, whatever the index holds."""
    return _SLOWEST * (1 + 2 * size / _SAMPLE_ROWS)


def tests_of(index: Index, x: EndRows, y: EndRows) -> PairTests:
    kinds = x.kinds[:, np.newaxis]
    completing = np.select([kinds == _ONLY_X, kinds == _BOTH], [y.links, y.last], x.links)
    sums = [
        (x.slots, zero_tests.negated(y.slots)),
        (completing,),
        (x.links, y.links),
        (np.vstack([x.large, y.large, x.last]),),
    ]
    local = int(np.count_nonzero(kinds == _BOTH))
    return PairTests(index.id, index.public_key, index.size, sums, None if x.is_nobody else local)


class BlindQuery(Query, frozen=True, tag="blind"):
    """The asker's one-time key, and the four lists of tests. It names an index, and no node."""

    index: IndexId
    key: PublicKey
    tests: bytes

    def footprint(self) -> QueryFootprint:
        if (size := _SIZE_BY_LENGTH.get(len(self.tests))) is None:
            raise ProtocolError("the tests of a blind query do not have the length of any size")
        return QueryFootprint("blind", (), 0, Requirements(BLIND, (), size, self.index))


_SIZE_BY_LENGTH = {TEST_SIZE * sum(list_sizes(size)): size for size in BLIND_SIZES}


class BlindAnswer(Reply, frozen=True, tag="blind_answer"):
    """An entry for each test, shuffled within its list."""

    entries: bytes

    def without_direct_link(self) -> "BlindAnswer":
        """Drop the last list, whose one entry tests for the link."""
        return BlindAnswer(self.entries[:-ENTRY_SIZE])


def asker_batch(public_key: bytes, size: int) -> BatchKind:
    return BatchKind(public_key, sum(list_sizes(size)))


class BlindAsker:
    """Blinds the tests of a pair that it is not told, and counts the zeros that come back."""

    def __init__(self, party: LocalParty, question: Question) -> None:
        assert question.tests
        self._party, self._tests = party, question.tests
        self._masks = party.masks.take_batch(asker_batch(self._tests.public_key, self._tests.size))

    def query(self) -> BlindQuery:
        key, parallel = QueryKey(), self._party.parallel
        tests = key.blind(self._tests.sums, self._masks.spend()(parallel), parallel)
        self._key = Once(key)
        return BlindQuery(self._tests.index_id, key.public, tests)

    def receive(self, answer: BlindAnswer) -> CountResult:
        sizes = list_sizes(self._tests.size)
        if len(answer.entries) not in (ENTRY_SIZE * sum(sizes), ENTRY_SIZE * sum(sizes[:-1])):
            raise ProtocolError("the blind answer does not have an entry for each test")
        zeros = self._key.spend().zeros(as_rows(answer.entries, ENTRY_SIZE), self._party.parallel)
        lists = split_rows(zeros.view(np.uint8), sizes)
        gains, repeats, large, linked = (int(each.sum()) for each in lists)
        local = self._tests.local or 0
        return CountResult(local + gains - repeats, local, linked=linked > 0, incomplete=large > 0)


class BlindAnswerer:
    """Decrypts each test only so far that the asker can tell whether it is zero."""

    def __init__(self, party: LocalParty, _nodes: Sequence[int | None], policy: Policy) -> None:
        assert party.index_key
        self._party, self._key, self._policy = party, party.index_key, policy

    def receive(self, query: BlindQuery) -> None:
        if _SIZE_BY_LENGTH[len(query.tests)] != self._policy.blind_size:
            raise ProtocolError("a blind query does not have the size of the index that it names")
        self._their_key = read_public_key(query.key)
        self._tests = zero_tests.read_tests(query.tests)

    def answer(self) -> BlindAnswer:
        sizes = list_sizes(self._policy.blind_size)
        entries = self._key.answer(self._their_key, self._tests, self._party.parallel)
        # Sorting shuffles them: each C is fresh and uniform, so the order says nothing.
        return BlindAnswer(b"".join(map(sort_rows, split_rows(entries, sizes))))


BLIND = CountingProtocol(
    mode="blind",
    count=RoundTrip(BlindQuery, BlindAnswer, BlindAsker, BlindAnswerer),
    limit_key="blind_size",
    longest_possible=BLIND_SIZES[-1],
    profile=ProtocolProfile(
        asker_masks=None,
        answerer_masks=None,
        in_flight=4,
        probes=lambda _: 0,
        seconds_per_neighbour=8e-4,
        links_leaked_per_pair=75,
    ),
)
