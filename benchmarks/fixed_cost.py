"""What a query costs before any neighbour is added, and what a job costs on real degrees."""

import itertools
import os
import random
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from benchmarks import baselines
from benchmarks.common import (
    PAUSE,
    Case,
    daemons_for,
    daemons_on,
    long_job,
    make_cases,
    ms,
    print_table,
    seconds_of,
    wait_until_idle,
)
from benchmarks.relay import relay
from pplpd.core.crypto.libraries import choose_backend
from pplpd.core.crypto.x25519 import X25519
from tests.helpers.holders import Holder
from tests.helpers.support import settled_events, split_in_two

SUITES = "strict", "x25519"
EMPTY = Case("nobody", "no one", [set()] * 4)
QUERIES, COUNTED = 100, 20
JOB_PAIRS = 1500


def empty_query() -> None:
    """About two unknown nodes."""
    with relay() as round_trip:
        columns = {f"`{suite}`": _timed(suite, round_trip) | _counted(suite) for suite in SUITES}
    measures = next(iter(columns.values()))
    rows = ((key, *(column[key] for column in columns.values())) for key in measures)
    print_table(("the empty query", *columns), rows)


def _timed(suite: str, round_trip: Callable[[], float]) -> dict[str, str]:
    with daemons_for(make_cases(1), ask={"suite": suite}) as (abc, xyz):
        abc.client.call("ping", peer="xyz")
        wait_until_idle(abc, xyz)
        floors, times = [], []
        for _ in range(QUERIES):
            floors.append(time.sleep(PAUSE) or round_trip())
            times.append(time.sleep(PAUSE) or EMPTY.timed(abc))
        asking, answering = _logged(abc, "query.asked"), _logged(xyz, "query.answered")
    arithmetic = (
        baselines.strict_arithmetic(EMPTY)
        if suite == "strict"
        else baselines.x25519_arithmetic(X25519(choose_backend()[0]), [EMPTY])
    )
    # The middle half, whose means add up as medians would not.
    middle = sorted(zip(times, asking, answering, strict=True))[QUERIES // 4 : -QUERIES // 4]
    whole, at_asker, at_answerer = map(mean, zip(*middle, strict=True))
    return {
        "the relay": ms(floor := median(floors)),
        "one query": f"{ms(whole)}, {whole / floor:.1f} times the relay",
        "… of which the answerer's arithmetic and commit": ms(at_answerer),
        "… the asker's arithmetic, and TLS both ways": ms(at_asker - at_answerer),
        "… the client, and the Unix socket": ms(whole - at_asker),
        "its bare arithmetic, on one core": ms(arithmetic.online),
    }


def _logged(holder: Holder, name: str) -> list[float]:
    return [event["duration_ms"] / 1000 for event in settled_events(holder, name)]


def _counted(suite: str) -> dict[str, str]:
    """In both daemons together, from the call until its reply."""
    names = "hops between threads", "turns of the event loops", "Python calls"
    with TemporaryDirectory() as folder:
        watching = {"PYTHONPATH": str(Path(__file__).with_name("counting")), "PPLPD_COUNTS": folder}

        def counts() -> NDArray[np.int64]:
            return sum(np.fromfile(path, np.int64) for path in Path(folder).iterdir())

        with daemons_for(make_cases(1), ask={"suite": suite}, environment=watching) as (abc, xyz):
            each = []
            for _ in range(COUNTED):
                wait_until_idle(abc, xyz)
                before = counts()
                EMPTY.timed(abc)
                each.append(counts() - before)
    return {name: f"{n:,.0f}" for name, n in zip(names, np.median(each, axis=0), strict=True)}


def real_job() -> None:
    """On the edge list that GRAPH names, or else on the characters of Les Misérables."""
    path = os.environ.get("GRAPH")
    whole = nx.read_edgelist(path) if path else nx.les_miserables_graph()
    whole.remove_edges_from(list(nx.selfloop_edges(whole)))
    sides = split_in_two(whole)
    cases, rows = list(itertools.islice(_unlinked_pairs(whole, sides), JOB_PAIRS)), []
    for suite in SUITES:
        with daemons_on([side.edges for side in sides], ask={"suite": suite}, masks=False) as pair:
            seconds, processor = long_job(*pair, cases)
        baseline = mean(seconds_of(partial(baselines.openmined_count, c)) for c in cases[:300])
        rate = f"{1 / seconds:,.0f} pairs/s, {baseline / seconds:.1f}×"
        rows.append((f"`{suite}`", ms(baseline), rate, ms(processor)))
    degree = median(len(each) for case in cases for each in case.sets)
    title = f"{Path(path).name if path else 'Les Misérables'}, median degree {degree:g} on a side"
    print_table((title, "openmined-psi, mean", "a job", "processor time for a pair"), rows)


def _unlinked_pairs(whole: nx.Graph, sides: Sequence[nx.Graph]) -> Iterator[Case]:
    chooser, nodes = random.Random(1), list(whole)
    while True:
        if not whole.has_edge(*(pair := chooser.sample(nodes, 2))):
            yield Case(*pair, [set(side.adj.get(node, ())) for side in sides for node in pair])
