"""Progress bars, warnings and summaries of a job. Only a slow call imports tqdm."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Self

from pplpd.model.results import Job, Result
from pplpd.model.text import counted, printable

QUIET_SECONDS = 2
_SECONDS_BETWEEN_LINES = 30
_NODES_NAMED = 50
_NOTEBOOKS = ("ipykernel", "marimo")


def is_watched() -> bool:
    """Tell whether standard error goes to a terminal or a notebook."""
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or any(name in sys.modules for name in _NOTEBOOKS)


def warn(text: str) -> None:
    """Warn through the logger `pplpd`, which by default writes to standard error."""
    say_above_bars(logging.getLogger("pplpd").warning, text)


def say_above_bars(say: Callable[[str], object], text: str) -> None:
    tqdm = sys.modules.get("tqdm")
    with tqdm.tqdm.external_write_mode() if tqdm else nullcontext():
        say(printable(text))


class Bar:
    """A display of progress on standard error, which appears once `delay` seconds have passed.

    A terminal or a notebook gets a moving bar, with `style` as tqdm's options. Anything else gets
    `line` now and then, with the amount done in place of `{n}`.
    """

    def __init__(self, delay: float, line: str, **style: object) -> None:
        self._started = time.monotonic()
        self._delay, self._line, self._style = delay, line, style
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
        elif is_watched() and self.seconds >= self._delay:
            from tqdm import tqdm

            self._shown = tqdm(initial=done, mininterval=0.2, miniters=0, **self._style)
        elif self.seconds >= max(self._delay, QUIET_SECONDS):
            self._delay = self.seconds + _SECONDS_BETWEEN_LINES
            print(self._line.format(n=done), file=sys.stderr)


@contextmanager
def pending(what: str, delay: float) -> Iterator[Callable[[], None]]:
    """Show how long we have waited for `what`. Call the yielded function now and then."""
    line = f"{what}: waiting for {{n}} s"
    with Bar(delay, line, bar_format=line, leave=False) as bar:
        yield lambda: bar.update(bar.seconds)


def follow(states: Iterator[Job], delay: float, say: Callable[[str], object]) -> Job:
    """Show a job's progress, `say` why whenever it must wait, and return its last state."""
    job = next(states)
    name, waiting = f"job {job.job}", set[str]()
    line = f"{name}: {{n:,}} of {job.pairs:,} pairs are done"
    with Bar(delay, line, desc=name, total=job.pairs, unit=" pairs", smoothing=0.1) as bar:
        for job in states:
            bar.update(job.done)
            parts = {part.peer: part for part in job.parts if part.state == "waiting"}
            for part in (parts[peer] for peer in parts if peer not in waiting):
                say_above_bars(say, f"Job {job.job} is waiting until {part.until}: {part.reason}")
            waiting = set(parts)
    return job


def summary(job: Job) -> str:
    return " ".join(_summary(part, f" at {part.peer}" if job.peers else "") for part in job.parts)


def _summary(job: Job, place: str) -> str:
    # An old daemon gives no `outcomes`.
    outcomes = job.outcomes | {"refused": job.refused, "failed": job.failed}
    counts = ", ".join(f"{count:,} {status}" for status, count in outcomes.items() if count)
    share = f", with {job.done:,} of {job.pairs:,} pairs done" if job.done < job.pairs else ""
    text = f"Job {job.job} is {job.state}{place}{share}{counts and ': '}{counts}."
    if job.state in ("done", "cancelled") and job.reason:
        return f"{text} It ended early, since {job.reason}"
    return f"{text} Its results give each reason." if job.refused or job.failed else text


def first_reason(results: Iterable[Result]) -> str:
    """Find the first reason why a pair was refused or failed, at any of its peers."""
    each_peer = (each for result in results for each in (result, *result.parts))
    return next((each.reason for each in each_peer if each.reason), "no pair was answered")


def missing_sentence(missing: list[str], job: Job) -> str:
    rest = len(missing) - _NODES_NAMED
    more = (
        f", and {rest:,} more; `pplpd results {job.job} --missing` lists them" if rest > 0 else ""
    )
    return (
        f"Answers are missing for {len(missing):,} of {counted(job.nodes or 0, 'node')}: "
        f"{', '.join(missing[:_NODES_NAMED])}{more}."
    )
