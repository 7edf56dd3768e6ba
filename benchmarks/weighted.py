"""The weighted scores on a real graph, against networkx and the time of plain `strict`.

python -m benchmarks.weighted EDGE_LIST
"""

import math
import random
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import networkx as nx

from benchmarks.common import (
    Link,
    print_hardware,
    print_table,
    processor_seconds,
    wait_until_idle,
    write_links,
)
from pplpd import Result
from tests.helpers.holders import NO_LIMITS, two_holders
from tests.helpers.support import split_in_two
from tests.helpers.weighted import weighted_scores

PAIRS = 300
SCORES = ("adamic_adar", "resource_allocation")
PEER = {
    "ask": {"suite": "strict"},
    "answer": {**NO_LIMITS, "neighbour_degrees": True, "direct_links": "hide"},
}


def two_hop_pairs(graph: nx.Graph) -> list[Link]:
    chooser, middles = random.Random(1), [node for node in graph if graph.degree[node] > 1]
    return [tuple(chooser.sample(list(graph[w]), 2)) for w in chooser.choices(middles, k=PAIRS)]


def check(result: Result, ours: nx.Graph, theirs: nx.Graph, whole: nx.Graph) -> None:
    truth = weighted_scores(ours, theirs, result.x, result.y)
    count = len(nx.common_neighbors(whole, result.x, result.y))
    scores = result.scores or {}
    close = all(math.isclose(score, truth[name], rel_tol=1e-12) for name, score in scores.items())
    if result.common_neighbours != count or not close:
        raise SystemExit(f"expected {count} and {truth}, and got {result}")


def main(path: str) -> None:
    whole = nx.read_edgelist(path, data=False)
    whole.remove_edges_from(list(nx.selfloop_edges(whole)))
    ours, theirs = split_in_two(whole)
    pairs, results = two_hop_pairs(whole), []
    times = defaultdict[str, dict[bool, list[float]]](lambda: {False: [], True: []})
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        files = write_links(folder / "a", ours.edges), write_links(folder / "b", theirs.edges)
        with two_holders(folder, *files, peer=PEER, settings={"masks": {"memory": 0}}) as holders:
            client = holders[0].client
            wait_until_idle(*holders)
            # The two take turns, as a shared machine's speed drifts.
            for number, pair in enumerate(pairs):
                for weighted in (True, False) if number % 2 else (False, True):
                    started = time.perf_counter()
                    results.append(
                        client.query("xyz", *pair, scores=SCORES * weighted, linked=True)
                    )
                    times["one query, median"][weighted].append(time.perf_counter() - started)
            for weighted in (False, True, True, False):
                started, used = time.perf_counter(), processor_seconds(*holders)
                job = client.submit("xyz", pairs, scores=SCORES * weighted, linked=True).job
                results += client.results(job, wait=True)
                seconds, used = time.perf_counter() - started, processor_seconds(*holders) - used
                times["a pair of a job"][weighted].append(seconds / PAIRS)
                times["its processor time, both daemons"][weighted].append(used / PAIRS)
    for result in results:
        check(result, ours, theirs, whole)
    if sum(tuple(result.scores or ()) == SCORES for result in results) != 3 * PAIRS:
        raise SystemExit("some scores are missing")
    print(f"All {PAIRS} pairs match networkx, in count and scores, singly and in jobs.\n")
    medians = {what: (median(by[False]), median(by[True])) for what, by in times.items()}
    print_table(
        ("no masks ready", "`strict`", "with both scores", "ratio"),
        (
            (what, f"{1000 * plain:.1f} ms", f"{1000 * weighted:.1f} ms", f"{weighted / plain:.2f}")
            for what, (plain, weighted) in medians.items()
        ),
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    print_hardware()
    main(sys.argv[1])
