"""Graphs, the networkx oracle, and real daemons for a test."""

import copy
import csv
import json
import random
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing, redirect_stderr, redirect_stdout
from http.client import HTTPConnection
from io import StringIO
from pathlib import Path

import networkx as nx
import numpy as np

from pplpd import Client
from pplpd.cli.loopback import free_port
from pplpd.cli.main import main
from pplpd.model.graph import Graph
from tests.helpers.forking import ForkedDaemon
from tests.helpers.holders import NO_LIMITS, Holder

ROOT = Path(__file__).parents[2]
TRUSTING = {**NO_LIMITS, "trusted": True}
SMALL_POOL = {"memory": "8 MiB"}  # filling the usual one would be a third of a daemon's work


def store_of(graph):
    """The adjacency store of a networkx graph, built without the file readers."""
    names = sorted(graph, key=str.encode)
    number = {name: index for index, name in enumerate(names)}
    rows = [sorted(number[other] for other in graph[name] if other != name) for name in names]
    return Graph(
        "".join(names).encode(),
        np.cumsum([0, *(len(name.encode()) for name in names)]),
        np.cumsum([0, *map(len, rows)]),
        np.array([node for row in rows for node in row], np.int32),
    )


def split_in_two(whole):
    """Two graphs that have a third of the links in common."""
    links = list(whole.edges)
    random.Random(1).shuffle(links)
    third = len(links) // 3
    return nx.Graph(links[: 2 * third]), nx.Graph(links[third:])


def split_in_three():
    """Three samples of a clustered graph, each with about half of its links."""
    whole = nx.relabel_nodes(nx.powerlaw_cluster_graph(120, 6, 0.5, seed=1), "n{}".format)
    chooser = random.Random(1)
    return [nx.Graph([link for link in whole.edges if chooser.random() < 0.5]) for _ in range(3)]


def split_graph():
    """A clustered graph split in two, each with a node of its own."""
    whole = nx.relabel_nodes(nx.powerlaw_cluster_graph(120, 6, 0.5, seed=1), "n{}".format)
    first, second = split_in_two(whole)
    first.add_edges_from(("ours", f"n{node}") for node in range(5))
    second.add_edges_from(("theirs", f"n{node}") for node in range(3, 9))
    return first, second


def some_pairs(first, second, count, seed=1):
    nodes, chooser = sorted({*first, *second, "nobody"}), random.Random(seed)
    return [tuple(chooser.sample(nodes, 2)) for _ in range(count)]


def unlinked_pairs(first, second, count):
    union = nx.compose(first, second)
    return [
        pair for pair in some_pairs(first, second, 2 * count + 20) if not union.has_edge(*pair)
    ][:count]


def joint_count(first, second, x, y):
    union = nx.compose(first, second)
    union.add_nodes_from([x, y])
    return len(set(nx.common_neighbors(union, x, y)))


def simple_paths(graph, x, y):
    """Of three links."""
    found = nx.all_simple_paths(graph, x, y, cutoff=3) if x in graph and y in graph else []
    return sum(len(path) == 4 for path in found)


def joint_paths(first, second, x, y):
    digits = f"{simple_paths(second, x, y):b}"
    return simple_paths(first, x, y) + int(digits[:3].ljust(len(digits), "0"), 2)


def expected(first, second, pairs):
    """The status and the count that each pair should get."""
    union = nx.compose(first, second)
    union.add_nodes_from(node for pair in pairs for node in pair)
    return [
        ("linked_locally", None)
        if first.has_edge(x, y)
        else ("linked_at_peer", None)
        if second.has_edge(x, y)
        else ("ok", len(set(nx.common_neighbors(union, x, y))))
        for x, y in pairs
    ]


def walk_merits(graph, x):
    """A·D⁻¹·A + A·D⁻¹·A·D⁻¹·A at x, for the nodes that x is not linked to."""
    merits = Counter()
    for first in graph[x]:
        for second in graph[first]:
            merits[second] += 1 / graph.degree(first)
            for third in graph[second]:
                merits[third] += 1 / graph.degree(first) / graph.degree(second)
    return {y: merits[y] for y in nx.non_neighbors(graph, x)}


def outcomes(results):
    return [(result.status, result.common_neighbours) for result in results]


def write_links(path, links):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("source", "target"), *getattr(links, "edges", links)])
    return path


def eventually(condition, seconds=40):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def pplpd(*words, holder=None, status=0, **options):
    """Run a command, and check its exit status and that it printed no traceback.

    Starting Python takes most of a command's time. So it runs in this process, unless it is a
    daemon or has `options` for a process of its own, such as `input`.
    """
    words = [*map(str, words), *(["-c", str(holder.config)] if holder else [])]
    if options or words[0] in ("run", "demo"):
        command = [sys.executable, "-m", "pplpd", *words]
        done = subprocess.run(command, capture_output=True, text=True, timeout=100, **options)
    else:
        with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
            done = subprocess.CompletedProcess(words, main(words), out.getvalue(), err.getvalue())
    assert "Traceback" not in done.stderr
    assert done.returncode == status, done.stderr
    return done


def events(holder, name=None):
    logged = map(json.loads, whole_lines(holder.log))
    return [event for event in logged if name in (None, event["event"])]


def settled_events(holder, name=None):
    """An answer is logged just after it leaves, but before the daemon turns to anything else."""
    holder.client.call("status")
    return events(holder, name)


def audited_pairs(holder):
    page = holder.client.call("audit")
    assert page["next"] is None, "this reads one page"
    return [(entry["x"], entry["y"]) for entry in page["entries"]]


def start(*holders, environment=None):
    for holder in holders:
        holder.launch(environment)
    for holder in holders:
        holder.wait_until_ready()


def start_watched(holder, code):
    """Start a daemon that runs `code` first. Returns the file that `code` has as `notes`."""
    folder = holder.folder.with_name(f"{holder.name}-watch")
    folder.mkdir()
    opening = f"notes = open({str(folder / 'notes')!r}, 'a', buffering=1)\n"
    (folder / "sitecustomize.py").write_text(opening + code)
    start(holder, environment={"PYTHONPATH": f"{folder}:{ROOT}"})
    # Python only reports an error in that file, and a test would then watch nothing.
    assert "Error in sitecustomize" not in holder.log.read_text(), holder.log.read_text()
    return folder / "notes"


def whole_lines(path):
    return path.read_text().split("\n")[:-1]


def kill(holder):
    holder.process.kill()
    holder.process.wait()


def health(replica):
    with closing(HTTPConnection("127.0.0.1", replica.health_port)) as connection:
        connection.request("GET", "/health")
        return connection.getresponse().status


def set_policy(holder, peer, **answer):
    holder.trust(peer, {"answer": answer})
    holder.client.call("reload")


class QuickHolder(Holder):
    """Forks its daemon, unless that needs an environment of its own from the very start."""

    def launch(self, environment=None):
        if environment:
            super().launch(environment)
        else:
            self.process = ForkedDaemon(self.config, self.log)


class Lab:
    """Makes holders, stops their daemons at the end, and fails if one logged a bug."""

    holder_type = Holder

    def __init__(self, folder, postgres=None, **settings):
        self.folder = folder
        self._settings = settings  # of each holder, unless it is given others
        self._postgres = postgres  # if given, each holder gets a database there
        self._holders = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for holder in self._holders:
            if holder.process:
                holder.process.terminate()
        for holder in self._holders:
            holder.stop()
        for holder in self._holders:
            log = holder.log.read_text() if holder.log.exists() else ""
            assert "Traceback" not in log and "internal_error" not in log, log[-3000:]

    def holder(self, name, links=(("p", "q"),), **settings):
        graph = write_links(self.folder / f"{name}.csv", links)
        settings = self._settings | settings
        if self._postgres:
            settings.setdefault("database", self._postgres.new_database())
        holder = self.holder_type(self.folder / name, name, graph, settings)
        holder.jobs_place = settings.get("database", holder.folder / "jobs.db")
        holder.graph = graph
        self._holders.append(holder)
        return holder

    def replica(self, first, label):
        """Another daemon for the holder, with copies of its files and ports of its own."""
        folder = self.folder / f"{first.name}-{label}"
        shutil.copytree(first.folder, folder, ignore=shutil.ignore_patterns("log", "*.sock"))
        twin = copy.copy(first)
        twin.folder, twin.config, twin.log = folder, folder / "pplpd.toml", folder / "log"
        twin.port, twin.health_port, twin.process = free_port(), free_port(), None
        metrics = {"listen": f"127.0.0.1:{twin.health_port}"}
        twin.configure({"listen": f"127.0.0.1:{twin.port}", "metrics": metrics})
        twin.client = Client(config=twin.config)
        self._holders.append(twin)
        return twin

    def pair(self, first, second, *, run=True, **answer):
        abc, xyz = self.holder("abc", first), self.holder("xyz", second)
        abc.trust(xyz, {"answer": TRUSTING})
        xyz.trust(abc, {"answer": {**TRUSTING, **answer}})
        if run:
            start(abc, xyz)
        return abc, xyz


class QuickLab(Lab):
    """A lab for tests that measure nothing, whose daemons start quickly."""

    holder_type = QuickHolder

    def __init__(self, folder, postgres=None):
        super().__init__(folder, postgres, masks=SMALL_POOL)
