"""The sets into which each side splits the neighbours of x and y, and their padded sizes.

A list is padded to the next size on a public *ladder*: 16, 24, 32, 48, 64, 96, 128, and so on. So a
peer that sees a list learns its true length only as that size. The lists for x and for y are padded
by the whole degree of their node, and so have the same length in every pair.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pplpd.model.errors import ProtocolError
from pplpd.model.graph import NO_NODES, Graph, Nodes, among

T = TypeVar("T", bound=np.generic)

SMALLEST_SIZE = 16
_LADDER = np.array([half << shift for shift in range(3, 32) for half in (2, 3)])


def padded_size(count: int) -> int:
    """Return the smallest size on the ladder that holds `count` entries."""
    if count <= SMALLEST_SIZE:
        return SMALLEST_SIZE
    power = 1 << (count - 1).bit_length()
    return power * 3 // 4 if count <= power * 3 // 4 else power


def padded_sizes(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return _LADDER[_LADDER.searchsorted(counts)]


def sizes_within(limit: int) -> list[int]:
    return [size for size in _LADDER.tolist() if size <= limit]


def on_ladder(size: int) -> bool:
    return padded_size(size) == size


def padded(rows: NDArray[T], size: int | None = None) -> NDArray[T]:
    """Append rows of zeros, up to `size` or else to the padded size."""
    result = np.zeros((size or padded_size(len(rows)), *rows.shape[1:]), rows.dtype)
    result[: len(rows)] = rows
    return result


def list_size(data: bytes, width: int) -> int:
    """Count the entries of a received list. Raise ProtocolError unless that is on the ladder."""
    size, rest = divmod(len(data), width)
    if rest or not on_ladder(size):
        raise ProtocolError(f"a list of {len(data):,} bytes is not a ladder size of whole entries")
    return size


def longest_list(graph: Graph, nodes: Sequence[int | None]) -> int:
    return max((padded_size(len(graph.neighbours(node))) for node in nodes), default=0)


class Subset(NamedTuple):
    """Some of one node's neighbours. `chosen` marks them among all, in the graph's order."""

    nodes: Nodes
    chosen: NDArray[np.bool_]
    padded_size: int

    @classmethod
    def whole(cls, neighbours: Nodes) -> "Subset":
        return cls(neighbours, np.ones(len(neighbours), np.bool_), padded_size(len(neighbours)))


class Sets(NamedTuple):
    """One side's neighbours of x alone, of y alone, and of both. x and y are in none of them."""

    only_x: Subset
    only_y: Subset
    both: Subset  # marked among x's neighbours
    both_among_y: NDArray[np.bool_]

    def list_sizes(self) -> list[int]:
        return [*self.padded_degrees(), self.both.padded_size]

    def padded_degrees(self) -> tuple[int, int]:
        return self.only_x.padded_size, self.only_y.padded_size


def sets_of(graph: Graph, x: int | None, y: int | None) -> Sets:
    """Split the neighbours of x and y. None stands for an unknown node."""
    around_x, around_y = graph.neighbours(x), graph.neighbours(y)
    among_x, among_y = among(around_x, around_y), among(around_y, around_x)
    both = around_x[among_x]

    def only(neighbours: Nodes, in_both: NDArray[np.bool_], other_end: int | None) -> Subset:
        chosen = ~in_both & (neighbours != (-1 if other_end is None else other_end))
        # Pad by the degree. A size that varied by pair would reveal a common neighbour, or a
        # link that is meant to be hidden.
        return Subset(neighbours[chosen], chosen, padded_size(len(neighbours)))

    return Sets(
        only_x=only(around_x, among_x, y),
        only_y=only(around_y, among_y, x),
        both=Subset(both, among_x, padded_size(len(both))),
        both_among_y=among_y,
    )


_NOBODY = Subset.whole(NO_NODES)
EMPTY_SETS = Sets(_NOBODY, _NOBODY, _NOBODY, _NOBODY.chosen)
