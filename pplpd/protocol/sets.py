"""The three disjoint sets into which each side splits the neighbours of x and y."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.protocol.padding import ladder

Nodes = NDArray[np.int32]


class Subset(NamedTuple):
    """Some of one node's neighbours. `chosen` marks them among all, as a bundle lists them."""

    nodes: Nodes
    chosen: NDArray[np.bool_]
    padded_size: int

    @classmethod
    def whole(cls, neighbours: Nodes) -> "Subset":
        return cls(neighbours, np.ones(len(neighbours), np.bool_), ladder(len(neighbours)))


class Sets(NamedTuple):
    only_x: Subset
    only_y: Subset
    both: Subset  # marked among x's neighbours
    both_among_y: NDArray[np.bool_]

    def padded_sizes(self) -> list[int]:
        return [*self.padded_degrees(), self.both.padded_size]

    def padded_degrees(self) -> tuple[int, int]:
        return self.only_x.padded_size, self.only_y.padded_size


def split(x: int | None, y: int | None, around_x: Nodes, around_y: Nodes) -> Sets:
    """Takes sorted neighbours without self-loops; leaves x and y out. None is an unknown node."""
    among_x, among_y = _among(around_x, around_y), _among(around_y, around_x)
    both = around_x[among_x]

    def only(neighbours: Nodes, in_both: NDArray[np.bool_], partner: int | None) -> Subset:
        chosen = ~in_both & (neighbours != (-1 if partner is None else partner))
        # Padded by the degree. A size that moved with the pair would give away a shared
        # neighbour, or a link that is meant to be hidden.
        return Subset(neighbours[chosen], chosen, ladder(len(neighbours)))

    return Sets(
        only_x=only(around_x, among_x, y),
        only_y=only(around_y, among_y, x),
        both=Subset(both, among_x, ladder(len(both))),
        both_among_y=among_y,
    )


def _among(nodes: Nodes, others: Nodes) -> NDArray[np.bool_]:
    if not len(others):
        return np.zeros(len(nodes), np.bool_)
    found: NDArray[np.bool_] = others.take(others.searchsorted(nodes), mode="clip") == nodes
    return found
