"""Paths of three links from x to y, which each side counts in its own graph for `katz`."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import UNSET, Meta, UnsetType

from pplpd.model.errors import ProtocolError
from pplpd.model.graph import Graph

SHOWN_BITS = 3
_WIDTH = 6  # fixed, so that a reply's length does not depend on the number
_NODES_AT_A_TIME = 2**14

# Both fields are left out of their messages unless `katz` is asked for.
PathsWanted = bool | UnsetType
PathsShown = Annotated[bytes, Meta(min_length=_WIDTH, max_length=_WIDTH)] | UnsetType


def count_paths(graph: Graph, x: int | None, y: int | None) -> int:
    """The simple paths x–a–b–y.

    It reads every link of the graph, since to follow only those of x's neighbours would take a
    time that shows their degrees.
    """
    near_x, near_y = np.zeros((2, graph.nodes), np.bool_)
    near_x[graph.neighbours(x)] = near_y[graph.neighbours(y)] = True
    ends = [node for node in (x, y) if node is not None]
    near_x[ends] = near_y[ends] = False
    paths = 0
    for first in range(0, graph.nodes, _NODES_AT_A_TIME):
        offsets = graph.offsets[first : first + _NODES_AT_A_TIME + 1]
        from_x = near_x[first : first + _NODES_AT_A_TIME].repeat(np.diff(offsets))
        to_y = near_y.take(graph.targets[offsets[0] : offsets[-1]])
        paths += int(np.count_nonzero(from_x & to_y))
    return paths


def highest_bits(paths: int) -> int:
    """What the answerer shows of its number: it is exact below 8, and less than a fifth too low."""
    dropped = max(0, paths.bit_length() - SHOWN_BITS)
    return paths >> dropped << dropped


def show_paths(graph: Graph, nodes: Sequence[int | None], wanted: PathsWanted) -> PathsShown:
    """The answerer's part."""
    return highest_bits(count_paths(graph, *nodes)).to_bytes(_WIDTH) if wanted else UNSET


def add_paths(graph: Graph, nodes: Sequence[int | None], shown: PathsShown) -> int:
    """The asker's part: our paths plus the answerer's."""
    if shown is UNSET:
        raise ProtocolError("the answer lacks the `paths` that were asked for")
    return count_paths(graph, *nodes) + int.from_bytes(shown)
