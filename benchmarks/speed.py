"""Speed against openmined-psi, in one run: `make bench`, or name some sections."""

import random
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median, quantiles

from benchmarks import baselines, cores, index, jobs, release, table
from benchmarks.common import (
    PAUSE,
    Case,
    Degrees,
    Link,
    daemons_for,
    long_job,
    make_cases,
    megabytes,
    ms,
    noting_stolen_time,
    print_hardware,
    print_table,
    wait_until_idle,
)
from pplpd.core.crypto.libraries import choose_backend
from pplpd.core.crypto.x25519 import X25519, Backend, Portable
from pplpd.core.policy import Policy
from tests.helpers.blind import wait_for_index
from tests.helpers.holders import Holder
from tests.helpers.wire import Proxy

CASES = make_cases(200)
JOB_SECONDS = 8
STRICT, FAST, BLIND = {"suite": "strict"}, {"suite": "x25519"}, {"mode": "blind"}


def backends() -> list[Backend]:
    best, why = choose_backend()
    if best.name == "portable":
        print(f"No avx512 column: {why}.\n")
        return [best]
    return [best, Portable()]


def psi() -> None:
    columns = {"`strict`": psi_column(STRICT, "", lambda: baselines.strict_arithmetic(CASES[0]))}
    for backend in backends():
        arithmetic = partial(baselines.x25519_arithmetic, X25519(backend), CASES)
        columns[f"`x25519`, {backend.name}"] = psi_column(FAST, backend.name, arithmetic)
    measures = next(iter(columns.values()))
    print_table(("", *columns), ((key, *(c[key] for c in columns.values())) for key in measures))


def psi_column(
    ask: dict[str, str], backend: str, arithmetic: Callable[[], baselines.Arithmetic]
) -> dict[str, str]:
    with daemons_for(CASES, ask=ask, backend=backend) as (abc, xyz):
        wait_until_idle(abc, xyz)
        online, in_all = arithmetic()
        baseline, ready = in_turns(abc)
        if any(each.client.call("status")["masks"]["misses"] for each in (abc, xyz)):
            raise SystemExit("a mask was not ready")
    with daemons_for(CASES, ask=ask, backend=backend, masks=False) as (abc, xyz):
        cold = median(time.sleep(PAUSE) or case.timed(abc) for case in CASES[:50])
        per_pair, processor = long_job(
            abc, xyz, CASES * max(2, int(JOB_SECONDS / cold / len(CASES)))
        )

    def times(seconds: float) -> str:
        return f"{ms(seconds)}, {baseline / seconds:.1f}×"

    def rate(seconds: float) -> str:
        return f"{1 / seconds:,.0f} pairs/s, {baseline / seconds:.1f}×"

    return {
        "openmined-psi, one pair": ms(baseline),
        "one query, masks ready, median": times(ready),
        "that query's bare arithmetic, on two cores": times(online / 2),
        "one query, nothing ready, median": times(cold),
        "a long job, making its masks": rate(per_pair),
        "that job's bare arithmetic, on two cores": rate(in_all / 2),
        "processor time for a pair of that job, both daemons": ms(processor),
    }


def in_turns(abc: Holder) -> tuple[float, float]:
    """The baseline's median and ours. They take turns, as a shared machine's speed drifts."""
    theirs, ours = [], []
    for start in range(0, len(CASES) // 2, 10):
        theirs.append(baselines.openmined_seconds(CASES[start : start + 5]))
        ours += [time.sleep(PAUSE) or case.timed(abc) for case in CASES[start : start + 10]]
    return median(theirs), median(ours)


def kilobytes(abc: Holder, xyz: Holder, cases: list[Case]) -> str:
    """For each pair, both ways, with TLS."""
    with Proxy(xyz.port) as proxy:
        abc.trust(xyz, {"address": f"127.0.0.1:{proxy.port}"})
        abc.client.call("reload")
        abc.client.call("ping", peer="xyz")
        before = proxy.forwarded
        for case in cases:
            case.timed(abc)
        return f"{(proxy.forwarded - before) / len(cases) / 1000:,.1f} kB"


def blind() -> None:
    cases, theirs, ready = CASES[:40], [], []
    with daemons_for(cases, ask=BLIND) as (abc, xyz):
        wait_for_index(abc, xyz)
        wait_until_idle(abc, xyz)
        online, in_all = baselines.blind_arithmetic(Policy().blind_size)
        for case in cases:
            wait_until_idle(abc, xyz)
            theirs.append(baselines.openmined_seconds([case]))
            ready.append(case.timed(abc))
        if any(each.client.call("status")["masks"]["misses"] for each in (abc, xyz)):
            raise SystemExit("a mask was not ready")
        size = kilobytes(abc, xyz, cases[:3])
    with daemons_for(cases, ask=BLIND, masks=False) as (abc, xyz):
        wait_for_index(abc, xyz)
        wait_until_idle(abc, xyz)
        cold = median(case.timed(abc) for case in cases[:10])
        per_pair, processor = long_job(abc, xyz, cases * 3)
    rows = {
        "openmined-psi, one pair": median(theirs),
        "one query, masks ready, median": median(ready),
        "that query's bare arithmetic, on two cores": online / 2,
        "one query, no masks ready, median": cold,
        "a pair of a long job, making its masks": per_pair,
        "that pair's bare arithmetic, on two cores": in_all / 2,
        "processor time for that pair, both daemons": processor,
    }
    print_table(
        (f"`blind`, with {size} on the wire", "time", "time ÷ baseline's"),
        ((what, ms(time), f"{time / median(theirs):.2f}") for what, time in rows.items()),
    )
    print_table(index.HEADER, [index.measure_links("a random graph", large_graph())])


def others() -> None:
    baseline, rows = baselines.openmined_seconds(CASES[:30]), []

    def add(what: str, seconds: float, size: str = "") -> None:
        rows.append((what, ms(seconds), f"{seconds / baseline:.2f}", size))

    add("openmined-psi", baseline)
    for label, ask, masks, cases in (
        ("`strict`, masks ready", STRICT, True, CASES[:50]),
        ("`x25519`, masks ready", FAST, True, CASES[:50]),
        ("`modp2048`, masks ready", {"suite": "modp2048"}, True, CASES[:5]),
        ("`sealed`, filter ready", {"mode": "sealed"}, True, CASES[:7]),
        ("`sealed`, nothing ready", {"mode": "sealed"}, False, CASES[:3]),
    ):
        with daemons_for(cases, ask=ask, masks=masks) as (abc, xyz):
            mode, times = ask.get("mode", "psi"), []
            for case in cases:
                if not times or mode == "sealed":
                    wait_until_idle(abc, xyz)
                times.append(case.timed(abc))
            add(label, median(times), kilobytes(abc, xyz, cases[:3]))
    add(
        "the paper's 1024/160-bit group, a plain gmpy2 loop",
        baselines.papers_group_seconds(CASES[0]),
    )
    comparisons, seconds = baselines.all_against_all_seconds(CASES[0])
    add(f"the paper's all-against-all sketch, {comparisons:,} comparisons: a lower bound", seconds)
    print_table(("one query", "median", "time ÷ baseline's", "on the wire"), rows)


def growth() -> None:
    for label, ask, sizes in (
        ("`strict`, masks ready", STRICT, (10, 100, 1000, 10_000)),
        ("`x25519`, masks ready", FAST, (10, 100, 1000, 10_000)),
        ("`sealed`, nothing ready", {"mode": "sealed"}, (16, 64, 256, 1024)),
    ):
        mode = ask.get("mode", "psi")
        groups = [make_cases(3, Degrees(*[size] * 4), label=str(size)) for size in sizes]
        every_case = [case for cases in groups for case in cases]
        with daemons_for(every_case, ask=ask, masks=mode == "psi") as pair:
            wait_until_idle(*pair)
            pair[0].client.call("ping", peer="xyz")
            times = [
                median(wait_until_idle(*pair) or case.timed(pair[0]) for case in cases)
                for cases in groups
            ]
        rows = [
            ("one query", *map(ms, times)),
            (
                "for each neighbour",
                *(f"{1e6 * t / s:,.0f} µs" for t, s in zip(times, sizes, strict=True)),
            ),
        ]
        if mode == "sealed":
            bounds = (baselines.all_against_all_seconds(cases[0])[1] for cases in groups)
            rows.append(("all against all, a lower bound", *map(ms, bounds)))
        print_table((f"{label}; each degree is", *(f"{s:,}" for s in sizes)), rows)


def large_graph(nodes: int = 4_000, links: int = 88_000) -> list[Link]:
    chooser = random.Random(1)
    return [(f"n{chooser.randrange(nodes)}", f"n{chooser.randrange(nodes)}") for _ in range(links)]


def filling() -> None:
    def ready(holder: Holder) -> float:
        return holder.client.call("status")["masks"]["ready"]

    def paced(cases: list[Case]) -> list[float]:
        return [time.sleep(0.02) or case.timed(abc) for case in cases]

    with daemons_for(CASES, ask=STRICT, background=large_graph()) as (abc, xyz):
        abc.client.call("ping", peer="xyz")
        while min(ready(abc), ready(xyz)) < 0.1:  # the cases sort first, and so are made first
            time.sleep(0.2)
        while_filling = paced(CASES)
        if max(ready(abc), ready(xyz)) == 1:
            raise SystemExit("the pools were full before the queries ended")
        wait_until_idle(abc, xyz)
        idle = median(paced(CASES))

        xyz.stop()
        abc.stop()
        abc.launch()
        abc.wait_until_ready()
        started = time.perf_counter()
        while ready(abc) < 1:
            time.sleep(0.2)
        seconds, peak = time.perf_counter() - started, megabytes(abc, "VmHWM")
        graph = abc.client.call("status")["graph"]
    worst = quantiles(while_filling, n=100)[98]
    print_table(
        (f"{graph['nodes']:,} nodes and {graph['edges']:,} links, `strict`", ""),
        [
            ("masks for every node, in both roles", f"{seconds:.0f} s"),
            ("the daemon's peak memory", f"{peak:.0f} MB"),
            ("a query after each 20 ms pause, all masks ready: median", ms(idle)),
            ("the same while both sides precompute: median", ms(median(while_filling))),
            ("the same: 99th percentile", f"{ms(worst)}, {worst / idle:.1f}× the idle median"),
        ],
    )


SECTIONS: dict[str, Callable[[], None]] = {
    f.__name__: f
    for f in (
        psi,
        jobs.real_job,
        cores.cores,
        jobs.distant,
        release.release,
        blind,
        others,
        growth,
        filling,
        table.table,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        raise SystemExit(f"no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    print_hardware()
    for name in sys.argv[1:] or SECTIONS:
        with noting_stolen_time():
            SECTIONS[name]()
