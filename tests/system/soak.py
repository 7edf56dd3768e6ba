"""Two daemons ask each other through kills and reloads, and every result is checked.

    python -m tests.system.soak FILE [--pairs 300000] [--suite x25519] [--minutes N]

FILE is a plain edge list, which is split between the daemons. The oracle is networkx.
With `--minutes` the run ends early if it must, and what was answered by then is checked.
Memory is judged over the second half, so a run of much under 100,000 pairs fails: SQLite's page
caches are then still filling.
"""

import argparse
import math
import random
import sys
import time
from pathlib import Path
from statistics import linear_regression
from tempfile import TemporaryDirectory

import networkx as nx

from benchmarks.common import megabytes, print_hardware, print_table, processor_seconds
from tests.helpers.holders import NO_LIMITS, Holder, two_holders
from tests.helpers.support import events, expected, kill, outcomes, split_in_two, start, write_links
from tests.system.common import Tally

STEPS = 100
# A kill wipes the memory that we want to watch, so all of them come in the first steps.
UNSETTLED_STEPS = 20
STEPS_BETWEEN_RELOADS = 5
# Less than one Python object for each pair.
LEVEL_BYTES_PER_PAIR = 25
# Pairs in flight and results not yet saved are asked again.
WASTE_FOR_EACH_KILL = 100
_STALL_SECONDS = 1800


class Side:
    """A daemon, and the job that it asks of the other."""

    def __init__(self, holder: Holder, graph: nx.Graph, file: Path) -> None:
        self.holder, self.graph, self._file = holder, graph, file
        self.memory: dict[int, float] = {}  # megabytes, by the pairs that both sides have done
        self.kills = self.reloads = 0
        self._spent_before = 0.0

    def submit(self, other: "Side", count: int) -> None:
        self._pairs = choose_pairs(nx.compose(self.graph, other.graph), count, self.holder.name)
        self._job = self.holder.client.submit(other.holder.name, self._pairs).job

    def done(self) -> int:
        return self.holder.client.job(self._job).done

    def spent(self) -> float:
        return self._spent_before + processor_seconds(self.holder)

    def kill(self) -> None:
        self._spent_before = self.spent()
        kill(self.holder)
        start(self.holder)
        self.kills += 1

    def reload(self) -> None:
        """The new link touches no pair, so the graph changes and the right answers do not."""
        self.reloads += 1
        write_links(self._file, [*self.graph.edges, ("reload", f"reload {self.reloads}")])
        if not self.holder.client.call("reload")["graph_changed"]:
            raise SystemExit(f"{self.holder.name} did not read its new graph")

    def check(self, other: "Side", tally: Tally) -> None:
        name, done = self.holder.name, self.done()
        results = list(self.holder.client.results(self._job))
        pairs, submitted = [(result.x, result.y) for result in results], iter(self._pairs)
        in_order = all(pair in submitted for pair in pairs)
        what = f"{name} has {len(pairs):,} results of {len(self._pairs):,}, in the order submitted"
        tally.holds(what, in_order and len(pairs) >= done, f"its job says {done:,}")
        wanted = expected(self.graph, other.graph, pairs)
        wrong = [
            r
            for r, got, right in zip(results, outcomes(results), wanted, strict=True)
            if got != right
        ]
        above_zero = sum(bool(result.common_neighbours) for result in results)
        tally.equal(f"{name}'s are exact, and {above_zero:,} are above zero", wrong[:5], [])
        answers = sum(result.status != "linked_locally" for result in results)
        charges = other.holder.client.call("budget")[0]["pairs"]["used"]
        what = f"{name} was charged {charges:,} times for {answers:,} answers"
        most = answers + WASTE_FOR_EACH_KILL * (self.kills + other.kills)
        tally.holds(what, answers <= charges <= most, f"it should be from {answers:,} to {most:,}")
        tally.equal(f"{name} met no bug", events(self.holder, "internal_error"), [])

        settled = list(self.memory)[max(UNSETTLED_STEPS, len(self.memory) // 2) :]
        growth = 1e6 * linear_regression(settled, [self.memory[n] for n in settled]).slope
        what = f"{name}'s memory is level: {growth:+.0f} bytes a pair after {settled[0]:,}"
        tally.holds(what, growth <= LEVEL_BYTES_PER_PAIR, f"the most is {LEVEL_BYTES_PER_PAIR}")


def choose_pairs(union: nx.Graph, count: int, seed: str) -> list[tuple[str, str]]:
    """Half are two steps apart, since nearly all random pairs have a count of zero."""
    chooser, nodes, pairs = random.Random(seed), sorted(union), []
    while len(pairs) < count:
        x, y = chooser.sample(nodes, 2)
        if len(pairs) % 2:
            y = chooser.choice(sorted(union[chooser.choice(sorted(union[x]))]))
        if x != y:
            pairs.append((x, y))
    return pairs


def wait_for(sides: list[Side], pairs: int) -> None:
    deadline = time.monotonic() + _STALL_SECONDS
    while sum(side.done() for side in sides) < pairs:
        if time.monotonic() > deadline:
            raise SystemExit(f"the jobs stalled short of {pairs:,} pairs")
        time.sleep(0.2 + random.random() / 2)


def soak(sides: list[Side], total: int, deadline: float) -> None:
    for step in range(1, STEPS + 1):
        # Never before there is an unkilled stretch to judge.
        if time.monotonic() > deadline and step > UNSETTLED_STEPS + 8:
            return
        wait_for(sides, pairs := total * step // STEPS)
        for side in sides:
            side.memory[pairs] = megabytes(side.holder)
        print(f"{pairs:,}", *(f"{side.memory[pairs]:.1f} MB" for side in sides), file=sys.stderr)
        if step <= UNSETTLED_STEPS and step % 2 == 0:
            sides[step // 2 % 2].kill()
        elif step % STEPS_BETWEEN_RELOADS == 1:
            # A reload drops the masks, which would hide their growth. So one side is soon spared.
            for side in sides if step <= UNSETTLED_STEPS else sides[:1]:
                side.reload()


def report(sides: list[Side], seconds: float) -> None:
    kills, reloads = sum(s.kills for s in sides), sum(s.reloads for s in sides)
    spent = sum(side.spent() for side in sides)
    print(
        f"{kills} kills and {reloads} reloads in {seconds:.0f} s; the daemons spent {spent:.0f} s"
    )
    shown = list(sides[0].memory)[9::10]
    print_table(
        ("pairs", *(f"{pairs:,}" for pairs in shown)),
        [(f"{s.holder.name}, MB", *(f"{s.memory[pairs]:.1f}" for pairs in shown)) for s in sides],
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--pairs", type=int, default=300_000)
    parser.add_argument("--suite", default="x25519")
    parser.add_argument("--minutes", type=float, default=math.inf)
    arguments, tally = parser.parse_args(), Tally()
    print_hardware()
    whole = nx.read_edgelist(arguments.file, data=False)
    graphs = split_in_two(nx.Graph((x, y) for x, y in whole.edges if x != y))
    peer = {"answer": NO_LIMITS, "ask": {"suite": arguments.suite}}
    with TemporaryDirectory() as top:
        files = [write_links(Path(top, f"{n}.csv"), graph) for n, graph in enumerate(graphs)]
        with two_holders(Path(top), *files, peer=peer) as holders:
            abc, xyz = sides = list(map(Side, holders, graphs, files))
            started = time.monotonic()
            abc.submit(xyz, arguments.pairs // 2)
            xyz.submit(abc, arguments.pairs - arguments.pairs // 2)
            soak(sides, arguments.pairs, started + 60 * arguments.minutes)
            report(sides, time.monotonic() - started)
            abc.check(xyz, tally)
            xyz.check(abc, tally)
    return tally.finish()


if __name__ == "__main__":
    sys.exit(main())
