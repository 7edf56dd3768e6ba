"""How many links a liar proves in mode `blind`, under the policy of `pplpd pair --blind`.

    python -m attacks.blind FILE [--seeds 3] [--windows 1] [--pairs N] [--daemon]

FILE is a plain edge list. The liar starts with two thirds of its links, and guesses the rest with
a model trained on those. A sum of link rows is zero only if all the links exist, so one test can
prove a whole group of guesses. Sent once, twice, four times and so on, many such tests can be
read from one count of zeros. With --daemon, a daemon on loopback must agree with the model.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import networkx as nx
import numpy as np

from attacks.disclosure import policy_of, report
from attacks.predictor import Adjacency, Links, Predictor, own_graph
from attacks.probing import answerer_for
from attacks.weighing import Reals
from benchmarks.common import write_links
from pplpd.core.answering.leakage import links_leaked_per_pair
from pplpd.core.answering.presets import preset
from pplpd.core.crypto.arrays import as_rows, random_rows, serial
from pplpd.core.crypto.zero_tests import ENTRY_SIZE, QueryKey, asker_masks
from pplpd.core.protocol.blind import BLIND, list_sizes
from pplpd.core.protocol.index import NAME_SIZE, digests_of, link_names, read_rows
from tests.helpers.blind import fetch_index
from tests.helpers.wire import Wire

# For some groups of links, whether all in each exist. It costs one query.
Oracle = Callable[[list[Links]], list[bool]]

_CANDIDATES = 100_000
_MODESTY, _SUREST = 0.9, 0.85  # the model overrates its best guesses
_LEAST_CHANCE = 0.38


def weights(size: int) -> list[list[int]]:
    """For each list, how often it repeats each of its tests."""
    return [[2**bit for bit in range((n + 1).bit_length() - 1)] for n in list_sizes(size)]


def in_the_clear(truth: Adjacency) -> Oracle:
    return lambda groups: [bool(truth[*group.T].all()) for group in groups]


def on_the_wire(wire: Wire, names: list[str]) -> Oracle:
    index = fetch_index(wire)
    digests = digests_of(index.table.salt, [name.encode() for name in names])
    sizes, repeats = list_sizes(index.size), weights(index.size)

    def ask(groups: list[Links]) -> list[bool]:
        rows = (read_rows(index.table, link_names(*digests[group.T])) for group in groups)
        filler, sums = read_rows(index.table, random_rows(1, NAME_SIZE)), []
        for size, times in zip(sizes, repeats, strict=True):
            tests = [(next(rows, filler), n) for n in times] + [(filler, size - sum(times))]
            sums += [[row[np.newaxis].repeat(n, axis=0) for row in test] for test, n in tests]
        key, masks = QueryKey(), asker_masks(index.public_key, sum(sizes), serial)
        query = {"index": index.id, "key": key.public, "tests": key.blind(sums, masks, serial)}
        entries = as_rows(wire.ask({"type": "blind", "id": 1, **query})["entries"], ENTRY_SIZE)
        lists = np.split(key.zeros(entries, serial), np.cumsum(sizes)[:-1])
        counted = zip(map(np.sum, lists), repeats, strict=True)
        return [bool(zeros & n) for zeros, times in counted for n in times][: len(groups)]

    return ask


class Liar:
    """It tests groups of its best guesses, and halves those that fail."""

    def __init__(self, known: Adjacency, size: int, seed: int) -> None:
        self.known = known
        self._tests = sum(map(len, weights(size)))
        self._spent = np.zeros_like(known)  # the guesses that are in a failed group
        self._failed: list[Links] = []  # groups that are still worth halving
        self._predictor = Predictor(known, seed)

    def spend(self, queries: int, oracle: Oracle) -> None:
        guesses, chances = self._guesses()
        for _ in range(queries):
            is_open = ~(self.known[*guesses.T] | self._spent[*guesses.T])
            self._ask(_groups(guesses[is_open], chances[is_open]), oracle)

    def _ask(self, fresh: Iterator[Links], oracle: Oracle) -> None:
        halves = [np.split(group, [len(group) // 2]) for group in self._failed]
        tests = [
            *halves,
            *([group, group[:0]] for group in islice(fresh, self._tests - len(halves))),
        ]
        self._failed = []
        for (tested, rest), exist in zip(tests, oracle([test[0] for test in tests]), strict=True):
            if exist:
                self.known[*tested.T] = self.known[*tested.T[::-1]] = True
            failed, cleared = (rest, tested) if exist else (tested, rest)
            self._spent[*failed.T], self._spent[*cleared.T] = True, False
            if len(failed) > 2:  # a fresh group is worth more than a pair
                self._failed.append(failed)

    def _guesses(self) -> tuple[Links, Reals]:
        """The best first, with the chance that each is a link."""
        pairs, scores = self._predictor.scores(self.known)
        best = np.argsort(-scores, kind="stable")[:_CANDIDATES]
        return pairs[best], (_MODESTY * scores[best]).clip(max=_SUREST)


def _groups(guesses: Links, chances: Reals) -> Iterator[Links]:
    """Each is as long as leaves it about an even chance."""
    while len(guesses):
        size = max(1, int((chances[:64].cumprod() > _LEAST_CHANCE).sum()))
        yield guesses[:size]
        guesses, chances = guesses[size:], chances[size:]


def play(
    graph: nx.Graph, table: dict[str, Any], seed: int, windows: int, wire: Wire | None = None
) -> list[int]:
    """The links that are proved in each window."""
    truth, policy = nx.to_numpy_array(graph, dtype=np.bool_), policy_of(table)
    liar, found = Liar(own_graph(truth, seed), policy.blind_size, seed + 1), []
    oracle = on_the_wire(wire, list(graph)) if wire else in_the_clear(truth)
    for _ in range(windows):
        before = liar.known.sum()
        liar.spend(policy.pairs, oracle)
        if (liar.known & ~truth).any():
            raise SystemExit(f"with seed {seed}, the liar claims a link that does not exist")
        found.append(int(liar.known.sum() - before) // 2)
    return found


def through_a_daemon(graph: nx.Graph, table: dict[str, Any], seed: int) -> int:
    """The first window."""
    with (
        TemporaryDirectory() as folder,
        answerer_for(write_links(Path(folder, "links.csv"), graph.edges), table) as wire,
    ):
        return play(graph, table, seed, 1, wire)[0]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--windows", type=int, default=1, help="`total_pairs` allows 10")
    parser.add_argument("--pairs", type=int, help="in a window, if not as the policy has it")
    parser.add_argument("--daemon", action="store_true", help="repeat the first window of seed 0")
    options = parser.parse_args()

    graph = nx.read_edgelist(options.file)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    table = preset("standard", graph.number_of_edges(), blind=True)["answer"]
    table["pairs"] = options.pairs or table["pairs"]
    policy, runs = policy_of(table), []
    for seed in range(options.seeds):
        runs.append(play(graph, table, seed, options.windows))
        print(f"seed {seed}:", *runs[-1], file=sys.stderr)
    report(runs, policy.pairs, graph.number_of_edges())

    if options.daemon:
        if through_a_daemon(graph, table, 0) != runs[0][0]:
            raise SystemExit("the daemon and the model disagree")
        print(f"With seed 0, a daemon gave up the same {runs[0][0]:,} links.")
    warned = links_leaked_per_pair(BLIND, policy) * policy.pairs
    print(f"pplpd warns of {warned:,} links in a window.")
    if max(map(max, runs)) > warned:
        raise SystemExit("The liar found more.")


if __name__ == "__main__":
    main()
