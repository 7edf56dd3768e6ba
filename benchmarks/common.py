"""Graphs, meters and tables that the benchmarks share."""

import itertools
import os
import platform
import random
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import networkx as nx

from pplpd.core.crypto.libraries import choose_backend
from tests.helpers.holders import NO_LIMITS, Holder, two_holders
from tests.helpers.support import split_in_two

Link = tuple[str, str]

JOB_PAIRS = 1500
PAUSE = 0.1  # before each single query, as users send them: the processor is asleep and cold


class Degrees(NamedTuple):
    x_at_asker: int
    y_at_asker: int
    x_at_answerer: int
    y_at_answerer: int


PAPER_DEGREES = Degrees(120, 48, 114, 47)


class Case(NamedTuple):
    """A pair, and the four sets of its neighbours in the order of `Degrees`."""

    x: str
    y: str
    sets: list[set[str]]

    @property
    def count(self) -> int:
        return len((self.sets[0] | self.sets[2]) & (self.sets[1] | self.sets[3]))

    def links(self, side: int) -> list[Link]:
        around = zip((self.x, self.y), self.sets[2 * side : 2 * side + 2], strict=True)
        return [(node, other) for node, others in around for other in others]

    def timed(self, asker: Holder) -> float:
        """Seconds for one query through the socket. A wrong count ends the benchmark."""
        started = time.perf_counter()
        result = asker.client.query("xyz", self.x, self.y)
        seconds = time.perf_counter() - started
        if result.common_neighbours != self.count:
            raise SystemExit(f"expected {self.count}, and got {result}")
        return seconds


def make_cases(count: int, degrees: Degrees = PAPER_DEGREES, label: str = "") -> list[Case]:
    """Random sets among five times as many nodes as the largest, so every term is in play."""
    chooser, nodes = random.Random(1), [f"n{number}" for number in range(5 * max(degrees))]
    return [
        Case(f"#{label}x{i}", f"#{label}y{i}", [set(chooser.sample(nodes, d)) for d in degrees])
        for i in range(count)
    ]


class Job(NamedTuple):
    title: str
    sides: list[list[Link]]
    cases: list[Case]


@cache
def job_on(path: str | None) -> Job:
    """Split an edge list between two holders, or else the characters of Les Misérables."""
    whole = nx.read_edgelist(path) if path else nx.les_miserables_graph()
    whole.remove_edges_from(list(nx.selfloop_edges(whole)))
    sides = split_in_two(whole)
    cases = list(itertools.islice(_unlinked_pairs(whole, sides), JOB_PAIRS))
    degree = median(len(each) for case in cases for each in case.sets)
    title = f"{Path(path).name if path else 'Les Misérables'}, median degree {degree:g} on a side"
    return Job(title, [list(side.edges) for side in sides], cases)


def _unlinked_pairs(whole: nx.Graph, sides: Sequence[nx.Graph]) -> Iterator[Case]:
    chooser, nodes = random.Random(1), list(whole)
    while True:
        if not whole.has_edge(*(pair := chooser.sample(nodes, 2))):
            yield Case(*pair, [set(side.adj.get(node, ())) for side in sides for node in pair])


def write_links(path: Path, links: Iterable[Link]) -> Path:
    with path.open("w") as file:
        file.write("source,target\n")
        file.writelines(f'"{x}","{y}"\n' for x, y in links)
    return path


def daemons_for(
    cases: Sequence[Case], *, background: Sequence[Link] = (), **options: Any
) -> AbstractContextManager[tuple[Holder, Holder]]:
    sides = [[*(link for case in cases for link in case.links(s)), *background] for s in (0, 1)]
    return daemons_on(sides, **options)


@contextmanager
def daemons_on(
    sides: Sequence[Iterable[Link]],
    *,
    masks: bool = True,
    backend: str = "",
    ask: dict[str, Any] | None = None,
    environment: dict[str, str] | None = None,
) -> Iterator[tuple[Holder, Holder]]:
    """Two daemons with TLS, padding and a ledger on disk, and their limits raised.

    A suite in `ask` is the only one that they answer in, as under the policy that `pair` writes.
    """
    ask = ask or {}
    answer = {**NO_LIMITS, "suites": [ask["suite"]]} if "suite" in ask else NO_LIMITS
    if ask.get("mode") == "blind":
        answer = {**answer, "modes": ["blind"]}
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        first, second = (write_links(folder / f"{n}.csv", side) for n, side in enumerate(sides))
        with two_holders(
            folder,
            first,
            second,
            peer={"answer": answer, "ask": ask},
            settings={} if masks else {"masks": {"memory": 0}},
            environment={"PPLPD_BACKEND": backend, **(environment or {})},
        ) as holders:
            yield holders


def long_job(abc: Holder, xyz: Holder, cases: list[Case]) -> tuple[float, float]:
    """Wall and processor seconds for each pair."""
    started, processor = time.perf_counter(), processor_seconds(abc, xyz)
    job = abc.client.submit("xyz", [(case.x, case.y) for case in cases]).job
    counts = [result.common_neighbours for result in abc.client.results(job, wait=True)]
    seconds, processor = time.perf_counter() - started, processor_seconds(abc, xyz) - processor
    if counts != [case.count for case in cases]:
        raise SystemExit("a count of the long job is wrong")
    return seconds / len(cases), processor / len(cases)


def processor_seconds(*holders: Holder) -> float:
    stats = (proc(holder, "stat").rpartition(")")[2].split() for holder in holders)
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def megabytes(holder: Holder, field: str = "VmRSS") -> float:
    return int(proc(holder, "status").partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def proc(holder: Holder, name: str) -> str:
    assert holder.process
    return Path(f"/proc/{holder.process.pid}/{name}").read_text()


def wait_until_idle(*holders: Holder) -> None:
    before = -1.0
    while before != (before := processor_seconds(*holders)):
        time.sleep(0.1)


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


@contextmanager
def noting_stolen_time() -> Iterator[None]:
    """A virtual machine's neighbours slow a daemon, which sleeps and wakes, more than a loop."""

    def busy_and_stolen() -> tuple[int, int]:
        user, nice, system, *_, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
        return user + nice + system, stolen

    before = busy_and_stolen()
    yield
    busy, stolen = (after - first for after, first in zip(busy_and_stolen(), before, strict=True))
    print(f"The hypervisor took {stolen / (busy + stolen):.0%} of the time wanted.\n", flush=True)


def ms(seconds: float) -> str:
    return f"{1000 * seconds:,.{1 if seconds < 0.1 else 0}f} ms"


def suites_and_backends() -> list[tuple[str, str]]:
    backends = dict.fromkeys([choose_backend()[0].name, "portable"])
    return [("strict", ""), *(("x25519", name) for name in backends)]


def print_hardware() -> None:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    print(f"{model[1] if model else platform.machine()}, {cores} cores, ", end="")
    print(f"Python {platform.python_version()}\n")


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
