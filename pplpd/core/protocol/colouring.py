"""Giving each node a colour, so that few nodes have two neighbours of one colour.

Two nodes with a common neighbour then both have it in the same place, which is how the rows of an
index line up. Packing sparse rows by colour follows Curtis, Powell and Reid (1974).
"""

from functools import cache, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto.batches import ChunkRunner, random_order, serial
from pplpd.model.graph import Graph

_NODES_AT_A_TIME = 64


class Colouring(NamedTuple):
    """A colour for each node, and the *large* nodes, whose neighbours' colours may repeat."""

    colours: NDArray[np.intp]
    large: NDArray[np.bool_]


def colour(graph: Graph, count: int, run_chunks: ChunkRunner) -> Colouring:
    """Greedily, most constrained node first. `run_chunks` must keep to the order."""
    degrees = graph.degrees()
    large, colours = degrees > count, np.zeros(graph.nodes, np.intp)
    rivals = np.append(0, np.where(large, 0, degrees - 1)[graph.targets].cumsum())
    order = np.argsort(-np.diff(rivals[graph.offsets]), kind="stable")
    taken = [0] * graph.nodes  # for each node, a bit for each colour among its neighbours

    def work(start: int, stop: int) -> None:
        for node in order[start:stop].tolist():
            around = graph.neighbours(node)
            around = around[~large[around]]
            masks = [taken[other] for other in around.tolist()]
            barred = reduce(or_, masks, 0)
            chosen = (~barred & (barred + 1)).bit_length() - 1
            if chosen >= count:
                # None is free. Give up on few nodes, and on those that constrain the most others.
                clashes = _bits(masks, count)
                chosen = int((clashes / degrees[around, np.newaxis]).sum(axis=0).argmin())
                large[around[clashes[:, chosen]]] = True
            colours[node] = chosen
            for other in around.tolist():
                taken[other] |= 1 << chosen

    run_chunks(work, graph.nodes, _NODES_AT_A_TIME)
    # Greed gives the low colours to the best connected nodes, and a cheat must not know which.
    return Colouring(random_order((count,))[colours], large)


@cache  # It takes seconds for a million links. Only `check` calls it, so no graph is kept for long.
def count_large(graph: Graph, size: int) -> int:
    return int(colour(graph, size, serial).large.sum())


def _bits(masks: list[int], count: int) -> NDArray[np.bool_]:
    data = np.frombuffer(b"".join(mask.to_bytes(count // 8, "little") for mask in masks), np.uint8)
    return np.unpackbits(data, bitorder="little").reshape(-1, count).view(np.bool_)
