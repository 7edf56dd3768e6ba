"""A table for every node in mode `suggest`, against the same table by counts with openmined-psi."""

import csv
import os
import random
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import mean, median

import networkx as nx
import numpy as np

from benchmarks import baselines
from benchmarks.common import Case, daemons_on, megabytes, ms, print_table, seconds_of
from pplpd.analysis.shortlists import by_walks
from pplpd.jobs.planning import SHORTLIST_FOR_MANY
from tests.helpers.holders import Holder
from tests.helpers.support import split_in_two, store_of

PAIRS_FOR_A_NODE = 21  # the distinct pairs of shortlists of 25, on Gowalla
BASELINE_NODES = 100


def table() -> None:
    """Use the edge list that GRAPH names, or else a clustered graph of 30,000 nodes."""
    if path := os.environ.get("GRAPH"):
        whole = nx.read_edgelist(path)
    else:
        whole = nx.relabel_nodes(nx.powerlaw_cluster_graph(30_000, 5, 0.5, seed=1), str)
    whole.remove_edges_from(list(nx.selfloop_edges(whole)))
    # So many random nodes have about a tenth of the links among them.
    tenth = whole.subgraph(random.Random(1).sample(list(whole), round(len(whole) * 0.1**0.5)))
    columns = {"a tenth of the links": _column(nx.Graph(tenth)), "all": _column(whole)}
    title = Path(path).name if path else "a random graph"
    rows = ((key, *(column[key] for column in columns.values())) for key in columns["all"])
    print_table((title, *columns), rows)


def _column(whole: nx.Graph) -> dict[str, str]:
    sides = ours, _ = split_in_two(whole)
    with daemons_on([side.edges for side in sides], ask={"suite": "strict"}, masks=False) as pair:
        abc, xyz = pair
        xyz.trust(abc, {"answer": {"modes": ["psi", "suggest"]}})
        xyz.client.call("reload")
        idle = median(_other_query(abc) for _ in range(10))
        output, meanwhile = abc.folder / "table.csv", []
        command = [sys.executable, "-m", "pplpd", "-c", abc.config, "recommend", "xyz", "--all"]
        command += ["--mode", "suggest", "--format", "csv"]
        started = time.perf_counter()
        with output.open("w") as file, subprocess.Popen(command, stdout=file) as process:
            while process.poll() is None:
                meanwhile.append(_other_query(abc))
        seconds = time.perf_counter() - started
        with output.open() as file:
            if process.returncode or sum(1 for _ in csv.DictReader(file)) != 10 * len(ours):
                raise SystemExit("the table is not whole")
        memory = ", ".join(f"{megabytes(holder, 'VmHWM'):.0f}" for holder in pair)
    each, pairs = _openmined_seconds(sides), len(ours) * PAIRS_FOR_A_NODE
    baseline = pairs * mean(each)
    return {
        "the asker's nodes, and links": f"{len(ours):,}, {ours.number_of_edges():,}",
        "openmined-psi, a pair: mean, median": f"{ms(mean(each))}, {ms(median(each))}",
        "openmined-psi, 21 pairs a node, estimated": f"{baseline / 3600:.1f} h",
        "`recommend --all --mode suggest`": f"{seconds:.0f} s, {baseline / seconds:,.0f}×",
        "the same, if each pair took the median's time": f"{pairs * median(each) / seconds:,.0f}×",
        "for each node": f"{1e6 * seconds / len(ours):.0f} µs",
        "peak memory: asker, answerer": f"{memory} MB",
        "another query: idle, median meanwhile, slowest": ", ".join(
            map(ms, (idle, median(meanwhile), max(meanwhile)))
        ),
    }


def _other_query(abc: Holder) -> float:
    time.sleep(0.5)
    started = time.perf_counter()
    if abc.client.query("xyz", "nobody", "nobody else").common_neighbours != 0:
        raise SystemExit("a query failed")
    return time.perf_counter() - started


def _openmined_seconds(sides: tuple[nx.Graph, nx.Graph]) -> list[float]:
    """Time a sample of the pairs that a table by counts would ask about."""
    graph, chooser = store_of(sides[0]), random.Random(1)
    nodes = np.array(chooser.sample(range(graph.nodes), BASELINE_NODES), np.int32)
    cases = []
    for node, row in zip(nodes, by_walks(graph, nodes, SHORTLIST_FOR_MANY).candidates, strict=True):
        for candidate in chooser.sample(list(row), 3):
            pair = graph.name(node), graph.name(candidate)
            cases.append(Case(*pair, [set(side.adj.get(n, ())) for side in sides for n in pair]))
    return [seconds_of(partial(baselines.openmined_count, case)) for case in cases]
