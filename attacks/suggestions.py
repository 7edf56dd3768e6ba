"""How many links a model infers from the rows of mode `suggest`.

    python -m attacks.suggestions FILE [--rows N ...] [--length 10 ...] [--seeds 3] [--at-random]

FILE is a plain edge list. The attacker knows every id, and holds none, a fifth or two thirds of the
links. It sees each row's entries and rounded scores, but not their order. It asks about the nodes
that seem to have the most links, and by default gets one row for every 500 links.

Two assumptions are generous to it. Its models learn from the truth about half of the pairs, and
then rank the other half. And we count the right guesses in the longest prefix of its ranking that
is at least 90% right, although it could not tell where that prefix ends.
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.ensemble import HistGradientBoostingClassifier

from attacks.predictor import Links, own_graph
from attacks.weighing import Reals
from benchmarks.common import print_table
from pplpd.core.answering.leakage import links_leaked_by_rows
from pplpd.core.protocol.rows import HIGHEST_EXPONENT, best_new_links, tie_breakers
from pplpd.model.graph import EMPTY
from tests.helpers.support import store_of

Marks = NDArray[np.bool_]
Features = NDArray[np.float32]

_SHARES = {"no links": 0, "a fifth": 1 / 5, "two thirds": 2 / 3}
_PRECISION = 0.9
_BATCHES = 10  # Each batch of rows helps to choose the next.
_GUESSES_FOR_EACH_NODE, _EXAMPLES, _LEAST_CHANCE = 60, 50_000, 0.2  # These limits save time.


class Attack:
    """An attacker with a random share of the links, and the graph against which it is scored."""

    def __init__(self, graph: nx.Graph, share: float, seed: int) -> None:
        self._store, self._seed = store_of(graph), seed
        self._truth = nx.to_numpy_array(graph, sorted(graph, key=str.encode), dtype=np.bool_)
        self._known = csr_array(own_graph(self._truth, seed + 1, share), dtype=np.float32)
        self._nothing = csr_array(self._truth.shape, dtype=np.float32)
        self._ties = tie_breakers(self._store, str(seed).encode())
        self._lots = np.random.default_rng(seed).permutation(len(graph))

    def links_found(self, rows: int = 0, length: int = 1, *, at_random: bool = False) -> int:
        """Count the new links that it guesses with so many rows, in the better of two rounds."""
        scores, asked = self._ask(rows, length, at_random)
        describe = partial(self._candidates, scores, asked, length)
        first, ranked = describe(self._nothing), []
        # The halves share no model, so a pair's truth cannot reach its score through other guesses.
        for taught in (self._lots % 2 == 0, self._lots % 2 == 1):
            likely = self._nothing
            for is_first in (True, False):
                pairs, features = first if is_first else describe(likely + likely.T)
                right, is_taught = self._truth[*pairs.T], taught[pairs[:, 0]]
                chances = _chances(features, right, is_taught, asked[pairs[:, 0]], self._seed)
                ranked.append(np.stack([chances, right])[:, ~is_taught])
                kept = chances > _LEAST_CHANCE
                likely = csr_array((chances[kept], pairs[kept].T), likely.shape, np.float32)
        return max(right_guesses(*np.hstack(ranked[turn::2])) for turn in (0, 1))

    def _ask(self, rows: int, length: int, at_random: bool) -> tuple[csr_array, Marks]:
        """Return the rows as a matrix of scores, which drops their order, and whose they are."""
        scores, asked = self._nothing, np.zeros(len(self._truth), np.bool_)
        for batch in np.array_split(np.arange(min(rows, len(asked))), _BATCHES):
            sizes = (self._known + scores + scores.T).sign().sum(axis=1) * (not at_random)
            nodes = np.lexsort((self._lots, -sizes, asked))[: len(batch)].astype(np.int32)
            reply = best_new_links(self._store, nodes, length, self._ties)
            row, place = np.nonzero(reply.nodes != EMPTY)
            entries = 2.0 ** reply.exponents[row, place], (nodes[row], reply.nodes[row, place])
            scores, asked[nodes] = scores + csr_array(entries, scores.shape, np.float32), True
        return scores, asked

    def _candidates(
        self, scores: csr_array, asked: Marks, length: int, likely: csr_array
    ) -> tuple[Links, Features]:
        """Describe the closest pairs that may be new links. `likely` holds earlier guesses."""
        known, links, listed = self._known, self._known + likely, scores.sign()
        near = links + listed.maximum(listed.T)
        degrees, sizes, entries = (matrix.sum(axis=1) for matrix in (links, near, listed))
        closeness = ((near / sizes.clip(1)) @ near).tocoo()
        # A pair occurs once, and starts with a node that has a row if it can. No entry is a link.
        (x, y), rank = closeness.coords, self._lots + len(asked) * asked
        is_open = (rank[x] > rank[y]) & ((known + listed + listed.T).toarray()[x, y] == 0)
        merit = closeness.data * is_open * np.where(asked[x], 5, 1)
        most = min(is_open.sum(), _GUESSES_FOR_EACH_NODE * len(asked))
        best = np.sort(np.argsort(-merit)[:most])
        x, y = x[best], y[best]

        # A node that would score above a row's floor, and yet is missing, is probably a link.
        ceiling = 2.0 ** (HIGHEST_EXPONENT + 1)
        lowest = ceiling - (ceiling * listed - scores).max(axis=1).toarray()
        floors = np.where(asked, np.where(entries == length, lowest, 1e-6), -1)
        allocations = closeness.data[best], ((links / degrees.clip(1)) @ links).toarray()[x, y]
        alike, shares = (near @ near).toarray(), listed / entries.clip(1)[:, None]
        columns = [*allocations, alike[x, y]]
        norms = np.sqrt(alike.diagonal()).clip(1e-3)
        alike /= np.outer(norms, norms)
        np.fill_diagonal(alike, 0)
        columns += [alike[x, y], *((m @ m.T).toarray()[x, y] for m in (known, listed, listed.T))]
        totals = scores.sum(axis=1), listed.sum(axis=0), known.sum(axis=1)
        for end in (x, y):
            columns += [allocation / floors[end] for allocation in allocations]
            columns += [values[end] for values in (floors, entries, degrees, sizes, *totals)]
        # A row's entries point to its node's neighbours, and similar nodes have similar links.
        matrices = [(shares @ links).toarray(), (shares @ listed).toarray(), shares @ alike]
        alike = np.square(np.square(alike))
        for matrix, voters in ((links, np.ones_like(asked)), (listed.T, asked)):
            matrices.append((matrix @ alike) / (voters @ alike).clip(1e-12))
        columns += [matrix[ends] for matrix in matrices for ends in ((x, y), (y, x))]
        return np.column_stack([x, y]), np.array(columns, np.float32).T


def _chances(features: Features, right: Marks, taught: Marks, has_row: Marks, seed: int) -> Reals:
    """Estimate each pair's chance of being a link, learning only from the taught pairs."""
    random, chances = np.random.default_rng(seed), np.zeros(len(right))
    model = HistGradientBoostingClassifier(
        learning_rate=0.2, max_iter=40, max_bins=63, l2_regularization=10, early_stopping=False
    )
    # Pairs with a row get a fit of their own, since the others may far outnumber them.
    for kind in (has_row, ~has_row):
        examples = random.permutation(np.flatnonzero(kind & taught))[:_EXAMPLES]
        if right[examples].any():
            model.fit(features[examples], right[examples])
            chances[kind] = model.predict_proba(features[kind])[:, 1]
    return chances


def right_guesses(chances: Reals, right: Reals) -> int:
    """Count the right guesses in the longest prefix of the ranking that is precise enough."""
    hits = right[np.argsort(-chances, kind="stable")].cumsum()
    return int(hits[hits >= _PRECISION * np.arange(1, len(hits) + 1)].max(initial=0))


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--rows", type=int, nargs="+", help="at most one for each node")
    parser.add_argument("--length", type=int, nargs="+", default=[10])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--at-random", action="store_true", help="ask about random nodes")
    options = parser.parse_args()

    graph = nx.read_edgelist(options.file)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    budgets = [min(n, len(graph)) for n in options.rows or [max(1, graph.size() // 500)]]
    table, exceeded, store = [], False, store_of(graph)
    for holds, share in _SHARES.items():
        attacks = [Attack(graph, share, seed) for seed in range(options.seeds)]
        alone = [attack.links_found() for attack in attacks]
        for length, rows in product(options.length, budgets):
            found = [a.links_found(rows, length, at_random=options.at_random) for a in attacks]
            gains, warned = np.subtract(found, alone), links_leaked_by_rows(rows, length, store)
            counts = (f"{median(links):,.0f}" for links in (alone, found, gains))
            rates = (f"{gain / rows:.1f}" for gain in (median(gains), max(gains)))
            table.append([holds, length, rows, *counts, *rates, f"{warned / rows:.1f}"])
            exceeded |= max(gains) > warned
    header = "it holds", "length", "rows", "found alone", "with rows", "gain", "links a row"
    print_table((*header, "in the best run", "pplpd warns of"), table)
    if exceeded:
        raise SystemExit("The attacker gained more than pplpd warns of.")


if __name__ == "__main__":
    main()
