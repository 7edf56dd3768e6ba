"""Three replicas behind HAProxy answer a long job, through kills and restarts of PostgreSQL.

    python -m tests.system.replicas FILE [--pairs 20000] [--suite strict]

FILE is a plain edge list, which is split between the holders. The oracle is networkx. It needs
`haproxy` on PATH, and runs config/haproxy.cfg with nothing changed but the addresses.
"""

import argparse
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import networkx as nx

from benchmarks.common import print_hardware
from pplpd import Client
from pplpd.cli.loopback import free_port
from tests.helpers.holders import Holder
from tests.helpers.postgres import Postgres, sql
from tests.helpers.support import (
    ROOT,
    TRUSTING,
    Lab,
    events,
    eventually,
    expected,
    health,
    kill,
    outcomes,
    set_policy,
    split_in_two,
    start,
)
from tests.system.common import Tally
from tests.system.soak import choose_pairs

_PATIENCE = 3600
# The replicas also ask this share of the pairs themselves, so that the kills meet their leases.
_OWN_JOB = 0.1


@contextmanager
def haproxy(folder: Path, port: int, replicas: list[Holder]) -> Iterator[None]:
    text = (ROOT / "config/haproxy.cfg").read_text().replace("bind :7450", f"bind 127.0.0.1:{port}")
    for number, replica in enumerate(replicas, 11):
        theirs, ours = f"10.0.0.{number}:7450", f"127.0.0.1:{replica.port}"
        text = text.replace(f"{theirs} port 9745", f"{ours} port {replica.health_port}")
        text = text.replace(theirs, ours)
    if set(re.findall(r"^ *(?:bind|server \w+) ([^:]*):", text, re.MULTILINE)) != {"127.0.0.1"}:
        raise SystemExit("config/haproxy.cfg has an address that this check does not replace")
    (folder / "haproxy.cfg").write_text(text)
    with (
        (folder / "haproxy.log").open("wb") as log,
        subprocess.Popen(["haproxy", "-db", "-f", folder / "haproxy.cfg"], stderr=log) as process,
    ):
        try:
            yield
        finally:
            process.terminate()


class Trial:
    """The holder abc has one daemon, and xyz has the replicas."""

    def __init__(self, lab: Lab, postgres: Postgres, graphs: list[nx.Graph], suite: str) -> None:
        self.tally, self.port = Tally(), free_port()
        self._postgres, self._url, self._graphs = postgres, postgres.new_database(), graphs
        self._abc, xyz = lab.holder("abc", graphs[0]), lab.holder("xyz", graphs[1])
        xyz.configure({"database": self._url})
        peer = {"ask": {"suite": suite}, "answer": {**TRUSTING, "suites": [suite]}}
        self._abc.trust(xyz, {**peer, "address": f"127.0.0.1:{self.port}"})
        xyz.trust(self._abc, peer)
        self.replicas = [lab.replica(xyz, label) for label in "abc"]

    def run(self, count: int) -> None:
        start(self._abc, *self.replicas)
        union = nx.compose(*self._graphs)
        unlinked = (p for p in choose_pairs(union, 3 * count, "abc") if not union.has_edge(*p))
        pairs, began = list(unlinked)[:count], time.monotonic()
        self._restart_under_single_queries(pairs)

        upsets, budget, own_jobs = self._upsets(), self._charges(), []
        stage, own = count // len(upsets), int(_OWN_JOB * count / len(upsets))
        self._set_budget(budget)
        job = self._abc.client.submit("xyz", pairs).job
        for number, (what, upset) in enumerate(upsets):
            self._set_budget(budget := budget + stage)
            self._wait_for_charges(budget - stage * 3 // 4)
            own_pairs = pairs[number * own : (number + 1) * own]
            own_jobs.append((self.replicas[number % 3].client.submit("abc", own_pairs), own_pairs))
            upset()
            self._check_that_the_budget_holds(what, job, budget)
        self._set_budget(budget + stage)  # for the answers that were charged and then lost

        self._check_results("abc's job", self._abc, job, pairs, self._graphs)
        for number, (own_job, own_pairs) in enumerate(own_jobs):
            reader, what = self.replicas[(number + 1) % 3], f"the replicas' job {own_job.job}"
            self._check_results(what, reader, own_job.job, own_pairs, self._graphs[::-1])
        self._check_totals(budget + stage)
        print(f"It took {time.monotonic() - began:.0f} s.")

    def _upsets(self) -> list[tuple[str, Callable[[], None]]]:
        a, b, c = self.replicas
        return [
            ("a kill of the first replica", lambda: self._kill(a)),
            ("a crash of PostgreSQL", self._crash_postgres),
            ("a kill of the second replica", lambda: self._kill(b)),
            ("a restart of PostgreSQL", self._postgres.restart),
            ("a kill of two replicas", lambda: self._kill(a, c)),
            ("a rolling restart", self._restart_in_turn),
            ("a kill of all replicas", lambda: self._kill(a, b, c)),
            ("a stretch without trouble", lambda: None),
        ]

    def _kill(self, *victims: Holder) -> None:
        for victim in victims:
            kill(victim)
        start(*victims)

    def _crash_postgres(self) -> None:
        with self._postgres.away():
            eventually(lambda: {health(each) for each in self.replicas} == {503})
            time.sleep(3)  # until HAProxy has seen that twice
            result = self._abc.client.query("xyz", "nobody", "nobody else")
        what = "without the database, a peer is told to come again"
        self.tally.holds(what, result.limit == "ledger" and result.retry_at, result)

    def _restart_in_turn(self) -> None:
        for replica in self.replicas:
            replica.stop()
            start(replica)
            time.sleep(2)  # until HAProxy has seen its health

    def _restart_under_single_queries(self, pairs: list[tuple[str, str]]) -> None:
        """Nothing asks a single query again, so each that is lost shows."""
        eventually(
            lambda: all(len(r.client.call("status")["replicas"]) == 3 for r in self.replicas)
        )
        time.sleep(2)
        results = []
        with ThreadPoolExecutor() as pool, Client(config=self._abc.config) as client:
            restarting = pool.submit(self._restart_in_turn)
            while not restarting.done():
                results.append(client.query("xyz", *pairs[len(results) % len(pairs)]))
            restarting.result()
        wanted = expected(*self._graphs, [(result.x, result.y) for result in results])
        lost = [
            r
            for r, *both in zip(results, outcomes(results), wanted, strict=True)
            if both[0] != both[1]
        ]
        self.tally.equal(
            f"a rolling restart loses none of {len(results):,} single queries", lost, []
        )

    def _set_budget(self, pairs: int) -> None:
        for replica in self.replicas:
            set_policy(replica, self._abc, pairs=pairs)
        self._abc.client.call("reload")  # which ends its job's wait

    def _charges(self) -> int:
        return sql(self._url, "SELECT count(*) FROM pplpd.charges")[0][0]

    def _wait_for_charges(self, count: int) -> None:
        eventually(lambda: time.sleep(0.5) or self._charges() >= count, _PATIENCE)

    def _check_that_the_budget_holds(self, after: str, job: int, budget: int) -> None:
        def is_refused() -> bool:
            time.sleep(0.5)
            now = self._abc.client.job(job)
            return now.state == "done" or f"pairs = {budget} " in (now.reason or "")

        eventually(is_refused, _PATIENCE)
        answers, charges = self._answers(), self._charges()
        what = f"after {after}: {answers:,} answers <= {charges:,} charges <= {budget:,}"
        self.tally.holds(what, answers <= charges <= budget, self._abc.client.job(job))

    def _answers(self) -> int:
        return sum(event["outcome"] == "ok" for event in events(self._abc, "query.asked"))

    def _check_results(
        self, what: str, holder: Holder, job: int, pairs: list, graphs: list
    ) -> None:
        results = list(holder.client.results(job, wait=True))
        got = list(zip([(r.x, r.y) for r in results], outcomes(results), strict=True))
        wanted = list(zip(pairs, expected(*graphs, pairs), strict=True))
        above_zero = sum(bool(result.common_neighbours) for result in results)
        what = f"{what} has {len(pairs):,} exact results, {above_zero:,} of them above zero"
        self.tally.holds(what, got == wanted, sorted({*got} ^ {*wanted}, key=str)[:6])

    def _check_totals(self, budget: int) -> None:
        answers, charges = self._answers(), self._charges()
        what = f"in all: {answers:,} answers <= {charges:,} charges <= {budget:,}"
        self.tally.holds(what, answers <= charges <= budget, "")
        shown = [replica.client.call("budget")[0] for replica in self.replicas]
        used = {each[key]["used"] for each in shown for key in ("pairs", "total_pairs")}
        self.tally.equal("every replica shows those charges", used, {charges})
        for event in ("query.answered", "query.asked"):
            shares = [Counter(e["outcome"] for e in events(r, event))["ok"] for r in self.replicas]
            what = f"each replica {event.partition('.')[2]} a tenth or more: {shares}"
            self.tally.holds(what, 10 * min(shares) >= sum(shares), "")
        rewound = [event for each in self.replicas for event in events(each, "ledger.rewound")]
        self.tally.equal("no count went back", rewound, [])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--pairs", type=int, default=20_000)
    parser.add_argument("--suite", default="strict")
    arguments = parser.parse_args()
    if not shutil.which("haproxy"):
        raise SystemExit("haproxy is not on PATH; install the package haproxy")
    print_hardware()
    whole = nx.read_edgelist(arguments.file, data=False)
    graphs = list(split_in_two(nx.Graph((x, y) for x, y in whole.edges if x != y)))
    with TemporaryDirectory() as top, Postgres() as postgres, Lab(Path(top)) as lab:
        trial = Trial(lab, postgres, graphs, arguments.suite)
        with haproxy(Path(top), trial.port, trial.replicas):
            trial.run(arguments.pairs)
    return trial.tally.finish()


if __name__ == "__main__":
    sys.exit(main())
