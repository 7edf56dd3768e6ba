"""A table for every node in mode `suggest` on a real graph, through kills of each side.

    python -m tests.system.suggest FILE [--kills 8] [--replicas]

FILE is a plain edge list. Each daemon gets two thirds of its links. With --replicas, both sides use
PostgreSQL, and the asker has a second replica.
"""

import argparse
import random
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import networkx as nx

from pplpd.core.protocol.suggest import ROWS_PER_MESSAGE, SUGGEST
from tests.cli.test_suggest import check_table, row_at, spent
from tests.helpers.postgres import Postgres
from tests.helpers.support import Lab, kill, split_in_two, start

CHECKED_NODES = 100


def check(lab: Lab, whole: nx.Graph, kills: int, *, replicas: bool) -> None:
    """Raises AssertionError for a wrong result."""
    ours, theirs = split_in_two(whole)
    # The rate makes the job last long enough for the kills.
    rate = len(ours) / (2 * kills + 1)
    abc, xyz = lab.pair(ours, theirs, run=False, modes=["suggest"], pairs_per_second=rate)
    start(abc, xyz)
    if replicas:
        start(lab.replica(abc, "second"))
    plan = abc.client.recommend_many("xyz", mode="suggest")
    for turn in range(kills):
        due = plan.pairs * turn // kills
        next(state for state in abc.client.watch(plan.job) if state.done > due)
        kill(victim := (xyz, abc)[turn % 2])
        start(victim)
    results = abc.client.ranking(plan.job)
    assert [result.x for result in results[::10]] == sorted(ours, key=str.encode)
    nodes = set(random.Random(1).sample(sorted(ours), CHECKED_NODES))
    sample = [result for result in results if result.x in nodes]
    check_table(sample, sorted(nodes), lambda x: [row_at(xyz, theirs, x)], ours=ours)
    # Besides the messages in flight, a kill loses the last tenth of a second.
    most = (
        kills
        * (1 + replicas)
        * (min(rate, SUGGEST.profile.in_flight * ROWS_PER_MESSAGE) + rate / 10)
    )
    again = spent(xyz) - plan.pairs
    assert 0 <= again <= most
    print(f"The table is right. It cost {plan.pairs:,} pairs, and {kills} kills {again:,} more.")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--kills", type=int, default=8)
    parser.add_argument("--replicas", action="store_true")
    options = parser.parse_args()
    with (
        Postgres() if options.replicas else nullcontext() as postgres,
        TemporaryDirectory() as folder,
        Lab(Path(folder), postgres) as lab,
    ):
        check(lab, nx.read_edgelist(options.file), options.kills, replicas=options.replicas)


if __name__ == "__main__":
    main()
