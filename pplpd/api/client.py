"""The Python client, which is the public interface of pplpd. docs/python.md describes it."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import Any, Self

import msgspec

from pplpd.api.connection import SocketConnection, call_with_lists, chunks, pages, ranked_results
from pplpd.api.dataframes import (
    Id,
    Peers,
    Scores,
    as_id,
    columns_of,
    id_lists,
    in_library_of,
    is_empty,
    links_without_count,
    pair_rows,
    peer_names,
    replaced_columns,
    result_columns,
    result_table,
    score_names,
    with_results,
)
from pplpd.api.progress import QUIET_SECONDS, follow, is_watched, missing_sentence, summary, warn
from pplpd.api.replies import JobSize
from pplpd.api.rpc import NoSuchMethodError
from pplpd.api.waiting import Waiting, states_of, until_settled
from pplpd.model.errors import DaemonDownError, may_have_been_queued
from pplpd.model.results import Forecast, Job, Plan, Result
from pplpd.model.settings import config_path, socket_path
from pplpd.model.text import counted

_PAIRS_PER_CALL = 2000


class Client:
    """A blocking connection to a daemon, for one thread at a time.

    Give the socket's path, or a configuration; with neither, the configuration is found as on
    the command line. Wrong input raises InputError, and any other failure PplpdError.

    Ids are text or integers. Pairs are an iterable of them, an array, or a table of pandas,
    polars or Arrow. A long call shows progress in a terminal or a notebook, or as `progress` says.

    `peer` is a name, or a list of them. After `timeout` seconds, a call raises an error that is
    both a PplpdError and a TimeoutError. The job that the error names, if any, goes on.

    If you already have a job of the `name` that you give, the call uses it and queues nothing.

    `waiting` is for pplpd's own commands, and is no part of the stable interface.
    """

    def __init__(
        self,
        socket: str | os.PathLike[str] | None = None,
        *,
        config: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        waiting: Waiting | None = None,
    ) -> None:
        self._connection = SocketConnection(
            Path(socket) if socket else socket_path(config_path(config))
        )
        shown = is_watched() if progress is None else progress
        progress_after = QUIET_SECONDS if shown else math.inf
        self._waiting = (waiting or Waiting())._replace(progress_after=progress_after)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def query(
        self,
        peer: Peers,
        x: Id,
        y: Id,
        *,
        mode: str | None = None,
        scores: Scores = (),
        linked: bool = False,
        timeout: float | None = None,
    ) -> Result:
        """Ask about one pair. A refusal or an unreachable peer is a result too: see `status`."""
        params = {"x": as_id(x, "x"), "y": as_id(y, "y"), **_options(peer, mode, scores, linked)}
        return msgspec.convert(self.call("query", timeout=timeout, **params), Result)

    def score(
        self,
        peer: Peers,
        pairs: Any,
        *,
        mode: str | None = None,
        scores: Scores = (),
        linked: bool = False,
        name: str | None = None,
        timeout: float | None = None,
    ) -> Any:
        """Submit, wait, and return a table with a row for each pair, in the order given.

        A table of pandas, polars or Arrow comes back as a copy with further columns. Any other
        pairs give an Arrow table. `linked` also scores the pairs that we link ourselves.
        """
        peers, scores = peer_names(peer), score_names(scores)
        columns = result_columns(scores, peers)
        if is_empty(pairs):
            return with_results(pairs, result_table([], columns))
        client = self._within(timeout, through_outages=True)
        job = client.submit(
            peers, pairs, mode=mode, scores=scores, linked=linked, name=name, on_forecast=_warn_of
        )
        job = client._wait(job.job, f"table({job.job})", patient=False)
        _warn_of_missing_answers(job)
        table = result_table(client.results(job.job), columns)
        for each in peers if linked else ():
            if halted := links_without_count(table, f"{each}." if job.peers else ""):
                warn(
                    f"{each} gave no count for {counted(halted, 'pair')} that it links itself; "
                    'it would with direct_links = "hide" in its policy'
                )
        if replaced := replaced_columns(pairs, table):
            warn(f"in the table returned, the results replace your {', '.join(replaced)}")
        return with_results(pairs, table)

    def predict(
        self,
        peer: Peers,
        nodes: Any = None,
        *,
        top: int = 10,
        pairs: int | None = None,
        candidates: Any = None,
        shortlist: int | None = None,
        decoys: int = 0,
        mode: str | None = None,
        scores: Scores = (),
        name: str | None = None,
        timeout: float | None = None,
    ) -> Any:
        """Wait for the `top` best new links of each node, or of all our nodes, as a table.

        It spends at most `pairs` pairs. Nodes in pandas or polars give a table of that library,
        and any others an Arrow table. With `mode="suggest"`, each node costs one pair.
        """
        client = self._within(timeout, through_outages=True)
        plan = client.recommend_many(
            peer,
            nodes,
            top=top,
            pairs=pairs,
            candidates=candidates,
            shortlist=shortlist,
            decoys=decoys,
            mode=mode,
            scores=scores,
            name=name,
        )
        assert plan.job
        if plan.note:
            warn(plan.note)
        if plan.forecast:
            _warn_of(plan.forecast)
        client._wait(plan.job, f"table({plan.job}, ranked=True, wait=False)", patient=False)
        return in_library_of(nodes, client.table(plan.job, ranked=True, wait=False))

    def table(
        self, job: int, *, ranked: bool = False, wait: bool = True, timeout: float | None = None
    ) -> Any:
        """Wait for a job, and return its results as an Arrow table, in the order submitted.

        `ranked` gives a recommendation's ranking instead. `wait=False` gives the results so far.
        """
        client = self._within(timeout, through_outages=wait)
        to_resume = f"table({job}{', ranked=True' * ranked})"
        state = client._wait(job, to_resume) if wait else client.job(job)
        if state.hides_pairs is None and not state.scores:  # An old daemon may not list them.
            scores = next((list(r.scores) for r in client.results(job) if r.scores), [])
            state = msgspec.structs.replace(state, scores=scores)
        results = client._ranked(state) if ranked else client.results(job)
        return result_table(results, columns_of(state, ranked=ranked))

    def submit(
        self,
        peer: Peers,
        pairs: Any,
        *,
        mode: str | None = None,
        scores: Scores = (),
        cover: bool = False,
        linked: bool = False,
        on_forecast: Callable[[Forecast], object] | None = None,
        name: str | None = None,
        timeout: float | None = None,
    ) -> Job:
        """Queue all the pairs or none. The job is on disk when this returns.

        `on_forecast` is called before anything is queued, and may raise to prevent that.
        """
        client, options = self._within(timeout), _options(peer, mode, scores, linked, name)
        with client._upload(pairs, cover=cover, **options) as upload:
            if on_forecast and not upload.existed:
                with suppress(NoSuchMethodError):
                    on_forecast(msgspec.convert(client.call("forecast", job=upload.job), Forecast))
            try:
                queued = msgspec.convert(client.call("submit_more", job=upload.job), JobSize)
            except DaemonDownError as error:
                raise DaemonDownError(may_have_been_queued(upload.job, error)) from None
        _warn_if_existed(queued)
        # An error now would make the caller queue the job again.
        return client._within(None, through_outages=True).job(queued.job)

    def forecast(
        self,
        peer: Peers,
        pairs: Any,
        *,
        mode: str | None = None,
        scores: Scores = (),
        cover: bool = False,
        linked: bool = False,
        timeout: float | None = None,
    ) -> Forecast:
        """Estimate what `submit` would cost, and when the job would end. Nothing is queued."""
        options = _options(peer, mode, scores, linked)
        client = self._within(timeout)
        with client._upload(pairs, cover=cover, **options) as upload:
            forecast = msgspec.convert(client.call("forecast", job=upload.job), Forecast)
        self.close()  # Hanging up discards the upload.
        return forecast

    @contextmanager
    def _upload(self, pairs: Any, **options: Any) -> Iterator[JobSize]:
        """Send all the pairs of a job, without queuing it. The daemon drops it if we hang up."""
        rows = pair_rows(pairs)
        upload = msgspec.convert(self.call("submit", more=True, **options), JobSize)
        try:
            with rows.placing_errors():
                for chunk in chunks(rows.values, _PAIRS_PER_CALL):
                    self.call("submit_more", job=upload.job, pairs=chunk, more=True)
            yield upload
        except BaseException:
            self.close()
            raise

    def job(self, job: int) -> Job:
        return msgspec.convert(self.call("jobs", job=job), Job)

    def jobs(self) -> list[Job]:
        return msgspec.convert(self.call("jobs"), list[Job])

    def watch(self, job: int, *, timeout: float | None = None) -> Iterator[Job]:
        """Yield the job's state until it ends, even if the daemon restarts meanwhile."""
        client = self._within(timeout, through_outages=True)
        return states_of(client.call, job, client._waiting)

    def results(
        self, job: int, *, wait: bool = False, timeout: float | None = None
    ) -> Iterator[Result]:
        """Yield the results so far, in the order submitted. With `wait`, wait for the job first."""
        client = self._within(timeout if wait else None, through_outages=wait)
        if wait:
            client._wait(job, f"results({job}, wait=True)")
        for page in pages(client.call, "results", job=job):
            yield from msgspec.convert(page["results"], list[Result])

    def retry(self, job: int, *, timeout: float | None = None) -> Job:
        """Ask again about what was refused, failed or cancelled, and wake the job if it waits."""
        return msgspec.convert(self.call("retry", job=job, timeout=timeout), Job)

    def cancel(self, job: int) -> Job:
        return msgspec.convert(self.call("cancel", job=job), Job)

    def forget(self, job: int) -> None:
        """Delete a finished or cancelled job, with its results."""
        self.call("forget", job=job)

    def recommend(
        self,
        peer: Peers,
        x: Id,
        *,
        top: int = 10,
        pairs: int | None = None,
        candidates: Any = None,
        shortlist: int | None = None,
        decoys: int = 0,
        mode: str | None = None,
        scores: Scores = (),
        dry_run: bool = False,
        name: str | None = None,
        timeout: float | None = None,
    ) -> Plan:
        """Start a job that scores candidates for x. `ranking(plan.job)` gives the best."""
        params = _options(peer, mode, scores, name=name) | _ranking(
            top, pairs, shortlist, decoys, dry_run
        )
        call = self._within(timeout).call
        with id_lists(candidates=candidates) as ids:
            return _plan(call_with_lists(call, "recommend", ids, {"x": as_id(x, "x"), **params}))

    def recommend_many(
        self,
        peer: Peers,
        nodes: Any = None,
        *,
        top: int = 10,
        pairs: int | None = None,
        candidates: Any = None,
        shortlist: int | None = None,
        decoys: int = 0,
        mode: str | None = None,
        scores: Scores = (),
        dry_run: bool = False,
        name: str | None = None,
        timeout: float | None = None,
    ) -> Plan:
        """Start the job of `predict`, or only plan it. `table(plan.job, ranked=True)` reads it."""
        params = _options(peer, mode, scores, name=name) | _ranking(
            top, pairs, shortlist, decoys, dry_run
        )
        call = self._within(timeout).call
        with id_lists(nodes=nodes, candidates=candidates) as ids:
            return _plan(call_with_lists(call, "predict", ids, params))

    def ranking(self, job: int, *, wait: bool = True, timeout: float | None = None) -> list[Result]:
        """Wait for a recommendation, and return its results: node after node, best first."""
        client = self._within(timeout, through_outages=wait)
        state = client._wait(job, f"ranking({job})") if wait else client.job(job)
        return list(client._ranked(state))

    def call(self, method: str, /, *, timeout: float | None = None, **params: object) -> Any:
        """Call any method of the socket, such as `status`, `budget` or `reload`."""
        return self._connection.call(method, params, self._waiting.within(timeout))

    def _within(self, timeout: float | None, *, through_outages: bool = False) -> Self:
        """Make a client on the same connection, all of whose calls share one deadline."""
        client = copy(self)
        client._waiting = self._waiting.within(timeout, through_outages=through_outages)
        return client

    def _wait(self, job: int, to_resume: str, *, patient: bool = True) -> Job:
        advice = f"Come back with client.{to_resume}, or client.cancel({job})."
        try:
            states = until_settled(self.watch(job), self.call, advice, patient=patient)
            return follow(states, self._waiting.progress_after, warn)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"Job {job} goes on. {advice}") from None

    def _ranked(self, job: Job) -> Iterator[Result]:
        missing: list[str] = []
        yield from ranked_results(self.call, job, missing)
        if missing:
            _warn_of_missing_answers(job)
            warn(missing_sentence(missing, job))


def _options(
    peer: Peers, mode: str | None, scores: Scores, linked: bool = False, name: str | None = None
) -> dict[str, object]:
    # A daemon older than this client refuses a list of peers, and parameters that it lacks.
    peers = peer_names(peer)
    options = {"peer": peers[0] if len(peers) == 1 else peers, "mode": mode}
    newer = ({"linked": True} if linked else {}) | ({} if name is None else {"name": name})
    return {**options, "scores": score_names(scores), **newer}


def _ranking(
    top: int, pairs: int | None, shortlist: int | None, decoys: int, dry_run: bool
) -> dict[str, object]:
    options = {"top": top, "shortlist": shortlist, "decoys": decoys, "dry_run": dry_run}
    return {**options, **({} if pairs is None else {"pairs": pairs})}


def _plan(reply: object) -> Plan:
    _warn_if_existed(plan := msgspec.convert(reply, Plan))
    return plan


def _warn_if_existed(reply: JobSize | Plan) -> None:
    if reply.existed:
        warn(f"Job {reply.job} already has that name, so nothing new was queued.")


def _warn_of(forecast: Forecast) -> None:
    for warning in forecast.warnings:
        warn(warning)


def _warn_of_missing_answers(job: Job) -> None:
    if job.refused or job.failed or job.done < job.pairs:
        warn(summary(job))
