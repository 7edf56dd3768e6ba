"""A daemon from an earlier revision and one from the working tree answer each other.

    python -m checks.compatibility REVISION

Each side's files are written by its own commands, and every answer is compared with networkx.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import networkx as nx
import tomlkit

from checks.common import Tally, building, run, source_of
from pplpd import Client, PplpdError
from pplpd.cli.holders import NO_LIMITS, free_port
from tests.support import (
    eventually,
    expected,
    joint_count,
    split_graph,
    unlinked_pairs,
    write_links,
)

SUITES = ("x25519", "modp2048", "strict", "auto")
# At this ε the noise is beyond 3 less than once in 10^8 answers.
NOISY = {"modes": ["sealed"], "direct_links": "hide", "epsilon": 5.0}


class Side:
    def __init__(self, name: str, python: Path, graph: nx.Graph, top: Path) -> None:
        self.name, self.python, self.graph = name, python, graph
        self.folder = top / name
        self.socket = self.folder / "pplpd.sock"
        self._log = top / f"{name}.log"
        self._pplpd = (python, "-I", "-m", "pplpd", "-c", self.folder)
        file, address = write_links(top / f"{name}.csv", graph), f"127.0.0.1:{free_port()}"
        run(*self._pplpd, "init", self.folder, "--name", name, "--graph", file, "--listen", address)

    def add(self, other: "Side") -> None:
        run(*self._pplpd, "peer", "add", other.folder / f"{other.name}.card")
        self._peer_file = self.folder / "peers" / f"{other.name}.toml"
        self._as_added = self._peer_file.read_text()

    @contextmanager
    def running(self) -> Iterator[None]:
        with (
            self._log.open("w") as log,
            subprocess.Popen([*self._pplpd, "run"], stderr=log) as daemon,
        ):
            try:
                eventually(lambda: self.events("daemon.ready") or daemon.poll() is not None)
                if daemon.poll() is not None:
                    raise SystemExit(f"{self.name} did not start: {self._log.read_text()}")
                yield
            finally:
                daemon.terminate()

    def events(self, *names: str) -> list[str]:
        lines = self._log.read_text().splitlines()
        return [line for line in lines if any(f'"{name}"' in line for name in names)]

    def set(self, table: str, **keys: object) -> None:
        """Edit the peer's file as an operator would, in place of any earlier edit, and reload."""
        document = tomlkit.parse(self._as_added)
        document.setdefault("answer", {}).update(NO_LIMITS)
        document.setdefault(table, {}).update(keys)
        self._peer_file.write_text(tomlkit.dumps(document))
        with Client(self.socket) as client:
            client.call("reload")

    def knows(self, suite: str) -> bool:
        try:
            self.set("ask", suite=suite)
        except PplpdError as error:
            if "suite" not in str(error):
                raise
            return False
        return True


class Direction:
    """One daemon asks the other, at the call of one side's client library."""

    def __init__(self, tally: Tally, caller: Side, asker: Side, answerer: Side) -> None:
        self._tally, self._caller, self._asker, self._answerer = tally, caller, asker, answerer
        self._title = f"{asker.name} asks {answerer.name}, from the {caller.name} client"
        self._graphs = ours, theirs = asker.graph, answerer.graph
        self._unlinked = [("n7", "nobody"), ("ours", "theirs"), *unlinked_pairs(ours, theirs, 4)]
        self._linked_at_peer = next(link for link in theirs.edges if not ours.has_edge(*link))
        self._pairs = [*self._unlinked, self._linked_at_peer, next(iter(ours.edges))]

    def check_everything(self) -> None:
        for suite in filter(self._asker.knows, SUITES):
            self._asker.set("ask", suite=suite)
            if suite == "auto" or self._answerer.knows(suite):
                self._check_exact(suite, "psi")
            else:
                self._check_refusal(f"{suite} is refused")
        self._asker.set("ask", suite="x25519")
        self._check_exact("sealed", "sealed")
        self._check_noisy()
        if self._answerer.knows("strict"):
            self._answerer.set("answer", suites=["strict"])
            self._check_refusal('x25519 is refused by suites = ["strict"]')

    def _check_exact(self, way: str, mode: str) -> None:
        self._answerer.set("answer", degrees=True)
        wanted = expected(*self._graphs, self._pairs)
        self._equal(f"{way} counts", _outcomes(self._ask(self._pairs, mode=mode)), wanted)
        job = self._ask(self._pairs, mode=mode, job=True)
        self._equal(f"{way} job", _outcomes(job), wanted)
        if mode == "psi":
            self._check_scores(way)
        self._answerer.set("answer", direct_links="hide")
        self._equal(
            f"{way} hidden link",
            _outcomes(self._ask([self._linked_at_peer], mode=mode)),
            [("ok", joint_count(*self._graphs, *self._linked_at_peer))],
        )

    def _check_scores(self, way: str) -> None:
        union, pairs = nx.compose(*self._graphs), self._unlinked[1:]
        pairs = [pair for pair in pairs if all(node in union for node in pair)]
        for name, oracle in (
            ("jaccard", nx.jaccard_coefficient),
            ("preferential_attachment", nx.preferential_attachment),
        ):
            results = self._ask(pairs, scores=[name])
            self._equal(
                f"{way} {name}",
                [round(result.get("scores", {}).get(name, -1), 5) for result in results],
                [round(score, 5) for *_, score in oracle(union, pairs)],
            )

    def _check_noisy(self) -> None:
        self._answerer.set("answer", **NOISY)
        results = self._ask(self._unlinked, mode="sealed")
        near = [
            result.get("epsilon") == NOISY["epsilon"]
            and abs(result["common_neighbours"] - joint_count(*self._graphs, *pair)) <= 3
            for result, pair in zip(results, self._unlinked, strict=True)
        ]
        self._tally.holds(f"{self._title}: sealed with epsilon", all(near), results)

    def _check_refusal(self, what: str) -> None:
        """Both a query and a job must end in a refusal that names the suite."""
        pair = self._unlinked[1:2]
        results = [*self._ask(pair), *self._ask(pair, job=True)]
        clear = [r["status"] == "refused" and "strict" in r["reason"] for r in results]
        self._tally.holds(f"{self._title}: {what}", all(clear), results)

    def _ask(self, pairs: list[tuple[str, str]], *, job: bool = False, **options) -> list[dict]:
        order = {"socket": str(self._asker.socket), "peer": self._answerer.name}
        order |= {"pairs": pairs, "job": job, "options": options}
        caller = Path(__file__).with_name("caller.py")
        printed = run(self._caller.python, "-I", caller, input=json.dumps(order), timeout=300)
        return json.loads(printed)

    def _equal(self, what: str, got: object, wanted: object) -> None:
        self._tally.equal(f"{self._title}: {what}", got, wanted)


def _outcomes(results: list[dict]) -> list[tuple[str, int | None]]:
    return [(result["status"], result.get("common_neighbours")) for result in results]


def install(revision: str) -> Path:
    source = source_of(revision)
    environment = source.with_name("environment")
    with building(environment) as needed:
        if needed:
            run(sys.executable, "-m", "venv", environment)
            run(environment / "bin/pip", "install", source)
    return environment / "bin/python"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("revision")
    earlier, tally = install(parser.parse_args().revision), Tally()
    first, second = split_graph()
    with tempfile.TemporaryDirectory() as top:
        old = Side("old", earlier, first, Path(top))
        new = Side("new", Path(sys.executable), second, Path(top))
        old.add(new)
        new.add(old)
        with old.running(), new.running():
            for caller, asker, answerer in ((old, old, new), (new, new, old), (old, new, old)):
                Direction(tally, caller, asker, answerer).check_everything()
            for side in (old, new):
                faults = side.events("connection.dropped", "connection.rejected", "internal_error")
                tally.equal(f"{side.name} dropped no connection, and met no bug", faults, [])
    return tally.finish()


if __name__ == "__main__":
    sys.exit(main())
