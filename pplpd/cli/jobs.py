"""`submit`, `jobs`, `retry`, `cancel` and `forget`."""

import argparse
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from pplpd.api.client import Client
from pplpd.api.dataframes import PlacedValues
from pplpd.api.progress import summary
from pplpd.api.replies import Forgotten, JobSize
from pplpd.api.rpc import MAX_PAIRS_PER_CALL
from pplpd.cli.arguments import (
    Commands,
    add_asking_options,
    add_check_option,
    add_command,
    add_linked_option,
    add_peer_argument,
    add_timeout_option,
    connect,
    job_number,
)
from pplpd.cli.forecasts import print_forecast, remark_on_forecast
from pplpd.cli.output import (
    complete_hints,
    print_fields,
    print_json,
    print_json_error,
    print_table,
    remark,
    wait_for,
)
from pplpd.cli.reading_options import add_list_options, list_options
from pplpd.cli.results import checked_status
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.results import Job
from pplpd.model.text import counted


def register(commands: Commands) -> None:
    parser = add_command(commands, "submit", submit, "queue a file of pairs")
    add = parser.add_argument
    add_peer_argument(parser)
    add("pairs", metavar="PAIRS", help="a file of pairs; - is standard input")
    _add_waiting_options(parser)
    add("--cover", action="store_true", help="ask about pairs that we link too, to hide the gaps")
    add_linked_option(parser)
    add("--dry-run", action="store_true", help="show the cost and when it would end, and stop")
    add_asking_options(parser)
    add_list_options(parser, "pairs")

    parser = add_command(commands, "jobs", jobs, "list jobs, or show one")
    parser.add_argument("job", metavar="JOB", nargs="?", type=job_number)

    parser = add_command(commands, "retry", retry, "ask again about what was refused or failed")
    parser.add_argument("job", metavar="JOB", type=job_number)
    _add_waiting_options(parser)
    add_timeout_option(parser)

    for handler, effect in ((cancel, "stop jobs"), (forget, "delete jobs and their results")):
        parser = add_command(commands, handler.__name__, handler, effect)
        parser.add_argument("jobs", metavar="JOB", nargs="+", type=job_number)


def _add_waiting_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--wait", action="store_true", help="show progress until the job ends")
    add_check_option(parser)


def submit(arguments: argparse.Namespace) -> int:
    """All of it is on disk when this returns; after a bad line, none is. --check implies --wait."""
    options = {key: getattr(arguments, key) for key in ("mode", "scores", "cover", "linked")}
    with connect(arguments) as client:
        if arguments.dry_run:
            forecast = client.forecast(arguments.peer, _read(arguments), **options)
            print_forecast(forecast, arguments.peer, as_json=arguments.json)
            return 0
        job = client.submit(
            arguments.peer, _read(arguments), on_forecast=remark_on_forecast, **options
        )
        if not arguments.json:
            _say_queued(f"Job {job.job} has {counted(job.pairs, 'pair')}.", job)
        elif not arguments.check:
            print_json(JobSize(job.job, job.pairs))
        return _wait_if_asked(client, job, arguments)


def retry(arguments: argparse.Namespace) -> int:
    """It also resumes a cancelled job, and wakes one that waits. --check implies --wait."""
    with connect(arguments) as client:
        job = client.retry(arguments.job)
        if not arguments.json:
            left = max(part.pairs - part.done for part in job.parts)
            _say_queued(f"Job {job.job} has {counted(left, 'pair')} left to ask.", job)
            if "blind" in job.mode and (job.refused or job.failed):
                remark(
                    "note: in mode blind, a pair that has had a reply is not asked again, or the "
                    "peer could count the pairs that it made us refuse"
                )
        elif not arguments.check:
            print_json(job)
        _show_warnings([job])
        return _wait_if_asked(client, job, arguments)


def _show_warnings(listed: list[Job]) -> None:
    for job in listed:
        if job.warning:
            remark(f"warning: {job.warning}")


def _say_queued(sentence: str, job: Job) -> None:
    print(sentence, complete_hints(f"Read it with `pplpd results {job.job}`."))


def _wait_if_asked(client: Client, job: Job, arguments: argparse.Namespace) -> int:
    """Under --check, the one object of --json comes last, with the outcomes."""
    if not (arguments.wait or arguments.check):
        return 0
    sys.stdout.flush()
    try:
        job = wait_for(client, job.job, f"pplpd results {job.job} --wait")
    except PplpdError as error:
        if arguments.json:
            print_json_error(str(error), error.exit_status, job=job.job, pairs=job.pairs)
        raise
    if arguments.json and arguments.check:
        print_json(job)
    remark(summary(job))
    return checked_status(job) if arguments.check else int(job.state == "cancelled")


def _read(arguments: argparse.Namespace) -> PlacedValues[tuple[str, str]]:
    from pplpd.readers.lists import read_pairs

    path = None if arguments.pairs == "-" else Path(arguments.pairs)
    recent_lines: deque[tuple[int, int]] = deque(maxlen=MAX_PAIRS_PER_CALL)

    def pairs() -> Iterator[tuple[str, str]]:
        rows = read_pairs(path, list_options(arguments), remark)
        for index, (line, x, y) in enumerate(rows):
            recent_lines.append((index, line))
            yield x, y

    def place(index: int) -> str:
        return f"{path or 'standard input'}, line {dict(recent_lines)[index]}"

    return PlacedValues(pairs(), place)


def jobs(arguments: argparse.Namespace) -> None:
    with connect(arguments) as client:
        if arguments.job:
            _print_jobs([client.job(arguments.job)], as_json=arguments.json)
            return
        listed = client.jobs()
    if arguments.json:
        print_json(listed)
    elif listed:
        rows = (_job_row(part) for job in listed for part in job.parts)
        print_table(("job", "peer", "user", "submitted", "done", "state"), rows)
    else:
        remark("There are no jobs. Queue one with `pplpd submit`.")
    _show_warnings(listed)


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


def _print_jobs(shown: list[Job], *, as_json: bool) -> None:
    if as_json:
        print_json(shown if len(shown) > 1 else shown[0])
        return
    for number, part in enumerate(part for job in shown for part in job.parts):
        if number:
            print()
        fields = part.as_dict()
        fields |= fields.pop("outcomes") | {"scores": ",".join(part.scores) or None}
        print_fields((key, value) for key, value in fields.items() if value is not None)


def _find_all(client: Client, numbers: list[int]) -> list[Job]:
    """First, so that a wrong number changes no job."""
    return [client.job(number) for number in dict.fromkeys(numbers)]


def cancel(arguments: argparse.Namespace) -> None:
    """The results so far stay."""
    with connect(arguments) as client:
        cancelled = [client.cancel(job.job) for job in _find_all(client, arguments.jobs)]
    _print_jobs(cancelled, as_json=arguments.json)


def forget(arguments: argparse.Namespace) -> None:
    """Each must be done or cancelled."""
    with connect(arguments) as client:
        found = _find_all(client, arguments.jobs)
        for job in found:
            if job.state not in ("done", "cancelled"):
                raise InputError(f"job {job.job} is unfinished; cancel it first")
        for job in found:
            client.forget(job.job)
            if not arguments.json:
                print(f"Job {job.job} is forgotten.")
    if arguments.json:
        forgotten = [Forgotten(job.job) for job in found]
        print_json(forgotten if len(forgotten) > 1 else forgotten[0])
