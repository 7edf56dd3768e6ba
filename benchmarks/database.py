"""What PostgreSQL costs a query and a job, and how many charges one database takes.

    python -m benchmarks.database [queries] [charges]

It starts a PostgreSQL of its own on loopback, with the default settings.
"""

import argparse
import itertools
import multiprocessing
import os
import random
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from multiprocessing.synchronize import Barrier
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import trio

from benchmarks.common import (
    Case,
    make_cases,
    print_hardware,
    print_table,
    processor_seconds,
    wait_until_idle,
    write_links,
)
from pplpd.core.ledger.backends import SharedLedger
from pplpd.core.ledger.budgets import Charge
from pplpd.core.ledger.ledger import Receipt
from pplpd.core.policy import Policy
from pplpd.model.text import DAY
from tests.helpers.holders import NO_LIMITS, Holder
from tests.helpers.postgres import Postgres, sql
from tests.helpers.proxy import Proxy
from tests.helpers.stores import prepared
from tests.helpers.support import Lab, start

QUERIES = 50
JOB_PAIRS, JOB_ROUNDS = 200, 3
MANY_PEERS, NODES = 2000, 100_000
# Once the first window has passed, as many charges are tidied away as are made, as in steady use.
WINDOW, SECONDS = 2, 5
DELAY = 0.002  # of a round trip to a database on another machine


@contextmanager
def daemons(cases: list[Case], postgres: Postgres | None) -> Iterator[tuple[Holder, Holder]]:
    with TemporaryDirectory() as folder, Lab(Path(folder), postgres) as lab:
        abc, xyz = lab.pair([], [], run=False, suites=["strict"])
        abc.trust(xyz, {"ask": {"suite": "strict"}, "answer": {"suites": ["strict"]}})
        xyz.trust(abc, {"ask": {"suite": "strict"}})
        for side, holder in enumerate((abc, xyz)):
            write_links(holder.graph, (link for case in cases for link in case.links(side)))
        start(abc, xyz)
        yield abc, xyz


def job_seconds(asker: Holder, cases: list[Case]) -> float:
    """For each pair."""
    cases = list(itertools.islice(itertools.cycle(cases), JOB_PAIRS))
    started = time.perf_counter()
    job = asker.client.submit("xyz", [(case.x, case.y) for case in cases]).job
    counts = [result.common_neighbours for result in asker.client.results(job, wait=True)]
    if counts != [case.count for case in cases]:
        raise SystemExit("a job gave a wrong count")
    return (time.perf_counter() - started) / JOB_PAIRS


def queries(postgres: Postgres) -> None:
    """The stores take turns, so that a busy machine slows both alike."""
    cases = make_cases(QUERIES)
    with daemons(cases, None) as local, daemons(cases, postgres) as shared:

        def in_turns(
            measure: Callable[[Any, Holder], float], rounds: Iterable[Any]
        ) -> tuple[str, ...]:
            seconds: dict[Holder, list[float]] = {local[0]: [], shared[0]: []}
            for number, each in enumerate(rounds):
                for asker in list(seconds)[:: 1 if number % 2 else -1]:
                    wait_until_idle(*local, *shared)
                    seconds[asker].append(measure(each, asker))
            sqlite, server = map(median, seconds.values())
            return f"{1000 * sqlite:.1f} ms", f"{1000 * server:.1f} ms", f"{server / sqlite:.2f}"

        single = in_turns(Case.timed, cases)
        before = processor_seconds(shared[1])
        job = in_turns(lambda _, asker: job_seconds(asker, cases), range(JOB_ROUNDS))
        spent = (processor_seconds(shared[1]) - before) / (JOB_ROUNDS * JOB_PAIRS)
    rows = [("one query, masks ready", *single), ("a pair of a job", *job)]
    print_table(("`strict`, median", "SQLite", "PostgreSQL", "ratio"), rows)
    print(f"The replica spent {1000 * spent:.0f} ms of processor time on each answer of a job.\n")


class Load(NamedTuple):
    writers: int  # each a process with a connection of its own, as a replica is
    in_flight: int  # at each writer
    peers: int
    delay: float


async def write(url: str, load: Load, barrier: Barrier, granted: Any, tidies: bool) -> None:
    policy, chooser = Policy(**NO_LIMITS, window=WINDOW), random.Random(os.getpid())

    async def charge_forever(ledger: SharedLedger) -> None:
        while True:
            x, y = (f"node{number}" for number in chooser.sample(range(NODES), 2))
            charge = Charge(f"peer{chooser.randrange(load.peers)}", "psi", x, y, 500)
            if not isinstance(await ledger.charge(charge, policy), Receipt):
                raise SystemExit("a charge was refused")
            granted.value += 1

    async def tidy_forever(ledger: SharedLedger) -> None:
        while True:
            await trio.sleep(WINDOW)
            await ledger.tidy({f"peer{number}": policy for number in range(load.peers)}, DAY)

    async with prepared(url) as database, trio.open_nursery() as nursery:
        await trio.to_thread.run_sync(barrier.wait)
        ledger = SharedLedger(database)
        if tidies:
            nursery.start_soon(tidy_forever, ledger)
        for _ in range(load.in_flight):
            nursery.start_soon(charge_forever, ledger)
        await trio.to_thread.run_sync(barrier.wait)
        nursery.cancel_scope.cancel()


def server_seconds(postgres: Postgres) -> float:
    """Processor time of the server and its children, living or ended."""
    total, server = 0, str(postgres.process.pid)
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            stat = path.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        if server in (path.parent.name, stat[1]):
            total += sum(map(int, stat[11:15]))
    return total / os.sysconf("SC_CLK_TCK")


def charge_rate(postgres: Postgres, load: Load) -> str:
    url, forking = postgres.new_database(), multiprocessing.get_context("fork")
    barrier = forking.Barrier(load.writers + 1, timeout=120)
    counters = [forking.RawValue("q") for _ in range(load.writers)]
    proxy = Proxy(postgres.port, load.delay)
    route = proxy.in_place_of_server(url) if load.delay else url
    writers = [
        forking.Process(
            target=trio.run, args=(write, route, load, barrier, n, n is counters[0]), daemon=True
        )
        for n in counters
    ]
    for writer in writers:
        writer.start()
    with proxy:  # whose thread must not be forked
        barrier.wait()
        readings = []
        for pause in (WINDOW, SECONDS):
            time.sleep(pause)
            readings.append(
                (time.monotonic(), sum(n.value for n in counters), server_seconds(postgres))
            )
        barrier.wait()
        for writer in writers:
            writer.join()
    seconds, charges, spent = (after - before for before, after in zip(*readings, strict=True))
    [(stored,)] = sql(url, "SELECT sum(total_pairs) FROM pplpd.accounts")
    if stored < sum(n.value for n in counters) or any(writer.exitcode for writer in writers):
        raise SystemExit("a writer failed, or the database lacks a charge")
    return f"{charges / seconds:,.0f} ({1e6 * spent / charges:,.0f} µs)"


def charges(postgres: Postgres) -> None:
    writers = (1, 4, 16)
    rows = [
        (
            f"{1000 * delay:g} ms",
            f"{peers:,}",
            in_flight,
            *(charge_rate(postgres, Load(n, in_flight, peers, delay)) for n in writers),
        )
        for delay in (0, DELAY)
        for in_flight in (16, 1)
        for peers in (1, MANY_PEERS)
    ]
    print("Charges a second, and the server's processor time for each.\n")
    titles = "delay", "peers", "in flight at each writer"
    print_table((*titles, *(f"writers: {n}" for n in writers)), rows)


def main() -> None:
    parts = {"queries": queries, "charges": charges}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=" or ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    print_hardware()
    with Postgres() as postgres:
        print(f"PostgreSQL {postgres.admin('SHOW server_version')[0][0]}\n")
        for name in chosen:
            parts[name](postgres)


if __name__ == "__main__":
    main()
