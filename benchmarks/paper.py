"""The paper's four experiments: prints the tables of docs/paper.md and redraws its plots."""

import math
import random
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

import networkx as nx
from matplotlib.figure import Figure

from benchmarks.common import PAPER_DEGREES, Degrees, daemons_for, make_cases, print_table
from pplpd.core.crypto.libraries import choose_backend
from tests.helpers.holders import Holder

IMAGES = Path(__file__).parent.parent / "docs" / "images"

LINKS_A_STEP = 22
FLICKR_NODES = 37_377
SWEPT_DEGREES = (25, 50, 100, 200, 400, 800)
REPEATS = 20
SEEDS = range(5)


class Setup(NamedTuple):
    suite: str
    masks_ready: bool

    def __str__(self) -> str:
        return f"{self.suite}, {'masks ready' if self.masks_ready else 'no masks'}"


def joining() -> None:
    alone, joined, shuffled = [], [], []
    for seed in SEEDS:
        generator = random.Random(seed)
        first, second = (nx.barabasi_albert_graph(4039, LINKS_A_STEP, generator) for _ in range(2))
        renaming = dict(enumerate(generator.sample(list(second), len(second))))
        alone.append(mean_common_neighbours(first))
        joined.append(mean_common_neighbours(first, second))
        shuffled.append(mean_common_neighbours(first, nx.relabel_nodes(second, renaming)))
    print_table(
        ("mean common neighbours", "paper", "here"),
        (
            ("graph 1 alone", "0.9", f"{mean(alone):.2f}"),
            ("joined", "3.3", f"{mean(joined):.2f}"),
            ("joined, graph 2's nodes shuffled", "", f"{mean(shuffled):.2f}"),
        ),
    )


def density() -> None:
    steps = (2, 10, LINKS_A_STEP, 40, 60, 80, 100)
    firsts = [nx.barabasi_albert_graph(200, LINKS_A_STEP, seed) for seed in SEEDS]
    first = mean(map(mean_common_neighbours, firsts))
    second, union = [], []
    for k in steps:
        seconds = [nx.barabasi_albert_graph(200, k, len(SEEDS) + seed) for seed in SEEDS]
        second.append(mean(map(mean_common_neighbours, seconds)))
        union.append(mean(map(mean_common_neighbours, firsts, seconds)))
    print_table(
        ("k", *steps),
        (
            ("graph 2", *(f"{count:.1f}" for count in second)),
            ("union", *(f"{count:.1f}" for count in union)),
            (f"union / graph 1 ({first:.1f})", *(f"{count / first:.1f}" for count in union)),
            ("union / graph 2", *(f"{u / s:.1f}" for u, s in zip(union, second, strict=True))),
        ),
    )
    figure = new_figure(width=5)
    axes = figure.subplots()
    axes.plot(steps, union, "o-", label="union")
    axes.plot(steps, second, "s-", label="graph 2")
    axes.axhline(first, color="grey", linestyle="--", label="graph 1")
    axes.set(xlabel="k, the links that graph 2 adds a step", ylabel="mean common neighbours")
    axes.legend(frameon=False)
    figure.savefig(IMAGES / "paper-density.png")


def mean_common_neighbours(*graphs: nx.Graph) -> float:
    """Over all pairs of the union, where each node is common to every pair of its neighbours."""
    union = nx.compose_all(graphs)
    return sum(math.comb(degree, 2) for _, degree in union.degree) / math.comb(len(union), 2)


def run_time() -> None:
    sweeps = {
        field.replace("_", " "): [PAPER_DEGREES._replace(**{field: n}) for n in SWEPT_DEGREES]
        for field in Degrees._fields
    }
    cases = [PAPER_DEGREES, *(case for sweep in sweeps.values() for case in sweep)]
    swept = {
        setup: median_milliseconds(cases, setup)
        for setup in (Setup("x25519", masks_ready=False), Setup("x25519", masks_ready=True))
    }
    papers_group = Setup("modp2048", masks_ready=False)
    timings = {papers_group: median_milliseconds([PAPER_DEGREES], papers_group), **swept}
    backend, _ = choose_backend()
    print_table(
        (f"at the paper's sizes; backend {backend.name}", "ms"),
        (
            ("paper: 1024-bit group, no network", "under 1,000"),
            *((setup, f"{times[PAPER_DEGREES]:.1f}") for setup, times in timings.items()),
        ),
    )
    print_table(
        ("ms, by the neighbours of", "setup", *SWEPT_DEGREES),
        (
            (name, setup, *(f"{times[case]:.1f}" for case in sweep))
            for setup, times in swept.items()
            for name, sweep in sweeps.items()
        ),
    )
    figure = new_figure(width=8)
    panels = figure.subplots(1, len(sweeps), sharey=True)
    for axes, (name, sweep) in zip(panels, sweeps.items(), strict=True):
        for setup, times in swept.items():
            axes.plot(SWEPT_DEGREES, [times[case] for case in sweep], "o-", label=str(setup))
        axes.set(title=name, xlabel="neighbours")
    panels[0].set(ylabel="ms for one query", ylim=(0, None))
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(IMAGES / "paper-run-time.png")


def median_milliseconds(sizes: Sequence[Degrees], setup: Setup) -> dict[Degrees, float]:
    cases = {each: make_cases(1, each, label=str(n))[0] for n, each in enumerate(sizes)}
    times: dict[Degrees, list[float]] = {each: [] for each in sizes}
    with daemons_for(list(cases.values()), masks=setup.masks_ready, ask={"suite": setup.suite}) as (
        asker,
        answerer,
    ):
        # The cases take turns, so that a busy moment does not fall on one of them.
        for degrees, case in list(cases.items()) * REPEATS:
            if setup.masks_ready:
                wait_for_masks(asker, answerer)
            times[degrees].append(1000 * case.timed(asker))
    return {each: median(samples) for each, samples in times.items()}


def wait_for_masks(*holders: Holder) -> None:
    for holder in holders:
        while holder.client.call("status")["masks"]["ready"] < 1:
            time.sleep(0.005)


def possible_sets() -> None:
    flickr = f"about 10^{math.log10(math.comb(FLICKR_NODES, 50)):.0f}"
    print_table(
        ("sets that remain possible", "paper", "here"),
        (
            ("8 nodes, size unknown", "2^8", sum(math.comb(8, size) for size in range(9))),
            ("8 nodes, size 3", "C(8, 3)", math.comb(8, 3)),
            ("8 nodes, size 8", "1", math.comb(8, 8)),
            (f"{FLICKR_NODES:,} nodes, size 50", f"C({FLICKR_NODES}, 50)", flickr),
        ),
    )
    figure = new_figure(width=7)
    small, large = figure.subplots(1, 2)
    small.bar_label(small.bar(range(9), [math.comb(8, size) for size in range(9)]))
    small.set(title="8 nodes", ylabel="possible sets", xticks=range(9), ymargin=0.12)
    large.plot([math.log10(math.comb(FLICKR_NODES, size)) for size in range(101)])
    large.set(title=f"{FLICKR_NODES:,} nodes", ylabel="log10 of the possible sets")
    figure.supxlabel("size of the intersection", fontsize="medium")
    figure.savefig(IMAGES / "paper-possible-sets.png")


def new_figure(width: float) -> Figure:
    return Figure(figsize=(width, 2.9), dpi=100, layout="constrained")


if __name__ == "__main__":
    joining()
    density()
    possible_sets()
    run_time()
