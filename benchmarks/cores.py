"""How many cores one daemon can use in a job: GRAPH=FILE python -m benchmarks.cores

Only one thread at a time holds the interpreter's lock, so a daemon that holds it for a fifth of its
processor time can use at most five cores. In a free-threaded Python, the event loop's thread sets
that limit instead. Sampling the lock needs a C compiler.
"""

import os
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import (
    daemons_on,
    job_on,
    long_job,
    ms,
    print_hardware,
    print_table,
    suites_and_backends,
    wait_until_idle,
)
from tests.helpers.holders import Holder
from tests.system.common import run


def cores() -> None:
    job, rows = job_on(os.environ.get("GRAPH")), []
    with TemporaryDirectory() as folder:
        sampler = Path(folder, "cores.so")
        run("cc", "-O2", "-shared", "-fPIC", "-o", sampler, Path(__file__).with_suffix(".c"))
        options = {"masks": False, "environment": {"LD_PRELOAD": str(sampler), "SAMPLES": folder}}
        for suite, backend in suites_and_backends():
            with daemons_on(job.sides, ask={"suite": suite}, backend=backend, **options) as pair:
                wait_until_idle(*pair)
                before = [_samples(folder, holder) for holder in pair]
                seconds, processor = long_job(*pair, job.cases * 2)
                taken = [_samples(folder, h) - start for h, start in zip(pair, before, strict=True)]
            for role, samples in zip(("asker", "answerer"), taken, strict=True):
                time = ms(processor * samples.sum() / np.sum(taken))
                rows.append(
                    (f"`{suite}` {backend}", role, f"{1 / seconds:.0f}", time, *_shares(samples))
                )
    print_table((job.title, "role", "pairs/s", "for a pair", "lock held", "event loop"), rows)


def _samples(folder: str, holder: Holder) -> NDArray[np.int64]:
    return np.fromfile(Path(folder, str(holder.process.pid)), np.int64).reshape(2, 2)


def _shares(samples: NDArray[np.int64]) -> tuple[str, str]:
    locked, in_loop = samples[:, 1].sum() / samples.sum(), samples[1].sum() / samples.sum()
    has_lock = not sysconfig.get_config_var("Py_GIL_DISABLED")
    return f"{locked:.1%}" if has_lock else "no lock", f"{in_loop:.1%}"


if __name__ == "__main__":
    print_hardware()
    cores()
