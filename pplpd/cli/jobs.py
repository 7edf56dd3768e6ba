"""`submit`, `jobs`, `cancel` and `forget`."""

import argparse
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from pplpd.cli.arguments import (
    Commands,
    add_asking_options,
    add_command,
    add_linked_option,
    connect,
)
from pplpd.cli.forecast import print_forecast, remark_on
from pplpd.cli.graph import parse_columns
from pplpd.cli.hints import complete_hints
from pplpd.cli.output import print_fields, print_json, print_table, remark
from pplpd.cli.progress import wait_for
from pplpd.cli.results import add_check_option, checked_status, job_number
from pplpd.client.inputs import Rows
from pplpd.client.progress import summary
from pplpd.results import Job
from pplpd.rpc import MAX_PAIRS_PER_CALL
from pplpd.text import counted


def register(commands: Commands) -> None:
    parser = add_command(commands, "submit", submit, "queue a file of pairs")
    add = parser.add_argument
    add("peer", metavar="PEER")
    add("pairs", metavar="PAIRS", help="a file of pairs; - is standard input")
    add("--columns", metavar="A,B", type=parse_columns, help="x and y, by name or position")
    add("--encoding", metavar="NAME", help="of the file, if it is not UTF-8")
    add("--wait", action="store_true", help="show progress until the job ends")
    add_check_option(parser)
    add("--cover", action="store_true", help="ask about pairs that we link too, to hide the gaps")
    add_linked_option(parser)
    add("--dry-run", action="store_true", help="show the cost and when it would end, and stop")
    add_asking_options(parser)

    parser = add_command(commands, "jobs", jobs, "list jobs, or show one")
    parser.add_argument("job", metavar="JOB", nargs="?", type=job_number)

    for handler, effect in ((cancel, "stop a job"), (forget, "delete a job and its results")):
        parser = add_command(commands, handler.__name__, handler, effect)
        parser.add_argument("job", metavar="JOB", type=job_number)


def submit(arguments: argparse.Namespace) -> int:
    """All of it is on disk when this returns; after a bad line, none is. --check implies --wait."""
    manner = {key: getattr(arguments, key) for key in ("mode", "scores", "cover", "linked")}
    with connect(arguments) as client:
        if arguments.dry_run:
            forecast = client.forecast(arguments.peer, _read(arguments), **manner)
            print_forecast(forecast, arguments.peer, as_json=arguments.json)
            return 0
        job = client.submit(arguments.peer, _read(arguments), on_forecast=remark_on, **manner)
        if arguments.json:
            print_json({"job": job.job, "pairs": job.pairs})
        else:
            size = counted(job.pairs, "pair")
            hint = complete_hints(f"Read it with `pplpd results {job.job}`.")
            print(f"Job {job.job} has {size}. {hint}")
        if not (arguments.wait or arguments.check):
            return 0
        sys.stdout.flush()
        job = wait_for(client, job.job, f"pplpd results {job.job} --wait")
    remark(summary(job))
    return checked_status(job) if arguments.check else int(job.state == "cancelled")


def _read(arguments: argparse.Namespace) -> Rows[tuple[str, str]]:
    from pplpd.readers.lists import read_pairs

    path = None if arguments.pairs == "-" else Path(arguments.pairs)
    recent_lines: deque[tuple[int, int]] = deque(maxlen=MAX_PAIRS_PER_CALL)

    def pairs() -> Iterator[tuple[str, str]]:
        rows = read_pairs(path, arguments.encoding, columns=arguments.columns, on_note=remark)
        for index, (line, x, y) in enumerate(rows):
            recent_lines.append((index, line))
            yield x, y

    def place(index: int) -> str:
        return f"{path or 'standard input'}, line {dict(recent_lines)[index]}"

    return Rows(pairs(), place)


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
    why = (f" until {job.until}" if job.until else "") + (f": {job.reason}" if job.reason else "")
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
        fields = job.as_dict()
        fields |= fields.pop("outcomes") | {"scores": ",".join(job.scores) or None}
        print_fields((key, value) for key, value in fields.items() if value is not None)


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
