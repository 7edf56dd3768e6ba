"""Jobs on real degrees: their rate against openmined-psi, and with a distant peer."""

import itertools
import os
from functools import partial
from statistics import mean, median

from benchmarks import baselines
from benchmarks.common import (
    daemons_on,
    job_on,
    long_job,
    ms,
    print_table,
    seconds_of,
    suites_and_backends,
)
from tests.helpers.proxy import Proxy

SUITES = "strict", "x25519"
ROUND_TRIPS = 0, 0.05, 0.1
TURNS = 3


def real_job() -> None:
    job, rows = job_on(os.environ.get("GRAPH")), []
    for suite in SUITES:
        with daemons_on(job.sides, ask={"suite": suite}, masks=False) as pair:
            seconds, processor = long_job(*pair, job.cases)
        baseline = mean(seconds_of(partial(baselines.openmined_count, c)) for c in job.cases[:300])
        rate = f"{1 / seconds:,.0f} pairs/s, {baseline / seconds:.1f}×"
        rows.append((f"`{suite}`", ms(baseline), rate, ms(processor)))
    print_table((job.title, "openmined-psi, mean", "a job", "processor time for a pair"), rows)


def distant() -> None:
    """Run a job on small nodes, through a proxy that delays its bytes."""
    job, rows = job_on(None), []
    for suite, backend in suites_and_backends():
        times = {delay: [] for delay in ROUND_TRIPS}
        with daemons_on(job.sides, ask={"suite": suite}, backend=backend, masks=False) as (
            abc,
            xyz,
        ):
            for _, delay in itertools.product(range(TURNS), ROUND_TRIPS):
                with Proxy(xyz.port, delay) as proxy:
                    port = proxy.port if delay else xyz.port
                    abc.trust(xyz, {"address": f"127.0.0.1:{port}"})
                    abc.client.call("reload")
                    times[delay].append(long_job(abc, xyz, job.cases * 2)[0])
        rates = [1 / median(each) for each in times.values()]
        rows.append(
            (f"`{suite}` {backend}", *(f"{r:,.0f} pairs/s, {r / rates[0]:.0%}" for r in rates))
        )
    print_table((job.title, "loopback", *(f"{1000 * each:g} ms" for each in ROUND_TRIPS[1:])), rows)
