"""The memory that a job of a million pairs takes: python -m benchmarks.million

Only one pair in ten crosses the wire. The asker links the others itself, which keeps the run short
and gives the queue the same work. So this measures the queue, and not the speed of asking.
"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import megabytes, print_hardware, print_table, write_links
from tests.helpers.holders import NO_LIMITS, Holder, two_holders

PAIRS = 1_000_000
NODES = 1000

# Runs a command, and reports its own peak memory.
_MEASURED = """
import sys
from pplpd.cli.main import main
status = main(sys.argv[1:])
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0], file=sys.stderr)
sys.exit(status)
"""


def step(holder: Holder, output: Path, *words: object) -> tuple[str, ...]:
    started = time.monotonic()
    with output.open("w") as file:
        command = [sys.executable, "-c", _MEASURED, *map(str, words), "-c", holder.config]
        done = subprocess.run(command, stdout=file, stderr=subprocess.PIPE, check=True)
    peak = int(done.stderr.split()[-1]) * 1024 / 1e6
    return (
        f"{time.monotonic() - started:.0f} s",
        f"{peak:.0f} MB",
        f"{megabytes(holder, 'VmHWM'):.0f} MB",
    )


def main(folder: Path) -> None:
    ours = write_links(folder / "a.csv", ((f"x{n}", f"c{n}") for n in range(NODES)))
    theirs = write_links(folder / "b.csv", ((f"y{n}", f"c{n}") for n in range(NODES)))
    pairs = ((f"x{n % NODES}", f"{'c' if n % 10 else 'y'}{n % NODES}") for n in range(PAIRS))
    file, output = write_links(folder / "pairs.csv", pairs), folder / "output"
    with two_holders(folder, ours, theirs, peer={"answer": NO_LIMITS}) as (abc, xyz):
        rows = [
            ("`status`", *step(abc, output, "status")),
            ("`submit`", *step(abc, output, "submit", "xyz", file)),
            ("`results --wait`, while it runs", *step(abc, output, "results", 1, "--wait")),
            ("`results`", *step(abc, output, "results", 1)),
        ]
        asked = xyz.client.call("budget")[0]["pairs"]["used"]
    text = output.read_text()
    if (text.count(",ok,psi,1,"), text.count(",linked_locally,")) != (PAIRS // 10, PAIRS * 9 // 10):
        raise SystemExit("a result is wrong or missing")
    print(
        f"{asked:,} of the {PAIRS:,} pairs crossed the wire, by the answerer's ledger. The asker "
        "links the others itself, and asked nothing about them.\n"
    )
    print_table(("command", "time", "its peak", "the daemon's peak so far"), rows)


if __name__ == "__main__":
    print_hardware()
    with TemporaryDirectory() as temporary:
        main(Path(temporary))
