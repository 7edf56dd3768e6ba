"""How close `at_least` and `estimate` come to the count in all the graphs together.

    python -m benchmarks.partners FILE... [--holders 3]

Each holder gets each link of a plain edge list with a chance of 40%. The pairs are links that no
holder has, and as many non-links. No daemon runs: each partner's count is worked out in the clear.
"""

import argparse
import random
from collections.abc import Sequence
from pathlib import Path

import networkx as nx
import numpy as np

from benchmarks.common import print_table
from pplpd.analysis.evaluation.accuracy import auc
from pplpd.core.asking.queries import combined
from pplpd.model.results import Result

SHARE = 0.4
LINKS = 2000


def count(graphs: Sequence[nx.Graph], x: str, y: str) -> int:
    near_x, near_y = (set().union(*(graph[end] for graph in graphs)) for end in (x, y))
    return len(near_x & near_y)


def counts(holders: Sequence[nx.Graph], x: str, y: str) -> tuple[int, int | None, int | None]:
    """The exact one, `at_least` and `estimate`."""
    ours, *partners = holders
    local = count([ours], x, y)
    answers = (Result(x, y, "ok", "psi", count([ours, each], x, y), local) for each in partners)
    result = combined({str(number): answer for number, answer in enumerate(answers)})
    return count(holders, x, y), result.at_least, result.estimate


def rows(path: Path, number: int) -> list[list[str]]:
    whole, chooser = nx.read_edgelist(path, data=False), random.Random(0)
    whole.remove_edges_from(list(nx.selfloop_edges(whole)))
    holders = [nx.create_empty_copy(whole) for _ in range(number)]
    for holder in holders:
        holder.add_edges_from(link for link in whole.edges if chooser.random() < SHARE)
    unknown = [link for link in whole.edges if not any(each.has_edge(*link) for each in holders)]
    links, nodes = chooser.sample(unknown, min(LINKS, len(unknown))), list(whole)
    drawn = (chooser.sample(nodes, 2) for _ in range(10 * LINKS))
    non_links = [pair for pair in drawn if not whole.has_edge(*pair)][: len(links)]
    exact, *figures = np.array([counts(holders, *pair) for pair in [*links, *non_links]], float).T
    return [
        [
            path.stem,
            name,
            f"{figure.sum() / exact.sum() - 1:+.0%}",
            f"{(figure == exact)[exact > 0].mean():.0%}",
            *(f"{auc(each[: len(links)], each[len(links) :]):.3f}" for each in (figure, exact)),
        ]
        for name, figure in zip(("at_least", "estimate"), figures, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--holders", type=int, default=3, help="ourselves included")
    options = parser.parse_args()
    table = [row for path in options.files for row in rows(path, options.holders)]
    print_table(("graph", "figure", "bias", "exact, if above 0", "AUC", "the count's AUC"), table)


if __name__ == "__main__":
    main()
