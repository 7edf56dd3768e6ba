"""A short hash of every id in a graph, by which ids are sampled or ordered."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto.arrays import ChunkRunner
from pplpd.model.graph import Graph


def id_hashes(
    graph: Graph, digest: Callable[[bytes], bytes], run_chunks: ChunkRunner
) -> NDArray[np.uint64]:
    """Return the first 64 bits of the digest of each node's id."""

    def work(start: int, stop: int) -> bytes:
        names = graph.encoded_names(np.arange(start, stop, dtype=np.int32))
        return b"".join([digest(name)[:8] for name in names])

    return np.frombuffer(b"".join(run_chunks(work, graph.nodes, 1024)), ">u8").astype(np.uint64)
