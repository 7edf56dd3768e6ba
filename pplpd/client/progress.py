"""Showing on standard error that a long call is alive. A short one never imports tqdm."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Self

from pplpd.results import Job
from pplpd.text import printable

QUIET_SECONDS = 2
_NOTEBOOKS = ("ipykernel", "marimo")


def is_watched() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or any(name in sys.modules for name in _NOTEBOOKS)


class Bar:
    """A progress bar that appears once `delay` seconds have passed. `style` is for tqdm."""

    def __init__(self, delay: float, **style: object) -> None:
        self._started = time.monotonic()
        self._delay = delay
        self._style = style
        self._shown: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown is not None:
            self._shown.close()

    @property
    def seconds(self) -> int:
        return int(time.monotonic() - self._started)

    def update(self, done: int) -> None:
        if self._shown is not None:
            self._shown.update(done - self._shown.n)
        elif self.seconds >= self._delay:
            from tqdm import tqdm

            # A person gets a moving bar, and a log a line now and then.
            pause = 0.2 if is_watched() else 5
            self._shown = tqdm(initial=done, mininterval=pause, miniters=0, **self._style)

    def say(self, say: Callable[[str], object], text: str) -> None:
        with nullcontext() if self._shown is None else self._shown.external_write_mode():
            say(printable(text))


@contextmanager
def pending(what: str, delay: float) -> Iterator[Callable[[], None]]:
    """For a call whose length is unknown. Call the function now and then."""
    with Bar(delay, desc=what, bar_format="{desc}: waiting for {n} s", leave=False) as bar:
        yield lambda: bar.update(bar.seconds)


def follow(states: Iterator[Job], delay: float, say: Callable[[str], object]) -> Job:
    """Show a job until it ends, and say why whenever it begins to wait."""
    job = next(states)
    with Bar(delay, desc=f"job {job.job}", total=job.pairs, unit=" pairs", smoothing=0.1) as bar:
        was_waiting = False
        for job in states:
            bar.update(job.done)
            if job.state == "waiting" and not was_waiting:
                bar.say(say, f"Job {job.job} is waiting until {job.until}: {job.reason}")
            was_waiting = job.state == "waiting"
    return job


def summary(job: Job) -> str:
    # A daemon older than this client gives no outcomes.
    outcomes = job.outcomes | {"refused": job.refused, "failed": job.failed}
    counts = ", ".join(f"{count:,} {status}" for status, count in outcomes.items() if count)
    share = f", with {job.done:,} of {job.pairs:,} pairs done" if job.done < job.pairs else ""
    text = f"Job {job.job} is {job.state}{share}{counts and ': '}{counts}."
    if job.state == "done" and job.reason:
        return f"{text} It ended early, since {job.reason}"
    return f"{text} Its results give each reason." if job.refused or job.failed else text
