"""How long a client waits, and how it follows a job. The library and the commands share this."""

import math
from collections.abc import Iterator
from numbers import Real
from time import monotonic, sleep
from typing import NamedTuple

import msgspec

from pplpd.api.rpc import Call
from pplpd.model.errors import DaemonDownError, InputError, TimedOutError
from pplpd.model.results import Job

_RESTART_SECONDS = 30
_POLL_SECONDS = 0.1
# A peer for which a job waits has this long to answer again, before we return the others' results.
_LAST_CHANCE_SECONDS = 3
# A peer is far slower if it takes three times as long as the first, and this much more.
_STRAGGLER_SECONDS = 10
# A daemon of that version does not say whether a job hides its pairs.
_HIDING_IN_VERSION_0_3 = ("blind",)


class Waiting(NamedTuple):
    """How a client waits for the daemon, in every call that one of its methods makes."""

    deadline: float = math.inf  # on the monotonic clock
    progress_after: float = math.inf  # the seconds after which a call shows progress
    through_outages: bool = False  # Go on reading a job while the daemon's database is away.

    def within(self, timeout: float | None, *, through_outages: bool = False) -> "Waiting":
        """Add a timeout that starts now. An earlier deadline still holds."""
        if timeout is None:
            timeout = math.inf
        if not isinstance(timeout, Real) or not float(timeout) >= 0:
            raise InputError("give the timeout as a number of seconds, from 0 up")
        return self._replace(
            deadline=min(self.deadline, monotonic() + float(timeout)),
            through_outages=self.through_outages or through_outages,
        )

    @property
    def seconds_left(self) -> float:
        return self.deadline - monotonic()


def timed_out(job: int, circumstance: str) -> TimedOutError:
    return TimedOutError(f"timed out {circumstance}; job {job} goes on.", job)


def states_of(call: Call, number: int, waiting: Waiting) -> Iterator[Job]:
    """Poll a job, and yield its state until it ends. The daemon may restart meanwhile."""

    def poll() -> Job:
        try:
            return msgspec.convert(call("jobs", job=number), Job)
        except TimedOutError as error:
            if error.job:
                raise
            raise timed_out(number, "with no word from the daemon") from None

    job, give_up_at = poll(), math.inf
    yield job
    while job.state not in ("done", "cancelled"):
        if waiting.seconds_left <= 0:
            raise timed_out(number, f"with {job.done:,} of {job.pairs:,} pairs done")
        sleep(_POLL_SECONDS)
        try:
            job, give_up_at = poll(), math.inf
        except DaemonDownError:
            give_up_at = min(give_up_at, monotonic() + _RESTART_SECONDS)
            if monotonic() > give_up_at:
                raise
        yield job


def until_settled(
    states: Iterator[Job], call: Call, advice: str, *, patient: bool
) -> Iterator[Job]:
    """Pass on a job's states until it ends, or until some peers have replied and others lag.

    We stop if the job must wait for all the other peers. Unless we are `patient`, we also stop if
    they are far slower than the first. `advice` is added to the error of a timeout.
    """
    started, give_up_at = monotonic(), math.inf
    stalled_at, stalled_since = None, 0.0
    for poll, job in enumerate(_with_advice(states, advice)):
        yield job
        if poll == 0 and job.peers and any(part.state == "waiting" for part in job.parts):
            # A peer may be back, so wake the job, but only on the first poll. A later wake would
            # reveal when another peer answered.
            call("wake", job=job.job)
        if not any(map(_has_replied, job.parts)):
            continue
        now = monotonic()
        give_up_at = min(give_up_at, now + 2 * (now - started) + _STRAGGLER_SECONDS)
        done = [part.done for part in job.parts]
        if job.state != "waiting" or done != stalled_at:
            stalled_at, stalled_since = done, now
        if now > stalled_since + _LAST_CHANCE_SECONDS or (now > give_up_at and not patient):
            return


def _with_advice(states: Iterator[Job], advice: str) -> Iterator[Job]:
    try:
        yield from states
    except TimedOutError as error:
        raise TimedOutError(f"{error} {advice}", error.job) from None


def _has_replied(part: Job) -> bool:
    """Tell whether a peer has finished its part of a job, and has been of use.

    If the pairs are hidden, a cheating peer can make chosen pairs fail. The number of answers
    must then not affect our waiting (rule 9).
    """
    if part.state != "done":
        return False
    if part.hides_pairs or part.mode in _HIDING_IN_VERSION_0_3:
        return not part.reason
    return part.answered > 0
