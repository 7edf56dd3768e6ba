"""How much of a graph a cheating peer recovers: python -m attacks.reconstruction FILE

It probes a daemon that this script starts on loopback. The file is a plain edge list of a few
thousand nodes.
"""

import random
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from attacks.probing import BudgetSpent, NodeSpent, Prober, Target, answerer_for
from benchmarks.common import print_hardware, print_table
from pplpd.model.text import counted
from tests.helpers.holders import NO_LIMITS


class Attempt(NamedTuple):
    label: str
    method: str
    nodes_a_query: int
    group: int
    sample: int  # with no guard, the neighbours of this many nodes are sought
    policy: dict[str, Any]


NOISY = {"modes": ["sealed"], "direct_links": "hide", "epsilon": 1.0}
ATTEMPTS = [
    Attempt("`psi`, one-element sets", "one_key_each", 2, 1, 3, {}),
    Attempt("`psi`, halving", "halving_psi", 1, 32, 20, {}),
    Attempt("`psi`, one key for each element", "one_key_each", 2, 96, 10, {}),
    Attempt("the same, with `probes = 20000`", "one_key_each", 2, 96, 0, {"probes": 20_000}),
    Attempt("`sealed`, halving", "halving_sealed", 1, 32, 3, {"modes": ["sealed"]}),
    Attempt("`sealed`, ε = 1, halving with repeats", "halving_sealed", 1, 32, 1, NOISY),
]


class Knowledge:
    """Chooses what to test next: mostly friends of friends, and now and then a blind sweep."""

    def __init__(self, nodes: int) -> None:
        self.links = np.zeros((nodes, nodes), np.bool_)
        self._open = ~np.eye(nodes, dtype=np.bool_)
        self._degrees = np.zeros(nodes)
        self._askable = np.ones(nodes, np.bool_)
        self._promise = np.zeros(nodes)
        self._random = np.random.default_rng(1)

    def add(self, x: int, y: int) -> None:
        if not self.links[x, y]:
            self.links[x, y] = self.links[y, x] = True
            self._open[x, y] = self._open[y, x] = False
            self._degrees[[x, y]] += 1
            self._promise[[x, y]] += 0.05

    def give_up_on(self, node: int) -> None:
        self._askable[node] = False

    def next_target(self, group: int, besides: list[Target]) -> Target:
        askable = self._askable.copy()
        askable[[node for node, _ in besides]] = False
        if not askable.any():
            raise BudgetSpent
        sweep = self._random.random() < 0.1 or not self._promise[askable].any()
        node = int(np.where(askable, self._degrees if sweep else self._promise, -1).argmax())
        shared = self.links[self.links[node]].sum(axis=0)
        odds = shared / (3 + np.sqrt(self._degrees * self._degrees[node]))
        order = np.argsort(-odds - 1e-6 * self._random.random(len(odds)))
        ranked = order[self._open[node, order]]
        others = ranked[:group]
        self._promise[node] = odds[ranked[group : 2 * group]].sum() / group
        self._open[node, others] = self._open[others, node] = False
        self._askable[node] = len(ranked) > group
        return (node, others.tolist()) if len(others) else self.next_target(group, besides)


@contextmanager
def probing(path: Path, names: list[str], policy: dict[str, Any]) -> Iterator[Prober]:
    with answerer_for(path, policy) as wire:
        yield Prober(wire, names)


def in_one_window(path: Path, names: list[str], attempt: Attempt) -> tuple[np.ndarray, int]:
    knowledge = Knowledge(len(names))
    with probing(path, names, attempt.policy) as prober, suppress(BudgetSpent):
        while True:
            targets: list[Target] = []
            for _ in range(attempt.nodes_a_query):
                targets.append(knowledge.next_target(attempt.group, targets))
            try:
                for link in getattr(prober, attempt.method)(targets):
                    knowledge.add(*link)
            except NodeSpent as spent:
                knowledge.give_up_on(*spent.args)
    return knowledge.links, prober.answers


def with_no_guard(path: Path, names: list[str], attempt: Attempt, truth: np.ndarray) -> str:
    sample, found = random.Random(1).sample(range(len(names)), attempt.sample), 0
    with probing(path, names, {**attempt.policy, **NO_LIMITS, "max_sealed_list": 2048}) as prober:
        for node in sample:
            others = [other for other in range(len(names)) if other != node]
            for start in range(0, len(others), attempt.group):
                links = getattr(prober, attempt.method)(
                    [(node, others[start : start + attempt.group])]
                )
                found += sum(truth[link] for link in links)
    total, each = truth[sample].sum(), prober.answers // len(sample)
    where = counted(len(sample), "node")
    return f"{found / total:.0%} of {total} links at {where}; {each:,} queries a node"


def play(path: Path, attempt: Attempt) -> tuple[str, ...]:
    graph = nx.read_edgelist(path)
    # Shuffled, or the order of the file would give its communities away.
    names = random.Random(1).sample(list(graph), len(graph))
    truth = nx.to_numpy_array(graph, names, dtype=np.bool_)
    claimed, answers = in_one_window(path, names, attempt)
    right, wrong = (claimed & truth).sum() // 2, (claimed & ~truth).sum() // 2
    share = f"{right / graph.number_of_edges():.1%}: {right:,} links, and {wrong:,} false"
    unguarded = with_no_guard(path, names, attempt, truth) if attempt.sample else ""
    row = attempt.label, unguarded, share, f"{answers:,}"
    print(*row, sep="; ", file=sys.stderr)
    return row


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    print_hardware()
    with ProcessPoolExecutor(3) as pool:
        rows = list(pool.map(partial(play, Path(sys.argv[1])), ATTEMPTS))
    print_table(
        ("the peer's method", "no guard", "one window of the default budgets", "answers"), rows
    )
