"""How many links a liar finds under the default policy of `pplpd pair`.

    python -m attacks.disclosure FILE [--liar stranger] [--seeds 10] [--windows 1] [--pairs N]
                                      [--classes] [--paths] [--daemon]

FILE is a plain edge list. The liar `stranger` starts with none of its links, and `informed` with
two thirds. `sealed` is the informed one with a single count a query, as that mode gives.

The liar plays against a model of the answerer, and keeps what it has found from one window to the
next. With --daemon, a daemon on loopback must agree with the model.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import networkx as nx
import numpy as np

from attacks.answers import InTheClear, OnTheWire, Truth
from attacks.informed import InformedLiar
from attacks.liar import Answers, Liar
from attacks.predictor import own_graph
from attacks.probing import answerer_for
from benchmarks.common import print_table, write_links
from pplpd.core.answering.leakage import links_leaked_per_pair
from pplpd.core.answering.presets import preset
from pplpd.core.policy import Policy
from pplpd.core.protocol.sealed import SEALED
from pplpd.core.protocol.strict import STRICT

Links = set[tuple[int, int]]


def policy_of(table: dict[str, Any]) -> Policy:
    """A run lasts one window, however long that is."""
    return Policy(**{key: value for key, value in table.items() if key != "window"})


def new_liar(kind: str, truth: Truth, policy: Policy, seed: int) -> Liar | InformedLiar:
    if kind == "stranger":
        return Liar(policy, truth.classes(policy), seed)
    known = own_graph(nx.to_numpy_array(truth.graph, truth.names, dtype=np.bool_), seed + 1)
    return InformedLiar(known, truth.classes(policy), seed + 2, one_count=kind == "sealed")


def play(liar: Liar | InformedLiar, windows: Iterable[Answers], truth: Truth) -> Iterator[Links]:
    """All that the liar has found by the end of each window."""
    for answers in windows:
        liar.spend_window(answers)
        if not all(truth.linked(*link) for link in liar.links):
            raise SystemExit("the liar claims a link that does not exist")
        yield set(liar.links)


def in_the_model(
    kind: str, graph: nx.Graph, table: dict[str, Any], seed: int, windows: int
) -> list[Links]:
    truth, policy = Truth(graph, seed), policy_of(table)
    liar = new_liar(kind, truth, policy, seed)
    return list(play(liar, (InTheClear(truth, policy) for _ in range(windows)), truth))


def through_a_daemon(kind: str, graph: nx.Graph, table: dict[str, Any], seed: int) -> Links:
    """The first window."""
    truth, policy = Truth(graph, seed), policy_of(table)
    liar = new_liar(kind, truth, policy, seed)
    with (
        TemporaryDirectory() as folder,
        answerer_for(write_links(Path(folder, "links.csv"), graph.edges), table) as wire,
    ):
        return next(play(liar, [OnTheWire(wire, truth.names, policy)], truth))


def report(runs: list[list[int]], pairs: int, links: int) -> None:
    """`runs` have the new links of each window."""

    def row(label: str, found: list[int], spent: int) -> list[str]:
        amounts = min(found), median(found), max(found)
        return [label, *(f"{n:,.0f}: {n / links:.2%}, {n / spent:.1f} a pair" for n in amounts)]

    rows = [row("the first window", [run[0] for run in runs], pairs)]
    if (windows := len(runs[0])) > 1:
        rows += [
            row("any window", [found for run in runs for found in run], pairs),
            row(f"all {windows} windows", list(map(sum, runs)), windows * pairs),
        ]
    print_table((f"links found, with {pairs:,} pairs a window", "fewest", "median", "most"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--liar", choices=("stranger", "informed", "sealed"), default="stranger")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--windows", type=int, default=1, help="`total_pairs` allows 10")
    parser.add_argument("--pairs", type=int, help="in a window, if not as the policy has it")
    parser.add_argument("--classes", action="store_true", help="set neighbour_degrees = true")
    parser.add_argument("--paths", action="store_true", help="set paths = true")
    parser.add_argument("--daemon", action="store_true", help="repeat the best first window")
    options = parser.parse_args()

    graph = nx.read_edgelist(options.file)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    links = graph.number_of_edges()
    flags = {"neighbour_degrees": options.classes, "paths": options.paths}
    table = preset("standard", links)["answer"] | flags
    table["pairs"] = options.pairs or table["pairs"]
    policy, firsts, runs = policy_of(table), [], []
    for seed in range(options.seeds):
        found = in_the_model(options.liar, graph, table, seed, options.windows)
        firsts.append(found[0])
        runs.append([len(after - before) for before, after in pairwise([set(), *found])])
        print(f"seed {seed}:", *runs[-1], file=sys.stderr)
    report(runs, policy.pairs, links)

    if options.daemon:
        best = firsts.index(max(firsts, key=len))
        if through_a_daemon(options.liar, graph, table, best) != firsts[best]:
            raise SystemExit(f"with seed {best}, the daemon and the model disagree")
        print(f"With seed {best}, a daemon gave up the same {len(firsts[best]):,} links.")
    protocol = SEALED if options.liar == "sealed" else STRICT
    warned = links_leaked_per_pair(protocol, policy) * policy.pairs
    print(f"pplpd warns of {warned:,} links in a window.")
    if max(map(max, runs)) > warned:
        raise SystemExit("The liar found more.")


if __name__ == "__main__":
    main()
