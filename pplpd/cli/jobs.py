"""`submit`, `jobs`, `results`, `cancel` and `forget`."""

import argparse
import json
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from pplpd.cli.arguments import Commands, add_asking_options, add_command, connect, whole_number
from pplpd.cli.hints import complete_hints
from pplpd.cli.output import print_fields, print_json, print_json_array, print_table, remark
from pplpd.cli.progress import wait_for
from pplpd.client import Client
from pplpd.errors import BadPairError, InputError
from pplpd.protocol.scores import SCORES
from pplpd.results import Job, Result
from pplpd.rpc import MAX_PAIRS_PER_CALL
from pplpd.text import counted, csv_quoted, printable, spreadsheet_safe

_TERMS = ("local1", "local2", "crossover1", "crossover2", "overlap")
_COLUMNS = (
    *("x", "y", "status", "mode", "common_neighbours", "local"),
    *_TERMS,
    *SCORES,
    *("epsilon", "reason", "note"),
)


def register(commands: Commands) -> None:
    job_number = whole_number(1, 2**62)
    parser = add_command(commands, "submit", submit, "queue a file of pairs")
    parser.add_argument("peer", metavar="PEER")
    parser.add_argument("pairs", metavar="PAIRS", help="two columns; - is standard input")
    parser.add_argument("--wait", action="store_true", help="show progress until the job ends")
    parser.add_argument(
        "--cover", action="store_true", help="ask about pairs that we link too, to hide the gaps"
    )
    parser.add_argument("--encoding", metavar="NAME", help="of the file, if it is not UTF-8")
    add_asking_options(parser)

    parser = add_command(commands, "jobs", jobs, "list jobs, or show one")
    parser.add_argument("job", metavar="JOB", nargs="?", type=job_number)

    parser = add_command(commands, "results", results, "print a job's results")
    parser.add_argument("job", metavar="JOB", type=job_number)
    parser.add_argument("--wait", action="store_true", help="first wait until the job ends")
    parser.add_argument("--format", choices=("csv", "jsonl"), help="default: csv")
    parser.add_argument("--ranked", action="store_true", help="the best of a recommendation")

    for handler, summary in ((cancel, "stop a job"), (forget, "delete a job and its results")):
        parser = add_command(commands, handler.__name__, handler, summary)
        parser.add_argument("job", metavar="JOB", type=job_number)


def submit(arguments: argparse.Namespace) -> int:
    """All of it is on disk when this returns; after a bad line, none is."""
    from pplpd.readers.lists import read_pairs

    path = None if arguments.pairs == "-" else Path(arguments.pairs)
    recent_lines: deque[tuple[int, int]] = deque(maxlen=MAX_PAIRS_PER_CALL)

    def pairs() -> Iterator[tuple[str, str]]:
        for index, (line, x, y) in enumerate(read_pairs(path, arguments.encoding)):
            recent_lines.append((index, line))
            yield x, y

    with connect(arguments) as client:
        try:
            job = client.submit(
                arguments.peer,
                pairs(),
                mode=arguments.mode,
                scores=arguments.scores,
                cover=arguments.cover,
            )
        except BadPairError as error:
            line = dict(recent_lines)[error.index]
            raise InputError(f"{path or 'standard input'}, line {line}: {error}") from None
        if arguments.json:
            print_json({"job": job.job, "pairs": job.pairs})
        else:
            size = counted(job.pairs, "pair")
            hint = complete_hints(f"Read it with `pplpd results {job.job}`.")
            print(f"Job {job.job} has {size}. {hint}")
        if not arguments.wait:
            return 0
        sys.stdout.flush()
        job = wait_for(client, job.job, f"pplpd results {job.job} --wait")
    _remark_on_gaps(job)
    return int(job.state == "cancelled")


def jobs(arguments: argparse.Namespace) -> None:
    with connect(arguments) as client:
        if arguments.job:
            _print_job(client.job(arguments.job), arguments)
            return
        listed = client.jobs()
    if arguments.json:
        print_json([job.as_dict() for job in listed])
    elif listed:
        print_table(("job", "peer", "user", "submitted", "done", "state"), map(_job_row, listed))
    else:
        remark("There are no jobs. Queue one with `pplpd submit`.")


def _job_row(job: Job) -> tuple[object, ...]:
    why = f" until {job.until}: {job.reason}" if job.reason else ""
    gaps = f" ({job.refused:,} refused, {job.failed:,} failed)" if job.refused or job.failed else ""
    return (
        job.job,
        job.peer,
        job.user,
        job.submitted,
        f"{job.done:,}/{job.pairs:,}{gaps}",
        job.state + why,
    )


def _print_job(job: Job, arguments: argparse.Namespace) -> None:
    if arguments.json:
        print_json(job.as_dict())
    else:
        print_fields((key, value) for key, value in job.as_dict().items() if value is not None)


def results(arguments: argparse.Namespace) -> int:
    """In the order submitted. --json gives one array; JSON Lines and --json keep ids exactly."""
    number = arguments.job
    with connect(arguments) as client:
        if arguments.wait or arguments.ranked:
            job = wait_for(client, number, f"pplpd results {number} --wait")
        else:
            job = client.job(number)
        if arguments.ranked and not arguments.format:
            return print_ranking(client, job, as_json=arguments.json)
        rows = client.ranking(number) if arguments.ranked else client.results(number)
        if arguments.format == "jsonl":
            sys.stdout.writelines(json.dumps(row.as_dict()) + "\n" for row in rows)
        elif arguments.json and not arguments.format:
            print_json_array(row.as_dict() for row in rows)
        else:
            _print_csv(rows)
    _remark_on_gaps(job)
    return 0


def _print_csv(rows: Iterable[Result]) -> None:
    on_terminal = sys.stdout.isatty()

    def cell(value: object) -> str:
        if not isinstance(value, str):
            return "" if value is None else str(value)
        return csv_quoted(spreadsheet_safe(printable(value) if on_terminal else value))

    print(",".join(_COLUMNS))
    for row in rows:
        fields = row.as_dict() | (row.terms or {}) | (row.scores or {})
        print(",".join([cell(fields.get(column)) for column in _COLUMNS]))


def print_ranking(client: Client, job: Job, *, as_json: bool) -> int:
    """Returns the exit status."""
    best = client.ranking(job.job)
    if as_json:
        print_json([result.as_dict() for result in best])
    elif best:
        scores = next((list(result.scores) for result in best if result.scores), [])
        rows = (_ranking_row(rank, result, scores, job.peer) for rank, result in enumerate(best, 1))
        print_table(("rank", "candidate", "common", "ours alone", *scores, ""), rows)
    _remark_on_gaps(job)
    if not best and (job.refused or job.failed):
        remark(f"pplpd: {next(row.reason for row in client.results(job.job) if row.reason)}")
        return 3 if job.refused else 1
    return int(job.state == "cancelled")


def _ranking_row(rank: int, result: Result, scores: list[str], peer: str) -> list[object]:
    if result.status == "linked_at_peer":
        return [rank, result.y, *"-" * (2 + len(scores)), f"linked at {peer}"]
    values = (round(value, 4) for value in (result.scores or {}).values())
    noise = f"noisy, ε = {result.epsilon:g}" if result.epsilon else ""
    return [rank, result.y, result.common_neighbours, result.local, *values, noise]


def _remark_on_gaps(job: Job) -> None:
    if job.done < job.pairs:
        remark(f"Job {job.job} is {job.state}, with {job.done:,} of {job.pairs:,} pairs done.")
    if job.refused or job.failed:
        remark(
            f"Job {job.job} has {counted(job.refused, 'pair')} refused and {job.failed:,} failed; "
            "its results give each reason."
        )


def cancel(arguments: argparse.Namespace) -> None:
    """The results so far stay."""
    with connect(arguments) as client:
        _print_job(client.cancel(arguments.job), arguments)


def forget(arguments: argparse.Namespace) -> None:
    """It must be done or cancelled."""
    with connect(arguments) as client:
        client.forget(arguments.job)
    if arguments.json:
        print_json({"job": arguments.job})
    else:
        print(f"Job {arguments.job} is forgotten.")
