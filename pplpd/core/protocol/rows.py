"""The answerer's *row* for a node x, in mode `suggest`: its best new links for x.

A row depends on the answerer's graph alone, and on nothing that the asker sends but x.

- The score of a node y is its resource allocation: the sum of 1/degree(w) over the common
  neighbours w of x and y.
- A node that is linked to x is left out, so a row holds predictions and never a link.
- A node needs two common neighbours, so that no entry stands for a single path.
- The best scores are chosen, and only then rounded to a power of two.
- Ties follow an HMAC of the id under a lasting secret. So asking again, or asking another replica,
  shows nothing new, and a tie does not show the order of the ids.

The work follows the number of x's *walks* of two links, which is the sum of its neighbours'
degrees. So the time of a row shows that number.
"""

import hmac
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto.arrays import ChunkRunner, serial
from pplpd.core.protocol.id_hashes import id_hashes
from pplpd.model.graph import EMPTY, Graph, Nodes, among

LOWEST_EXPONENT, HIGHEST_EXPONENT = -12, 3

# A walk is packed into one number: its row within a block, its end, and its middle's degree.
_DEGREE_BITS, _NODE_BITS, _ROWS_IN_A_BLOCK = 24, 31, 256
MOST_WALKS = 3 * 2**21  # This keeps a degree within its bits, and limits a row's memory.
_WALKS_IN_A_BLOCK = 2**18
# Equal sums of different terms may differ in their last bits, which must not break their tie.
_DECIMALS = 10

TieBreakers = NDArray[np.uint64]


class SuggestionRows(NamedTuple):
    """A row for each of some nodes, with the best entry first."""

    nodes: Nodes  # EMPTY fills a short row
    exponents: NDArray[np.int8]  # a score is 2 to this power


def tie_breakers(graph: Graph, secret: bytes, run_chunks: ChunkRunner = serial) -> TieBreakers:
    """Give every node a secret number. Of two nodes with the same score, the lower one wins."""
    return id_hashes(graph, lambda name: hmac.digest(secret, name, "sha256"), run_chunks)


def count_walks(graph: Graph, nodes: Nodes) -> NDArray[np.int64]:
    totals = np.append(0, graph.degrees_of(graph.neighbours_of(nodes)).cumsum(dtype=np.int64))
    ends = np.append(0, graph.degrees_of(nodes).cumsum(dtype=np.int64))
    walks: NDArray[np.int64] = np.diff(totals[ends])
    return walks


def best_new_links(
    graph: Graph, nodes: Nodes, length: int, ties: TieBreakers, run_chunks: ChunkRunner = serial
) -> SuggestionRows:
    """Compute a row of `length` entries for each node. EMPTY stands for a node without links.

    No node may have more than MOST_WALKS walks.
    """
    shape = len(nodes), length
    rows = SuggestionRows(np.full(shape, EMPTY, np.int32), np.zeros(shape, np.int8))
    known = np.flatnonzero(nodes != EMPTY)
    by_work = count_walks(graph, nodes[known]).cumsum() // _WALKS_IN_A_BLOCK
    by_rows = np.arange(len(known)) // _ROWS_IN_A_BLOCK
    blocks = np.split(known, np.flatnonzero(np.diff(by_work + by_rows)) + 1)

    def work(start: int, stop: int) -> None:
        for block in blocks[start:stop]:
            row, y, score = _scores(graph, nodes[block])
            order = np.lexsort((ties[y], -score, row))
            ranks = np.arange(len(row)) - row.searchsorted(row)  # `row` is sorted already
            best, ranks = order[ranks < length], ranks[ranks < length]
            exponents = np.log2(score[best]).round().clip(LOWEST_EXPONENT, HIGHEST_EXPONENT)
            rows.nodes[block[row[best]], ranks] = y[best]
            rows.exponents[block[row[best]], ranks] = exponents

    run_chunks(work, len(blocks), 1)
    return rows


def _scores(
    graph: Graph, nodes: Nodes
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]:
    """List every node that may enter a row of this block: that row, the node, and its score."""
    own = np.arange(len(nodes), dtype=np.int64) << _NODE_BITS
    middles, starts = graph.neighbours_of(nodes), own.repeat(graph.degrees_of(nodes))
    degrees = graph.degrees_of(middles)
    walks = graph.neighbours_of(middles).astype(np.int64)
    walks <<= _DEGREE_BITS
    walks |= (starts << _DEGREE_BITS | degrees).repeat(degrees)
    # Each sum then runs from the lowest degree to the highest, whatever the nodes are called.
    walks.sort()

    pairs = walks >> _DEGREE_BITS
    same = np.concatenate([[False], pairs[1:] == pairs[:-1], [False]])
    has_twin = np.flatnonzero((same[:-1] | same[1:])[: len(pairs)])
    firsts = np.flatnonzero(~same[has_twin])
    scores = np.add.reduceat(1 / (walks[has_twin] & 2**_DEGREE_BITS - 1), firsts)
    pairs = pairs[has_twin[firsts]]
    is_new = ~among(pairs, starts | middles) & ~among(pairs, own | nodes)
    pairs, scores = pairs[is_new], scores[is_new].round(_DECIMALS)
    return pairs >> _NODE_BITS, pairs & 2**_NODE_BITS - 1, scores
