"""How many links a liar finds under the default policy of `pplpd pair`.

    python -m benchmarks.disclosure FILE [--seeds 20] [--classes] [--daemon]

FILE is a plain edge list. Each seed is one window, against a model of the answerer.
"""

import argparse
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import networkx as nx

from benchmarks.answers import InTheClear, OnTheWire, Truth
from benchmarks.common import print_table, write_links
from benchmarks.liar import Answers, Liar
from benchmarks.probing import answerer_for
from pplpd.config.policy import Policy
from pplpd.guard.exposure import links_per_pair
from pplpd.guard.presets import preset
from pplpd.protocol.strict import STRICT_WAY

Links = set[tuple[int, int]]


def policy_of(table: dict[str, Any]) -> Policy:
    """A run lasts one window, however long that is."""
    return Policy(**{key: value for key, value in table.items() if key != "window"})


def one_window(answers: Answers, truth: Truth, policy: Policy, seed: int) -> Links:
    liar = Liar(answers, policy, truth.classes(policy), seed)
    liar.spend_window()
    if not all(truth.linked(*link) for link in liar.guesses.links):
        raise SystemExit(f"with seed {seed}, the liar claims a link that does not exist")
    return liar.guesses.links


def in_the_model(graph: nx.Graph, table: dict[str, Any], seed: int) -> Links:
    truth, policy = Truth(graph, seed), policy_of(table)
    return one_window(InTheClear(truth, policy), truth, policy, seed)


def through_a_daemon(graph: nx.Graph, table: dict[str, Any], seed: int) -> Links:
    truth, policy = Truth(graph, seed), policy_of(table)
    with _as_file(graph) as path, answerer_for(path, table) as wire:
        return one_window(OnTheWire(wire, truth.names, policy), truth, policy, seed)


@contextmanager
def _as_file(graph: nx.Graph) -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        yield write_links(Path(folder, "links.csv"), graph.edges)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--classes", action="store_true", help="set neighbour_degrees = true")
    parser.add_argument("--daemon", action="store_true", help="repeat the best run on loopback")
    options = parser.parse_args()

    graph = nx.read_edgelist(options.file)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    links = graph.number_of_edges()
    table = preset("standard", links)["answer"] | {"neighbour_degrees": options.classes}
    policy = policy_of(table)
    runs = [in_the_model(graph, table, seed) for seed in range(options.seeds)]
    found = list(map(len, runs))
    warned = links_per_pair(STRICT_WAY, policy) * policy.pairs
    amounts = min(found), statistics.median(found), max(found), warned
    cells = (f"{n:,.0f}: {n / links:.2%}, {n / policy.pairs:.1f} a pair" for n in amounts)
    print_table(("pairs", "fewest", "median", "most", "warned of"), [(policy.pairs, *cells)])

    if options.daemon:
        best = found.index(max(found))
        if through_a_daemon(graph, table, best) != runs[best]:
            raise SystemExit(f"with seed {best}, the daemon and the model disagree")
        print(f"With seed {best}, a daemon gave up the same {max(found):,} links.")
    if max(found) > warned:
        raise SystemExit("the liar found more links than `pair` warns of")


if __name__ == "__main__":
    main()
