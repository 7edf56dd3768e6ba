"""The precision of a table alone, by counts and by suggestions, for two shares of one graph.

    python -m benchmarks.precision FILE... [--shares 0.15 0.7] [--seeds 5]

A fifth of the links is held out, and those are the hits. Each holder gets a random share of the
rest. The figures are those that `evaluate` gives for random nodes: their mean over the seeds, and
their standard deviation.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from pplpd.analysis.evaluation.arcs import align
from pplpd.analysis.evaluation.curves import draw_curves
from pplpd.model.graph import Graph
from pplpd.model.graph_settings import GraphSettings
from pplpd.readers.graphs import read_graph

HELD_OUT = 0.2
TOP = 10
COLUMNS = ("merit alone", "best alone", "25 pairs", "200 pairs", "200, counts only", "one row")


def precisions(graph: Graph, shares: list[float], seed: int) -> list[float]:
    names, whole, _ = align(graph, graph)
    links, random = whole.links(), np.random.default_rng(seed)
    is_hidden = random.random(len(links)) < HELD_OUT
    rest = links[~is_hidden]
    ours, theirs = (whole.without(rest[random.random(len(rest)) >= share]) for share in shares)
    curve = draw_curves(ours, theirs, links[is_hidden], len(names), None, TOP, seed)["random"]
    assert curve.suggestions
    short, long = (point for point in curve.points if point.shortlist in (25, 200))
    alone = curve.own_scores["merit"], curve.alone
    return [*alone, short.together, long.together, long.links_hidden, curve.suggestions.precision]


def row(path: Path, shares: list[float], seeds: int) -> list[str]:
    graph, _ = read_graph(GraphSettings(path=path))
    runs = np.array([precisions(graph, shares, seed) for seed in range(seeds)])
    return [path.name, *(f"{column.mean():.3f} ± {column.std(ddof=1):.3f}" for column in runs.T)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--shares", type=float, nargs=2, default=[0.15, 0.7], help="ours, theirs")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    rows = [row(path, options.shares, options.seeds) for path in options.files]
    print_table(("graph", *COLUMNS), rows)


if __name__ == "__main__":
    main()
