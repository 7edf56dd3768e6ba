"""An undirected simple graph in four flat arrays."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Nodes = NDArray[np.int32]

NO_NODES: Nodes = np.empty(0, np.int32)
EMPTY = -1  # a place in an array of nodes that no node fills
STRIDE = 1 << 32  # above every node's number


@dataclass(frozen=True, repr=False)
class ProtectedIds:
    """The ids of people who have opted out. The graph leaves them out."""

    listed: frozenset[str] = frozenset()
    # Other spellings of the listed ids, such as one with a spreadsheet's apostrophe in front.
    guarded: frozenset[str] = frozenset()
    # The listed ids that the graph file does not contain, each with its line in the list.
    unmatched: Mapping[str, int] = field(default_factory=dict)

    def __contains__(self, name: object) -> bool:
        return name in self.listed or name in self.guarded


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph whose nodes are numbered in the byte order of their UTF-8 ids.

    Node i is called `names[name_offsets[i]:name_offsets[i + 1]]`, and its neighbours, in
    ascending order, are `targets[offsets[i]:offsets[i + 1]]`. A link is stored at both ends.
    """

    names: bytes
    name_offsets: NDArray[np.int64]
    offsets: NDArray[np.int64]
    targets: Nodes
    protected: ProtectedIds = field(default_factory=ProtectedIds)
    digest: str = ""  # of the id scheme and the arrays, if the graph was read by `read_graph`

    @property
    def nodes(self) -> int:
        return len(self.offsets) - 1

    @property
    def edges(self) -> int:
        return len(self.targets) // 2

    def encoded_name(self, node: int) -> bytes:
        return self.names[self.name_offsets.item(node) : self.name_offsets.item(node + 1)]

    def encoded_names(self, nodes: Nodes) -> list[bytes]:
        starts, stops = (self.name_offsets[nodes + end].tolist() for end in (0, 1))
        return [self.names[start:stop] for start, stop in zip(starts, stops, strict=True)]

    def name(self, node: int) -> str:
        return self.encoded_name(node).decode()

    def find(self, name: str) -> int | None:
        # Every query looks up its ids, and a memoryview is read faster than an array.
        encoded, names, at = name.encode(), self.names, self.name_offsets.data
        node = bisect_left(range(self.nodes), encoded, key=lambda n: names[at[n] : at[n + 1]])
        return node if node < self.nodes and self.encoded_name(node) == encoded else None

    def neighbours(self, node: int | None) -> Nodes:
        """Return a node's neighbours. An unknown node (None) is treated as one without links."""
        if node is None:
            return NO_NODES
        return self.targets[self.offsets.item(node) : self.offsets.item(node + 1)]

    def neighbours_of(self, nodes: Nodes) -> Nodes:
        """Concatenate the neighbours of all the nodes, keeping repeats."""
        neighbours: Nodes = self.targets[ranges(self.offsets[nodes], self.offsets[nodes + 1])]
        return neighbours

    def degrees(self) -> NDArray[np.int64]:
        return np.diff(self.offsets)

    @cached_property
    def descending_degrees(self) -> NDArray[np.int64]:
        return np.sort(self.degrees())[::-1]

    def degrees_of(self, nodes: Nodes) -> Nodes:
        return (self.offsets[nodes + 1] - self.offsets[nodes]).astype(np.int32)

    def common_neighbours(self, x: int | None, y: int | None) -> int:
        return int(np.count_nonzero(among(self.neighbours(x), self.neighbours(y))))

    def linked(self, x: int | None, y: int | None) -> bool:
        if y is None:
            return False
        neighbours = self.neighbours(x)
        position = bisect_left(neighbours.data, y)
        return position < len(neighbours) and neighbours.item(position) == y


def among(numbers: NDArray[Any], ascending: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the numbers that occur in a sorted array. `np.isin` would sort that array again."""
    if not len(ascending):
        return np.zeros(len(numbers), np.bool_)
    nearest = ascending.take(ascending.searchsorted(numbers), mode="clip")
    return np.asarray(nearest == numbers, np.bool_)


def ranges(starts: NDArray[np.int64], ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """Concatenate `range(start, end)` for each start and its end."""
    lengths = ends - starts
    places: NDArray[np.int64] = (ends - lengths.cumsum()).repeat(lengths)
    places += np.arange(len(places))
    return places


def pack(x: NDArray[np.integer], y: NDArray[np.integer]) -> NDArray[np.int64]:
    """Pack each pair into one number. The numbers sort by x, and then by y."""
    packed: NDArray[np.int64] = x.astype(np.int64) * STRIDE + y
    return packed
