"""Mode `sealed`: the count and nothing else.

    CN - local1 = #{w in their only_y that are in our only_x}
                + #{w in their only_x that are in our only_y}
                + #{w in their both that are not in our both}

The asker sends a Bloom filter of its labelled elements, each cell encrypted: 0 if set, else 1.
The sum s of an element's cells is 0 exactly for a member. The answerer tests s = 0 for the
first two terms, and s = 1, ..., s = k for the third. The asker counts the zeros that come back.
"""

import secrets
from collections.abc import Callable
from hashlib import shake_256
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from pplpd.config.policy import Policy
from pplpd.crypto.batches import Spread
from pplpd.crypto.elgamal import CIPHERTEXT_SIZE, Blank, Ciphertexts, ZeroTest
from pplpd.crypto.secp256k1 import FULL_SIZE
from pplpd.errors import ProtocolError
from pplpd.protocol.material import Recipe
from pplpd.protocol.messages import Count, NodeId, Query, Reply, Terms
from pplpd.protocol.noise import Noise, draw, noise_for
from pplpd.protocol.once import Once
from pplpd.protocol.padding import ladder, on_ladder, rung_within
from pplpd.protocol.sets import Nodes, Sets
from pplpd.protocol.way import Asking, Counted, Demand, Pair, Price, Side, Step, Way, sets_of

# The filter has one segment for each hash, and at most 22.3% of a segment is set. A false match
# has probability under 2⁻⁴³, so a count over the 2¹² elements allowed is wrong under 2⁻³⁰.
HASHES = 20
_CELLS_PER_ELEMENT = 4
MAX_LIST = 2048
_MAX_ENTRIES = 2**16  # the largest lists and the widest noise need 49,216
_DOMAIN = b"pplpd-V01-filter"

NamesOf = Callable[[Nodes], list[bytes]]


class SealedQuery(Query, frozen=True, tag="sealed"):
    x: NodeId
    y: NodeId
    sizes: tuple[Count, Count]
    salt: Annotated[bytes, Meta(min_length=32, max_length=32)]
    key: Annotated[bytes, Meta(min_length=33, max_length=33)]
    cells: bytes


class SealedAnswer(Reply, frozen=True, tag="sealed_answer"):
    entries: bytes
    noise: Noise | None = None


class Sealed(Way[SealedQuery]):
    name = mode = "sealed"
    messages = (SealedQuery, SealedAnswer)
    reads_terms = True  # a filter can take seconds to encrypt
    at_once, seconds_per_neighbour = 2, 6e-3
    asks_with = Recipe("blanks", slow=True)
    limit_key, longest_possible = "max_sealed_list", MAX_LIST
    links_per_pair = 2

    def probes(self, sets: Sets) -> int:
        return 0

    def seconds(self, pairs: int, neighbours: int, terms: Terms) -> float:
        # With noise, every reply is padded to the limit. An entry costs less than a neighbour.
        padding = pairs * self.limit(terms) / 2 if terms.epsilon else 0
        return (neighbours + padding) * self.seconds_per_neighbour

    def price(self, query: SealedQuery) -> Price:
        check_sizes(query)
        return Price(self.mode, (query.x, query.y), 0, Demand(self, (), max(query.sizes)))

    def ask_count(self, side: Side, pair: Pair) -> Step[Asking[Counted]]:
        size_x, size_y = (ladder(len(side.graph.neighbours(node))) for node in pair.nodes)
        blank = side.masks.take_blank(filter_cells((size_x, size_y)))

        def start() -> Asking[Counted]:
            sets = sets_of(side.graph, *pair.nodes)
            asker = SealedAsker(sets, side.graph.encoded_names, blank, side.spread)

            def count(answer: SealedAnswer) -> Counted:
                counted, noise = Counted(asker.finish(answer), len(sets.both.nodes)), answer.noise
                return (
                    counted._replace(epsilon=noise.epsilon, delta=noise.delta) if noise else counted
                )

            query = asker.query(pair.x, pair.y, bulk=pair.bulk)
            return Asking(query, SealedAnswer, lambda answer: Step(lambda: count(answer)))

        return Step(start)

    def answer(self, side: Side, policy: Policy, query: SealedQuery) -> Step[Reply]:
        def work() -> Reply:
            answerer = SealedAnswerer(query, side.spread)
            nodes = side.graph.find(query.x), side.graph.find(query.y)
            if halt := self._halt(side, policy, nodes):
                return halt
            sets, names_of = sets_of(side.graph, *nodes), side.graph.encoded_names
            if policy.epsilon is None:
                return answerer.answer(sets, names_of, None)
            # One link can move a rung, so rungs would show what the noise is there to hide.
            size = rung_within(self.limit(policy))
            return answerer.answer(sets, names_of, noise_for(policy.epsilon), (size, size))

        return Step(work)


def filter_cells(sizes: tuple[int, int]) -> int:
    return HASHES * _CELLS_PER_ELEMENT * sum(sizes)


class SealedAsker:
    """Send `query(...)`, then `finish` with the answer."""

    def __init__(self, sets: Sets, names_of: NamesOf, blank: Once[Blank], spread: Spread) -> None:
        key, prepared = blank.spend()
        self._sizes = sets.padded_degrees()
        self._salt = secrets.token_bytes(32)
        self._public_key, self._key = key.public, Once(key)
        self._local1 = len(sets.both.nodes)
        self._spread = spread

        count = filter_cells(self._sizes)
        missing = key.encrypt_zero_and_one(max(0, count - len(prepared)), spread)
        first, zero, one = np.hsplit(np.concatenate([prepared[:count], missing]), 3)
        members = [
            label + name
            for label, subset in ((b"x", sets.only_x), (b"y", sets.only_y), (b"b", sets.both))
            for name in names_of(subset.nodes)
        ]
        is_set = np.zeros((count, 1), np.bool_)
        is_set[_positions(members, sum(self._sizes), self._salt, count)[: len(members)]] = True
        self._cells = np.hstack([first, np.where(is_set, zero, one)]).tobytes()

    def query(self, x: str, y: str, *, bulk: bool) -> SealedQuery:
        return SealedQuery(x, y, self._sizes, self._salt, self._public_key, self._cells, bulk=bulk)

    def finish(self, answer: SealedAnswer) -> int:
        if len(answer.entries) % CIPHERTEXT_SIZE:
            raise ProtocolError("the sealed answer is not a whole number of ciphertexts")
        if len(answer.entries) > _MAX_ENTRIES * CIPHERTEXT_SIZE:
            raise ProtocolError("the sealed answer is longer than any list allows")
        zeros = self._key.spend().count_zeros(answer.entries, self._spread)
        return self._local1 + zeros - (answer.noise.shift if answer.noise else 0)


def check_sizes(query: SealedQuery) -> None:
    if not all(map(on_ladder, query.sizes)):
        raise ProtocolError("the sizes of a sealed query are not on the ladder")
    if len(query.cells) != 2 * FULL_SIZE * filter_cells(query.sizes):
        raise ProtocolError("the filter of a sealed query does not have the stated size")


class SealedAnswerer:
    """Making one validates the whole query, before any graph is in sight."""

    def __init__(self, query: SealedQuery, spread: Spread) -> None:
        check_sizes(query)
        self._salt, self._count = query.salt, filter_cells(query.sizes)
        self._cells = Ciphertexts(query.key, query.cells, spread)

    def answer(
        self,
        sets: Sets,
        names_of: NamesOf,
        noise: Noise | None,
        fixed_sizes: tuple[int, int] | None = None,
    ) -> SealedAnswer:
        sizes = fixed_sizes or sets.padded_degrees()
        crossing = [b"x" + name for name in names_of(sets.only_y.nodes)]
        crossing += [b"y" + name for name in names_of(sets.only_x.nodes)]
        shared = [b"b" + name for name in names_of(sets.both.nodes)]
        tests = self._tests(crossing, sum(sizes), [0])
        tests += self._tests(shared, min(sizes), list(range(1, HASHES + 1)))
        if noise:
            zeros = draw(noise)
            tests += [((), [0 if entry < zeros else None]) for entry in range(2 * noise.shift)]
        # The entries are fresh, so their sorted order says nothing of where each came from.
        return SealedAnswer(b"".join(sorted(self._cells.zero_tests(tests, HASHES))), noise)

    def _tests(self, elements: list[bytes], size: int, values: list[int]) -> list[ZeroTest]:
        """Dummies do the same work, but compare with a value that no chosen cell can reach."""
        positions = _positions(elements, size, self._salt, self._count).tolist()
        nothing = [None] * len(values)
        return [
            (cells, values if row < len(elements) else nothing)
            for row, cells in enumerate(positions)
        ]


def _positions(elements: list[bytes], size: int, salt: bytes, cells: int) -> NDArray[np.int64]:
    """A row of cell numbers for each element, and for as many dummies as make `size` rows."""
    dummies = [secrets.token_bytes(16) for _ in range(size - len(elements))]
    digests = b"".join(
        shake_256(_DOMAIN + salt + element).digest(8 * HASHES) for element in elements + dummies
    )
    width = cells // HASHES
    within = np.frombuffer(digests, ">u8").reshape(-1, HASHES) % width
    positions: NDArray[np.int64] = within.astype(np.int64) + np.arange(HASHES) * width
    return positions


SEALED_WAY = Sealed()
