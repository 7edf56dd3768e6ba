"""What a program can ask of its daemon."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic, sleep
from typing import Any, Self

import msgspec

from pplpd import rpc
from pplpd.client.connection import NoSuchMethodError, SocketConnection
from pplpd.client.progress import QUIET_SECONDS, follow, is_watched, pending, summary
from pplpd.client.tables import (
    Id,
    Scores,
    as_id,
    beside,
    id_rows,
    in_both,
    is_empty,
    links_without_count,
    pair_rows,
    result_table,
    score_names,
)
from pplpd.config.daemon import config_path, socket_path
from pplpd.errors import DaemonDownError
from pplpd.replies import JobSize, ResultsPage
from pplpd.results import Forecast, Job, Plan, Result
from pplpd.text import counted

_RESTART_SECONDS = 30
_POLL_SECONDS = 0.1
_PAIRS_PER_CALL = 2000

_warn = logging.getLogger("pplpd").warning


class Client:
    """A blocking connection to a daemon, for one thread at a time.

    Give the socket's path, or a configuration; with neither, the configuration is found as on
    the command line. Wrong input raises InputError, and any other failure PplpdError.

    Ids are text or integers. Pairs are an iterable of them, an array, or a table of pandas,
    polars or Arrow. A long call shows progress in a terminal or a notebook, or as `progress` says.
    """

    def __init__(
        self,
        socket: str | os.PathLike[str] | None = None,
        *,
        config: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> None:
        self._connection = SocketConnection(
            Path(socket) if socket else socket_path(config_path(config))
        )
        shown = is_watched() if progress is None else progress
        self._progress_after = QUIET_SECONDS if shown else math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def query(
        self,
        peer: str,
        x: Id,
        y: Id,
        *,
        mode: str | None = None,
        scores: Scores = (),
        linked: bool = False,
    ) -> Result:
        """A refusal, or a peer out of reach, is a result too: see its `status`."""
        options = _options(peer, mode, scores, linked)
        return msgspec.convert(
            self.call("query", x=as_id(x, "x"), y=as_id(y, "y"), **options), Result
        )

    def score(
        self,
        peer: str,
        pairs: Any,
        *,
        mode: str | None = None,
        scores: Scores = (),
        linked: bool = False,
    ) -> Any:
        """Submit, wait, and return a table with a row for each pair, in the order given.

        A table of pandas, polars or Arrow comes back as a copy with further columns. Any other
        pairs give an Arrow table. `linked` also scores the pairs that we link ourselves.
        """
        scores = score_names(scores)
        if is_empty(pairs):
            return beside(pairs, result_table([], scores))

        def warn(forecast: Forecast) -> None:
            for warning in forecast.warnings:
                _warn(warning)

        job = self.submit(peer, pairs, mode=mode, scores=scores, linked=linked, on_forecast=warn)
        job = self._wait(job.job, f"table({job.job})")
        if job.refused or job.failed or job.done < job.pairs:
            _warn(summary(job))
        table = result_table(self.results(job.job), scores)
        if linked and (halted := links_without_count(table)):
            _warn(
                f"{peer} gave no count for {counted(halted, 'pair')} that it links itself; "
                'it would with direct_links = "hide" in its policy'
            )
        if replaced := in_both(pairs, table):
            _warn(f"in the table returned, the results replace your {', '.join(replaced)}")
        return beside(pairs, table)

    def table(self, job: int) -> Any:
        """Wait for a job, and return its results as an Arrow table, in the order submitted."""
        scores = self._wait(job, f"table({job})").scores
        # A daemon older than this client does not say which scores a job has.
        scores = scores or next((list(r.scores) for r in self.results(job) if r.scores), [])
        return result_table(self.results(job), scores)

    def submit(
        self,
        peer: str,
        pairs: Any,
        *,
        mode: str | None = None,
        scores: Scores = (),
        cover: bool = False,
        linked: bool = False,
        on_forecast: Callable[[Forecast], object] | None = None,
    ) -> Job:
        """Queue all the pairs or none. The job is on disk when this returns.

        `on_forecast` is called before anything is queued, and may raise to prevent that.
        """
        with self._upload(pairs, cover=cover, **_options(peer, mode, scores, linked)) as job:
            if on_forecast:
                with suppress(NoSuchMethodError):
                    on_forecast(msgspec.convert(self.call("forecast", job=job), Forecast))
            self.call("submit_more", job=job)
        return self.job(job)

    def forecast(
        self,
        peer: str,
        pairs: Any,
        *,
        mode: str | None = None,
        scores: Scores = (),
        cover: bool = False,
        linked: bool = False,
    ) -> Forecast:
        """What `submit` would cost, and when the job would end. Nothing is queued."""
        with self._upload(pairs, cover=cover, **_options(peer, mode, scores, linked)) as job:
            forecast = msgspec.convert(self.call("forecast", job=job), Forecast)
        self.close()
        return forecast

    @contextmanager
    def _upload(self, pairs: Any, **options: object) -> Iterator[int]:
        """A job that has all its pairs, but that the daemon drops if we hang up."""
        rows = pair_rows(pairs)
        job = msgspec.convert(self.call("submit", more=True, **options), JobSize).job
        try:
            with rows.placing_errors():
                for chunk in _chunks(rows.values):
                    self.call("submit_more", job=job, pairs=chunk, more=True)
            yield job
        except BaseException:
            self.close()
            raise

    def job(self, job: int) -> Job:
        return msgspec.convert(self.call("jobs", job=job), Job)

    def jobs(self) -> list[Job]:
        return msgspec.convert(self.call("jobs"), list[Job])

    def watch(self, job: int) -> Iterator[Job]:
        """The job's state, again and again until it ends. Outlasts a restart of the daemon."""
        state, last_seen = self.job(job), monotonic()
        yield state
        while state.state not in ("done", "cancelled"):
            sleep(_POLL_SECONDS)
            try:
                state, last_seen = self.job(job), monotonic()
            except DaemonDownError:
                if monotonic() > last_seen + _RESTART_SECONDS:
                    raise
            yield state

    def results(self, job: int, *, wait: bool = False) -> Iterator[Result]:
        """The results so far, in the order submitted; with `wait`, all of them."""
        if wait:
            self._wait(job, f"results({job}, wait=True)")
        start: int | None = 0
        while start is not None:
            page = msgspec.convert(self.call("results", job=job, start=start), ResultsPage[Result])
            yield from page.results
            start = page.next

    def cancel(self, job: int) -> Job:
        return msgspec.convert(self.call("cancel", job=job), Job)

    def forget(self, job: int) -> None:
        """Delete a finished or cancelled job, with its results."""
        self.call("forget", job=job)

    def recommend(
        self,
        peer: str,
        x: Id,
        *,
        top: int = 10,
        candidates: Any = None,
        shortlist: int | None = None,
        decoys: int = 0,
        mode: str | None = None,
        scores: Scores = (),
        dry_run: bool = False,
    ) -> Plan:
        """Start a job that scores candidates for x. `ranking(plan.job)` gives the best."""
        rows = id_rows(() if candidates is None else candidates)
        with rows.placing_errors():
            plan = self.call(
                "recommend",
                x=as_id(x, "x"),
                top=top,
                candidates=None if candidates is None else list(rows.values),
                shortlist=shortlist,
                decoys=decoys,
                dry_run=dry_run,
                **_options(peer, mode, scores),
            )
        return msgspec.convert(plan, Plan)

    def ranking(self, job: int) -> list[Result]:
        """Wait for a job that `recommend` started, and return its results, best first."""
        self._wait(job, f"ranking({job})")
        return msgspec.convert(self.call("ranking", job=job), list[Result])

    def call(self, method: str, /, **params: object) -> Any:
        """Any method of the socket, such as `status`, `budget` or `reload`."""
        with pending(method, self._progress_after) as on_wait:
            return self._connection.call(method, params, on_wait)

    def _wait(self, job: int, to_resume: str) -> Job:
        try:
            return follow(self.watch(job), self._progress_after, _warn)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"Job {job} goes on. Come back with client.{to_resume}, or client.cancel({job})."
            ) from None


def _options(
    peer: str, mode: str | None, scores: Scores, linked: bool = False
) -> dict[str, object]:
    options: dict[str, object] = {"peer": peer, "mode": mode, "scores": score_names(scores)}
    # A daemon older than this client refuses a parameter that it does not know.
    return options | {"linked": True} if linked else options


def _chunks(pairs: Iterable[tuple[str, str]]) -> Iterator[list[tuple[str, str]]]:
    chunk, characters = [], 0
    for pair in pairs:
        chunk.append(pair)
        characters += len(str(pair))
        if len(chunk) == _PAIRS_PER_CALL or characters > rpc.MAX_LINE // 16:
            yield chunk
            chunk, characters = [], 0
    if chunk:
        yield chunk
