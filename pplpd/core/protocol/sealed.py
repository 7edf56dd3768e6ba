"""Mode `sealed`: the count without its parts, with differential privacy if the policy asks for it.

A semi-honest asker learns the count, and the answerer's padded degrees of x and y. If the policy
sets `epsilon`, the count is noisy, and the answer has a fixed length that hides those degrees. A
malicious asker can choose any filter, but still gets one count, to which each of the answerer's
neighbours adds at most one. The answerer, even a malicious one, learns x and y, and the asker's
padded degrees of both.

A link counts in the queries about both its ends, so it can lose 2 × `pairs_per_node` × ε a window.
The noise protects one link at a time, and does not cover what our own queries reveal.

With the sets that `strict.py` defines:

    count − local1 = #{w in the answerer's only_y that are in the asker's only_x}
                   + #{w in the answerer's only_x that are in the asker's only_y}
                   + #{w in the answerer's both that are not in the asker's both}

The asker sends a Bloom filter of its labelled elements, each cell under exponential ElGamal: 0 if
it is set, else 1. The sum of an element's k cells is 0 exactly for a member. The answerer tests
that sum for 0 in the first two lines, and for 1 to k in the third. The asker counts the zeros that
come back.

The number of curve operations follows the padded sizes alone, but splitting the neighbours and
fetching their ids follows the true sets. The noise hides neither that time nor a refusal for size.
"""

import math
import secrets
from bisect import bisect_right
from collections.abc import Sequence
from decimal import Context, Decimal
from fractions import Fraction
from functools import lru_cache
from hashlib import shake_256
from itertools import accumulate
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from pplpd.core.crypto.elgamal import CIPHERTEXT_SIZE, Ciphertexts, ZeroTest
from pplpd.core.crypto.secp256k1 import FULL_SIZE
from pplpd.core.policy import Policy
from pplpd.core.protocol.interface import (
    CountingProtocol,
    CountResult,
    LocalParty,
    Once,
    ProtocolProfile,
    PublicKey,
    Query,
    QueryFootprint,
    Question,
    Requirements,
    RoundTrip,
)
from pplpd.core.protocol.messages import Count, Epsilon, NodeId, Reply
from pplpd.core.protocol.sets import on_ladder, padded_size, sets_of, sizes_within
from pplpd.model.errors import ProtocolError

# The filter has one segment for each hash, and at most 22.3% of a segment is set. A false match
# has probability under 2⁻⁴³, so a count over the 2¹² elements allowed is wrong under 2⁻³⁰.
HASHES = 20
_CELLS_PER_ELEMENT = 4
MAX_LIST = 2048
_MAX_ENTRIES = 2**16  # the largest lists and the widest noise need 49,216
_DOMAIN = b"pplpd-V01-filter"
DELTA = 2.0**-30


class Noise(msgspec.Struct, frozen=True):
    """Truncated two-sided geometric noise. `shift` is added to keep each draw at 0 or above."""

    epsilon: Epsilon
    delta: Annotated[float, Meta(ge=0, le=1)]
    shift: Count


class SealedQuery(Query, frozen=True, tag="sealed"):
    """The asker's public key, and its encrypted Bloom filter."""

    x: NodeId
    y: NodeId
    sizes: tuple[Count, Count]
    salt: Annotated[bytes, Meta(min_length=32, max_length=32)]
    key: PublicKey
    cells: bytes

    def footprint(self) -> QueryFootprint:
        if not all(map(on_ladder, self.sizes)):
            raise ProtocolError("the sizes of a sealed query are not on the ladder")
        if len(self.cells) != 2 * FULL_SIZE * filter_cells(self.sizes):
            raise ProtocolError("the filter of a sealed query does not have the stated size")
        requirements = Requirements(SEALED, (), max(self.sizes))
        return QueryFootprint("sealed", (self.x, self.y), 0, requirements)


class SealedAnswer(Reply, frozen=True, tag="sealed_answer"):
    """Shuffled ciphertexts, each of zero or of a random number."""

    entries: bytes
    noise: Noise | None = None


class SealedAsker:
    """Sends its filter, and counts the zeros that come back."""

    def __init__(self, party: LocalParty, question: Question) -> None:
        self._party, self._question = party, question
        size_x, size_y = (padded_size(len(party.graph.neighbours(n))) for n in question.nodes)
        self._sizes = size_x, size_y
        self._filter = party.masks.take_filter(filter_cells(self._sizes))

    def query(self) -> SealedQuery:
        graph, (x, y) = self._party.graph, self._question.names
        sets, count = sets_of(graph, *self._question.nodes), filter_cells(self._sizes)
        key, precomputed = self._filter.spend()
        self._key, self._local1, salt = Once(key), len(sets.both.nodes), secrets.token_bytes(32)

        missing = key.encrypt_zero_and_one(max(0, count - len(precomputed)), self._party.parallel)
        first, zero, one = np.hsplit(np.concatenate([precomputed[:count], missing]), 3)
        members = [
            label + name
            for label, subset in ((b"x", sets.only_x), (b"y", sets.only_y), (b"b", sets.both))
            for name in graph.encoded_names(subset.nodes)
        ]
        is_set = np.zeros((count, 1), np.bool_)
        is_set[_positions(members, sum(self._sizes), salt, count)[: len(members)]] = True
        cells = np.hstack([first, np.where(is_set, zero, one)]).tobytes()
        return SealedQuery(x, y, self._sizes, salt, key.public, cells)

    def receive(self, answer: SealedAnswer) -> CountResult:
        if len(answer.entries) % CIPHERTEXT_SIZE:
            raise ProtocolError("the sealed answer is not a whole number of ciphertexts")
        if len(answer.entries) > _MAX_ENTRIES * CIPHERTEXT_SIZE:
            raise ProtocolError("the sealed answer is longer than any list allows")
        count = self._local1 + self._key.spend().count_zeros(answer.entries, self._party.parallel)
        if (noise := answer.noise) is None:
            return CountResult(count, self._local1)
        return CountResult(
            count - noise.shift, self._local1, epsilon=noise.epsilon, delta=noise.delta
        )


class SealedAnswerer:
    """Tests each of its neighbours against the filter, under the asker's key."""

    def __init__(self, party: LocalParty, nodes: Sequence[int | None], policy: Policy) -> None:
        self._party, self._nodes, self._policy = party, nodes, policy

    def receive(self, query: SealedQuery) -> None:
        self._salt, self._count = query.salt, filter_cells(query.sizes)
        self._cells = Ciphertexts(query.key, query.cells, self._party.parallel)

    def answer(self) -> SealedAnswer:
        sets, names = sets_of(self._party.graph, *self._nodes), self._party.graph.encoded_names
        noise = None if self._policy.epsilon is None else noise_for(self._policy.epsilon)
        # One link can change a padded size, which would show what the noise is there to hide.
        largest = max(sizes_within(SEALED.limit(self._policy)))
        sizes = (largest, largest) if noise else sets.padded_degrees()

        crossing = [b"x" + name for name in names(sets.only_y.nodes)]
        crossing += [b"y" + name for name in names(sets.only_x.nodes)]
        shared = [b"b" + name for name in names(sets.both.nodes)]
        tests = self._tests(crossing, sum(sizes), [0])
        tests += self._tests(shared, min(sizes), list(range(1, HASHES + 1)))
        if noise:
            zeros = draw(noise)
            tests += [((), [0 if entry < zeros else None]) for entry in range(2 * noise.shift)]
        # Sorting shuffles the entries, because each is freshly randomised.
        return SealedAnswer(b"".join(sorted(self._cells.zero_tests(tests, HASHES))), noise)

    def _tests(self, elements: list[bytes], size: int, values: list[int]) -> list[ZeroTest]:
        """Test each element's sum against `values`, and pad to `size` with dummies.

        A dummy does the same work, but is compared with a secret random value, which no filter can
        match.
        """
        positions = _positions(elements, size, self._salt, self._count).tolist()
        nothing = [None] * len(values)
        return [
            (cells, values if row < len(elements) else nothing)
            for row, cells in enumerate(positions)
        ]


def filter_cells(sizes: tuple[int, int]) -> int:
    return HASHES * _CELLS_PER_ELEMENT * sum(sizes)


def _positions(elements: list[bytes], size: int, salt: bytes, cells: int) -> NDArray[np.int64]:
    """Hash each element to a row of cell numbers, and pad to `size` with random rows."""
    dummies = [secrets.token_bytes(16) for _ in range(size - len(elements))]
    digests = b"".join(
        shake_256(_DOMAIN + salt + element).digest(8 * HASHES) for element in elements + dummies
    )
    width = cells // HASHES
    within = np.frombuffer(digests, ">u8").reshape(-1, HASHES) % width
    positions: NDArray[np.int64] = within.astype(np.int64) + np.arange(HASHES) * width
    return positions


def noise_for(epsilon: float) -> Noise:
    """Choose the noise, with its tails cut where a value is 1/δ times rarer than zero."""
    return Noise(epsilon, DELTA, shift=math.ceil(-math.log(DELTA) / epsilon))


def draw(noise: Noise) -> int:
    """Draw `shift + n`, with |n| ≤ shift and P(n) proportional to exp(-ε|n|).

    One draw from a table takes the same time for every n. A rejection sampler would not.
    """
    bounds = _cumulative_weights(noise)
    return bisect_right(bounds, secrets.randbelow(bounds[-1]))


@lru_cache(maxsize=16)
def _cumulative_weights(noise: Noise) -> list[int]:
    # Every rounding is upward, so no two neighbouring weights differ by more than exp(ε).
    precise = Context(prec=80)
    ratio = Fraction(precise.next_plus(precise.exp(Decimal(-noise.epsilon))))
    weights = [2**256]
    for _ in range(noise.shift):
        weights.append(math.ceil(weights[-1] * ratio))
    return list(accumulate(weights[:0:-1] + weights))


SEALED = CountingProtocol(
    mode="sealed",
    count=RoundTrip(SealedQuery, SealedAnswer, SealedAsker, SealedAnswerer),
    limit_key="max_sealed_list",
    longest_possible=MAX_LIST,
    profile=ProtocolProfile(
        asker_masks=None,
        answerer_masks=None,
        in_flight=2,
        checks_terms_first=True,
        probes=lambda _: 0,
        seconds_per_neighbour=6e-3,
        links_leaked_per_pair=15,
    ),
)
