"""Mode `blind` on a real graph, across a restart and a reload of each side.

    python -m tests.system.blind FILE [--pairs 500]

FILE is a plain edge list. Each daemon gets two thirds of its links.
"""

import argparse
import random
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import networkx as nx

from tests.helpers.support import Lab, expected, kill, outcomes, split_in_two, start, write_links


def near_pairs(graph: nx.Graph, chooser: random.Random) -> Iterator[tuple[str, str]]:
    """The ends of random walks of two links, so that well connected nodes come up often."""
    links = list(graph.edges)
    while True:
        x, middle = chooser.sample(chooser.choice(links), 2)
        if (y := chooser.choice(list(graph[middle]))) != x:
            yield x, y


def check(lab: Lab, whole: nx.Graph, count: int, size: int = 256) -> Counter[str]:
    """Raises AssertionError for a wrong result. Returns how many pairs had each status."""
    first, second = split_in_two(whole)
    abc, xyz = lab.pair(first, second, run=False, modes=["blind"], blind_size=size)
    abc.trust(xyz, {"ask": {"mode": "blind"}})
    start(abc, xyz)
    chooser, statuses = random.Random(1), Counter[str]()

    def restart(holder):
        kill(holder)
        start(holder)

    def reload(holder):
        graph = first if holder is abc else second
        graph.remove_edges_from(chooser.sample(list(graph.edges), graph.number_of_edges() // 10))
        write_links(holder.graph, graph)
        assert holder.client.call("reload")["graph_changed"]

    steps = [(restart, xyz), (restart, abc), (reload, xyz), (reload, abc)]
    for step, holder in [(None, None), *steps]:
        unlinked = (pair for pair in near_pairs(whole, chooser) if not first.has_edge(*pair))
        pairs = list(islice(unlinked, count // (1 + len(steps))))
        if step is reload:
            reload(holder)
        job = abc.client.submit("xyz", pairs).job
        if step is restart:  # in mid-job
            next(state for state in abc.client.watch(job) if state.done)
            restart(holder)
        results = list(abc.client.results(job, wait=True))
        for (x, y), result, wanted in zip(
            pairs, results, expected(first, second, pairs), strict=True
        ):
            if result.limit == "blind_size":
                ours = {*first.adj.get(x, ()), *first.adj.get(y, ())} - {x, y}
                theirs = max(len(second.adj.get(node, ())) for node in (x, y))
                assert len(ours) > size or theirs > size // 2, result
            else:
                assert outcomes([result]) == [wanted], result
            statuses[result.status] += 1
    return statuses


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--pairs", type=int, default=500)
    options = parser.parse_args()
    with TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        statuses = check(lab, nx.read_edgelist(options.file), options.pairs)
    print("Every result is right:", ", ".join(f"{n} {s}" for s, n in statuses.most_common()))


if __name__ == "__main__":
    sys.exit(main())
