"""Waiting for a job, and reading its ranking, for the client and the commands alike."""

import math
from collections.abc import Callable, Iterable, Iterator
from time import monotonic, sleep
from typing import Any

import msgspec

from pplpd.api.dataframes import result_columns
from pplpd.api.outages import outlasting_database
from pplpd.api.replies import RankingsPage
from pplpd.api.timeouts import deadline_after, until
from pplpd.model.errors import DaemonDownError, TimedOutError
from pplpd.model.results import Job, Result

Call = Callable[..., Any]  # `Client.call`

_RESTART_SECONDS = 30
_POLL_SECONDS = 0.1
# How long a waiting peer has to answer again, before the other peers' results are returned.
_LAST_CHANCE_SECONDS = 3
# A peer is far slower if it takes three times as long as the first, and this much more.
_STRAGGLER_SECONDS = 10


def states_of(call: Call, number: int, deadline: float, advice: str = "") -> Iterator[Job]:
    """Until the job ends. `advice` is for the error at the deadline."""

    def timed_out(why: str) -> TimedOutError:
        return TimedOutError(f"timed out {why}; job {number} goes on. {advice}".strip(), number)

    def look() -> Job:
        try:
            with until(deadline), outlasting_database():
                return msgspec.convert(call("jobs", job=number), Job)
        except TimedOutError as error:
            raise error if error.job else timed_out("with no word from the daemon") from None

    job, given_up_at = look(), math.inf
    yield job
    while job.state not in ("done", "cancelled"):
        if monotonic() >= deadline:
            raise timed_out(f"with {job.done:,} of {job.pairs:,} pairs done")
        sleep(_POLL_SECONDS)
        try:
            job, given_up_at = look(), math.inf
        except DaemonDownError:
            given_up_at = min(given_up_at, monotonic() + _RESTART_SECONDS)
            if monotonic() > given_up_at:
                raise
        yield job


def until_settled(call: Call, number: int, advice: str, *, patient: bool) -> Iterator[Job]:
    """Until the job ends, or until some peers have answered and the others hold it up.

    They do if they must all wait or, unless we are `patient`, if they are far slower.
    """
    started, given_up_at = monotonic(), math.inf
    stalled_at, stalled_since = None, 0.0
    for look, job in enumerate(states_of(call, number, deadline_after(None), advice)):
        yield job
        if not look and job.peers and any(part.state == "waiting" for part in job.parts):
            # A peer may be back. Only now: later, the moment would show it another's answers.
            call("wake", job=number)
        if not any(map(_has_replied, job.parts)):
            continue
        now = monotonic()
        given_up_at = min(given_up_at, now + 2 * (now - started) + _STRAGGLER_SECONDS)
        done = [part.done for part in job.parts]
        if job.state != "waiting" or done != stalled_at:
            stalled_at, stalled_since = done, now
        if now > stalled_since + _LAST_CHANCE_SECONDS or (now > given_up_at and not patient):
            return


def _has_replied(part: Job) -> bool:
    """Tell whether a peer has finished its part of a job, and has been of use.

    If the pairs are hidden, a cheating peer can make chosen pairs fail. The number of answers
    must then not affect our waiting (rule 9). Assume so too if an old daemon does not say.
    """
    if part.state != "done":
        return False
    return part.answered > 0 if part.hides_pairs is False else not part.reason


def first_reason(results: Iterable[Result]) -> str:
    """Why a pair was refused or failed, at any of its peers."""
    each_peer = (each for result in results for each in (result, *result.parts))
    return next((each.reason for each in each_peer if each.reason), "no pair was answered")


def ranked_results(call: Call, job: Job, missing: list[str]) -> Iterator[Result]:
    """Adds the nodes that lack some of their answers to `missing`."""
    if not job.nodes:
        yield from msgspec.convert(call("ranking", job=job.job), list[Result])
        return
    start: int | None = 0
    while start is not None:
        page = msgspec.convert(call("rankings", job=job.job, start=start), RankingsPage)
        yield from page.results
        missing += page.missing
        start = page.next


def columns_of(job: Job, *, ranked: bool) -> dict[str, str]:
    return result_columns(job.scores, list(job.peers or ()), ranked=ranked and bool(job.nodes))
