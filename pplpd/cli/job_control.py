"""The commands about queued jobs: `jobs`, `retry`, `cancel`, `forget` and `results`."""

import argparse
import shlex
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain

from msgspec.structs import replace

from pplpd.api.client import Client
from pplpd.api.connection import ranked_results
from pplpd.api.dataframes import arrow_batches, columns_of, flattened
from pplpd.api.progress import first_reason, follow, missing_sentence, summary
from pplpd.api.replies import Forgotten
from pplpd.api.waiting import until_settled
from pplpd.cli.arguments import (
    Commands,
    add_command,
    add_timeout_option,
    chosen,
    connect,
    job_number,
)
from pplpd.cli.output import (
    Aside,
    Report,
    aligned,
    as_warnings,
    csv_lines,
    failure,
    remark,
    rounded_score,
    table,
    with_config_option,
)
from pplpd.cli.output_file import add_output_options
from pplpd.core.policy import hides_pair
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.results import SINCE_LINKED, Job, Result
from pplpd.model.text import counted, listed

# These are the CSV columns of a job with one peer. Scripts may count them, so new ones go last.
_COLUMNS = (
    *("x", "y", "status", "mode", "common_neighbours", "local"),
    *("local1", "local2", "crossover1", "crossover2", "overlap"),
    *("jaccard", "cosine", "preferential_attachment", "epsilon", "reason", "note"),
)
_NOT_ASKED_AGAIN = Aside(
    "note: in mode blind, a pair that has had a reply is not asked again. Otherwise the peer could "
    "count the pairs that it made us refuse"
)


def register(commands: Commands) -> None:
    add_command(commands, "jobs", jobs).add_argument(
        "job", metavar="JOB", nargs="?", type=job_number
    )

    parser = add_command(commands, "retry", retry)
    parser.add_argument("job", metavar="JOB", type=job_number)
    add_waiting_options(parser)
    add_timeout_option(parser)

    for parser in add_command(commands, "cancel", cancel), add_command(commands, "forget", forget):
        parser.add_argument("jobs", metavar="JOB", nargs="+", type=job_number)

    parser = add_command(commands, "results", results)
    parser.add_argument("job", metavar="JOB", type=job_number)
    when = parser.add_mutually_exclusive_group().add_argument
    when("--wait", action="store_true", help="first wait until the job ends")
    when("--so-far", action="store_true", help="do not wait, even with --ranked")
    what = parser.add_mutually_exclusive_group().add_argument
    what("--ranked", action="store_true", help="wait for a recommendation, and print its ranking")
    what("--missing", action="store_true", help="list the nodes that lack some of their answers")
    add_output_options(parser)
    add_check_option(parser)
    add_timeout_option(parser)


def add_waiting_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--wait", action="store_true", help="show progress until the job ends")
    add_check_option(parser)


def add_check_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="exit 3 if a pair was refused, or else 1 if one failed or has no result",
    )


def jobs(arguments: argparse.Namespace) -> Report:
    """List the jobs, or show one."""
    client = connect(arguments)
    if arguments.job:
        return _jobs_report([client.job(arguments.job)])
    if not (found := client.jobs()):
        return Report(found, [Aside("There are no jobs. Queue one with `pplpd submit`.")])
    rows = (_job_row(part) for job in found for part in job.parts)
    text = table(
        ("job", "peer", "user", "name", "submitted", "began", "ended", "done", "state"), rows
    )
    return Report(found, text, remarks=_warnings_of(found))


def _job_row(job: Job) -> tuple[object, ...]:
    why = (f" until {job.until}" if job.until else "") + (f": {job.reason}" if job.reason else "")
    gaps = f" ({job.refused:,} refused, {job.failed:,} failed)" if job.refused or job.failed else ""
    done = f"{job.done:,}/{job.pairs:,}{gaps}"
    state = job.state + " (our graph changed meanwhile)" * bool(job.graph_changed) + why
    times = job.submitted, job.began or "-", job.ended or "-"
    return job.job, job.peer, job.user, job.name or "-", *times, done, state


def _warnings_of(jobs: list[Job]) -> list[str]:
    return as_warnings(job.warning for job in jobs if job.warning)


def _jobs_report(jobs: list[Job]) -> Report:
    """Show every field of these jobs. In JSON, a single job is an object and not a list."""
    text = []
    for part in (part for job in jobs for part in job.parts):
        fields = part.as_dict()
        fields |= fields.pop("outcomes") | {"scores": ",".join(part.scores) or None}
        text += ["", *aligned((key, value) for key, value in fields.items() if value is not None)]
    return Report(jobs if len(jobs) > 1 else jobs[0], text[1:])


def retry(arguments: argparse.Namespace) -> Report:
    """Ask again about the pairs that were refused or failed.

    This also resumes a cancelled job, and wakes one that waits. --check implies --wait.
    """
    client = connect(arguments, waits=arguments.wait or arguments.check)
    job = client.retry(arguments.job)
    left = max(part.pairs - part.done for part in job.parts)
    text = [f"Job {job.job} has {counted(left, 'pair')} left to ask. {how_to_read(job)}"]
    if (job.refused or job.failed) and any(hides_pair(part.mode) for part in job.parts):
        text.append(_NOT_ASKED_AGAIN)
    return wait_if_asked(Report(job, text, remarks=_warnings_of([job])), client, job, arguments)


def cancel(arguments: argparse.Namespace) -> Report:
    """Stop jobs, and keep the results that they have."""
    client = connect(arguments)
    return _jobs_report([client.cancel(job.job) for job in _find_all(client, arguments.jobs)])


def forget(arguments: argparse.Namespace) -> Report:
    """Delete jobs and their results.

    Each job must be done or cancelled.
    """
    client = connect(arguments)
    found = _find_all(client, arguments.jobs)
    for job in found:
        if job.state not in ("done", "cancelled"):
            raise InputError(f"job {job.job} is unfinished; cancel it first")
    for job in found:
        client.forget(job.job)
    forgotten = [Forgotten(job.job) for job in found]
    text = [f"Job {job.job} is forgotten." for job in found]
    return Report(forgotten if len(forgotten) > 1 else forgotten[0], text)


def _find_all(client: Client, numbers: list[int]) -> list[Job]:
    """Look up all the jobs before any is changed, so that a wrong number changes none."""
    return [client.job(number) for number in dict.fromkeys(numbers)]


def how_to_read(job: Job, *, ranked: bool = False) -> str:
    return with_config_option(f"Read it with `pplpd results {job.job}{' --ranked' * ranked}`.")


def wait_if_asked(
    queued: Report, client: Client, job: Job, arguments: argparse.Namespace
) -> Report:
    """Extend the report `queued` with the job's outcome, if `--wait` or `--check` was given."""

    def outcome() -> Report:
        try:
            ended = wait_for(client, job.job, f"pplpd results {job.job} --wait")
        except PplpdError as error:
            return failure(str(error), error.exit_status, job=job.job, pairs=job.pairs)
        status = checked_status(ended) if arguments.check else int(ended.state == "cancelled")
        return Report(ended, remarks=[summary(ended)], status=status)

    if arguments.check:
        # A command prints one JSON value, and under `--check` that is the outcome.
        return replace(queued, data=None, then=outcome)
    return replace(queued, then=outcome) if arguments.wait else queued


def wait_for(client: Client, number: int, to_resume: str, *, patient: bool = True) -> Job:
    """Show a job's progress until it settles. Name the command `to_resume` if we stop early."""
    advice = f"Come back with `{to_resume}`, or `pplpd cancel {number}`."
    try:
        states = until_settled(client.watch(number), client.call, advice, patient=patient)
        return follow(states, 0, remark)
    except KeyboardInterrupt:
        remark(f"Job {number} goes on. {advice}")
        raise


def checked_status(job: Job) -> int:
    """Return the exit status under `--check`."""
    if job.refused or (job.peers and job.is_refused):
        return 3
    return int(job.failed > 0 or job.done < job.pairs)


def results(arguments: argparse.Namespace) -> Report:
    """Print a job's results.

    They come as CSV, in the order submitted. CSV escapes ids that look like formulas, and JSON
    keeps every id exactly.
    """
    number = arguments.job
    waits = arguments.wait or (arguments.ranked and not arguments.so_far)
    client = connect(arguments, waits=waits)
    to_resume = f"pplpd results {number} --wait{' --ranked' * arguments.ranked}"
    job = (
        wait_for(client, number, to_resume + table_options(arguments))
        if waits
        else client.job(number)
    )
    if arguments.ranked:
        report = ranking_report(client, job)
    elif arguments.missing:
        report = _missing_report(client, job)
    else:
        rows = client.results(number)
        csv, parquet = _result_tables(rows, job, ranked=False)
        report = Report((row.as_dict() for row in rows), csv, csv, parquet, [summary(job)])
    if arguments.check:
        return replace(report, status=checked_status(job))
    is_for_script = arguments.so_far or (arguments.format and not arguments.output)
    return replace(report, status=0) if is_for_script else report


def _missing_report(client: Client, job: Job) -> Report:
    if not job.nodes:
        raise InputError(f"job {job.job} is no recommendation for many nodes")
    missing: list[str] = []
    for _ in ranked_results(client.call, job, missing):
        pass
    rows = ({"node": node} for node in missing)
    parquet = partial(arrow_batches, rows, {"node": "string"})
    return Report(missing, csv_lines(["node"], rows), parquet=parquet)


def table_options(arguments: argparse.Namespace) -> str:
    """Repeat the options that say how a table is written, for a command that we suggest."""
    given = chosen(arguments, "format", "output")
    flags = [f" --{key} {shlex.quote(str(value))}" for key, value in given.items() if value]
    return "".join(flags) + " --check" * bool(arguments.check)


def _result_tables(
    results: Iterable[Result], job: Job, *, ranked: bool
) -> tuple[Iterator[str], Callable[[], object]]:
    """Return the results as CSV and for Parquet. The second has the Python client's columns."""
    columns, rows = columns_of(job, ranked=ranked), map(flattened, results)
    names = list(columns)
    if not (job.peers or "rank" in columns):
        names = list(dict.fromkeys([*_COLUMNS, *job.scores, *columns]))
    return csv_lines(names, rows), partial(arrow_batches, rows, columns)


def ranking_report(client: Client, job: Job) -> Report:
    """Report a recommendation's best candidates. It fails if refusals or failures leave none."""
    missing: list[str] = []  # This fills as the rows are read.
    rest = ranked_results(client.call, job, missing)
    first = next(rest, None)
    best: Iterable[Result] = chain([first], rest) if first else ()
    has_failed = not first and (job.refused or job.failed)

    def remarks() -> Iterator[str]:
        yield summary(job)
        if missing:
            yield missing_sentence(missing, job)
        if has_failed:
            yield f"pplpd: {first_reason(client.results(job.job))}"

    data: Iterable[object] = (row.as_dict() for row in best)
    if not job.nodes:  # The ranking of one node is short, and its JSON stands on one line.
        best = list(best)
        data = [row.as_dict() for row in best]
    text = _ranking_table(best, job) if first else ()
    status = (3 if job.refused else 1) if has_failed else int(job.state == "cancelled")
    return Report(data, text, *_result_tables(best, job, ranked=True), remarks(), status=status)


def _ranking_table(ranked: Iterable[Result], job: Job) -> Iterator[str]:
    best = list(ranked)
    # An older daemon does not say which scores a job has.
    scores = job.scores or next((list(result.scores) for result in best if result.scores), [])
    if job.suggests:
        counts = {"score": "score"}
    elif job.peers:
        counts = {"estimate": "estimate", "at least": "at_least"}
        counts |= {peer: f"{peer}.common_neighbours" for peer in job.peers}
        scores = [f"{peer}.{score}" for score in scores for peer in job.peers]
    else:
        counts = {"common": "common_neighbours"}
    figures = [*counts.items(), ("ours alone", "local"), *zip(scores, scores, strict=True)]
    node = ["node"] if job.nodes else []
    rows = []
    for number, result in enumerate(best, 1):
        fields = flattened(result)
        values = (rounded_score(k, fields[k], 4) if k in fields else "-" for _, k in figures)
        start = [result.x, result.rank] if node else [number]
        rows.append([*start, result.y, *values, _comment(result, job)])
    yield from table([*node, "rank", "candidate", *(title for title, _ in figures), ""], rows)


def _comment(result: Result, job: Job) -> str:
    each_peer = result.peers or {job.peer: result}
    linked = [peer for peer, each in each_peer.items() if each.status == "linked_at_peer"]
    noise = max(each.epsilon or 0 for each in each_peer.values())
    comments = (
        linked and f"linked at {listed(linked)}",
        noise and f"noisy, ε = {noise:g}",
        result.suggested and "suggested",
        result.partial and "partial",
        SINCE_LINKED in (result.note or "") and SINCE_LINKED,
    )
    return ", ".join(comment for comment in comments if isinstance(comment, str))
