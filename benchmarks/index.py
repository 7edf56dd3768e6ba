"""Building and fetching the index of mode `blind`: python -m benchmarks.index FILE...

Meanwhile the asker sends a small `strict` query each second, to show whether those are held up.
"""

import sys
import time
from collections.abc import Iterable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.common import Link, megabytes, print_hardware, print_table, seconds_of, write_links
from pplpd.cli.loopback import running
from tests.helpers.holders import NO_LIMITS, Holder
from tests.helpers.support import events

HEADER = (
    *("graph", "links", "large nodes", "building", "fetching", "bytes a link"),
    *("peak memory: answerer, asker", "other queries: median, slowest"),
)


def measure(label: str, graph: Path) -> list[str]:
    with TemporaryDirectory() as folder:
        own = write_links(Path(folder, "own.csv"), [("p", "q")])
        abc = Holder(Path(folder, "abc"), "abc", own)
        xyz = Holder(Path(folder, "xyz"), "xyz", graph)
        abc.trust(xyz, {"ask": {"mode": "blind", "suite": "strict"}})
        xyz.trust(abc, {"answer": {**NO_LIMITS, "modes": ["psi", "blind"], "suites": ["strict"]}})
        with running(abc, xyz):
            others = []
            while not events(abc, "index.fetched"):
                others.append(seconds_of(lambda: abc.client.query("xyz", "#a", "#b", mode="psi")))
                time.sleep(1)
            [built], [fetched] = events(xyz, "index.built"), events(abc, "index.fetched")
            links = xyz.client.call("status")["graph"]["edges"]
            peaks = [f"{megabytes(holder, 'VmHWM'):,.0f}" for holder in (xyz, abc)]
    return [
        *(label, f"{links:,}", f"{built['large_nodes']:,}"),
        *(f"{event['seconds']:.1f} s" for event in (built, fetched)),
        f"{built['bytes'] / links:.0f}",
        f"{', '.join(peaks)} MB",
        f"{1000 * median(others):.0f}, {1000 * max(others):.0f} ms",
    ]


def measure_links(label: str, links: Iterable[Link]) -> list[str]:
    with TemporaryDirectory() as folder:
        return measure(label, write_links(Path(folder, "links.csv"), links))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    print_hardware()
    print_table(HEADER, (measure(Path(name).name, Path(name)) for name in sys.argv[1:]))
