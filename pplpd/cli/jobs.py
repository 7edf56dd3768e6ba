"""`submit`, `jobs`, `results`, `cancel` and `forget`, and a job's forecast in words."""

import argparse
import json
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from pplpd.cli.arguments import (
    Commands,
    add_asking_options,
    add_command,
    add_linked_option,
    connect,
    whole_number,
)
from pplpd.cli.graph import parse_columns
from pplpd.cli.output import (
    complete_hints,
    print_fields,
    print_json,
    print_json_array,
    print_table,
    remark,
    wait_for,
)
from pplpd.client import Client
from pplpd.client.progress import summary
from pplpd.client.tables import PlacedValues
from pplpd.protocol.messages import BudgetLeft
from pplpd.replies import Forgotten, JobSize
from pplpd.results import Forecast, Job, Result
from pplpd.rpc import MAX_PAIRS_PER_CALL
from pplpd.text import counted, csv_quoted, duration, printable, spreadsheet_safe

# Scripts may count the columns, so any other score goes last, and only if it was asked for.
_COLUMNS = (
    *("x", "y", "status", "mode", "common_neighbours", "local"),
    *("local1", "local2", "crossover1", "crossover2", "overlap"),
    *("jaccard", "cosine", "preferential_attachment", "epsilon", "reason", "note"),
)

job_number = whole_number(1, 2**62)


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

    parser = add_command(commands, "results", results, "print a job's results")
    parser.add_argument("job", metavar="JOB", type=job_number)
    parser.add_argument("--wait", action="store_true", help="first wait until the job ends")
    parser.add_argument("--format", choices=("csv", "jsonl"), help="default: csv")
    parser.add_argument("--ranked", action="store_true", help="the best of a recommendation")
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
        if arguments.json:
            print_json(JobSize(job.job, job.pairs))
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


def _read(arguments: argparse.Namespace) -> PlacedValues[tuple[str, str]]:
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

    return PlacedValues(pairs(), place)


def jobs(arguments: argparse.Namespace) -> None:
    with connect(arguments) as client:
        if arguments.job:
            _print_job(client.job(arguments.job), arguments)
            return
        listed = client.jobs()
    if arguments.json:
        print_json(listed)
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
        print_json(job)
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
        print_json(Forgotten(arguments.job))
    else:
        print(f"Job {arguments.job} is forgotten.")


def add_check_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="exit 3 if a pair was refused, or else 1 if one failed or has no result",
    )


def checked_status(job: Job) -> int:
    return 3 if job.refused else int(job.failed > 0 or job.done < job.pairs)


def results(arguments: argparse.Namespace) -> int:
    """In the order submitted. --json gives one array; JSON Lines and --json keep ids exactly."""
    number = arguments.job
    with connect(arguments) as client:
        if arguments.wait or arguments.ranked:
            job = wait_for(client, number, f"pplpd results {number} --wait")
        else:
            job = client.job(number)
        if arguments.ranked and not arguments.format:
            status = print_ranking(client, job, as_json=arguments.json)
            return checked_status(job) if arguments.check else status
        rows = client.ranking(number) if arguments.ranked else client.results(number)
        if arguments.format == "jsonl":
            sys.stdout.writelines(json.dumps(row.as_dict()) + "\n" for row in rows)
        elif arguments.json and not arguments.format:
            print_json_array(row.as_dict() for row in rows)
        else:
            _print_csv(rows, job.scores)
    remark(summary(job))
    return checked_status(job) if arguments.check else 0


def _print_csv(rows: Iterable[Result], scores: list[str]) -> None:
    columns = dict.fromkeys((*_COLUMNS, *scores))
    on_terminal = sys.stdout.isatty()

    def cell(value: object) -> str:
        if not isinstance(value, str):
            return "" if value is None else str(value)
        return csv_quoted(spreadsheet_safe(printable(value) if on_terminal else value))

    print(",".join(columns))
    for row in rows:
        fields = row.as_dict() | (row.terms or {}) | (row.scores or {})
        print(",".join([cell(fields.get(column)) for column in columns]))


def print_ranking(client: Client, job: Job, *, as_json: bool) -> int:
    """Returns the exit status."""
    best = client.ranking(job.job)
    if as_json:
        print_json(best)
    elif best:
        scores = next((list(result.scores) for result in best if result.scores), [])
        rows = (_ranking_row(rank, result, scores, job.peer) for rank, result in enumerate(best, 1))
        print_table(("rank", "candidate", "common", "ours alone", *scores, ""), rows)
    remark(summary(job))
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


def print_forecast(forecast: Forecast, peer: str, *, as_json: bool) -> None:
    if as_json:
        print_json(forecast)
    else:
        print(cost_sentence(forecast.cost["pairs"], forecast.cost["probes"], peer))
        if forecast.sampled:
            print(f"That is estimated from a sample of the {forecast.pairs:,} pairs.")
        print(*outlook_sentences(forecast), "Nothing was queued.", sep="\n")
    remark_on_forecast(forecast)


def cost_sentence(pairs: int, probes: int, peer: str) -> str:
    return f"Cost: {counted(pairs, 'pair')} and {probes:,} probes of our budget at {peer}."


def outlook_sentences(forecast: Forecast) -> list[str]:
    if forecast.seconds is None:
        end = "As things stand, the job cannot finish."
    elif forecast.waits:
        end = f"The job would wait for budget, and end by {forecast.ends}."
    else:
        time = duration(max(1, forecast.seconds))
        end = f"The job would end in about {time}, at {forecast.ends}."
    return [f"Left: {describe_left(msgspec.convert(forecast.left, BudgetLeft | None))}.", end]


def describe_left(left: BudgetLeft | None) -> str:
    if left is None:
        return "the peer did not say"
    ever = "" if left.total_pairs is None else f"; {counted(left.total_pairs, 'pair')} in all"
    return (
        f"{counted(left.pairs, 'pair')} and {left.probes:,} probes in this window{ever}; "
        f"at least {counted(left.pairs_per_node, 'more pair')} for any one node"
    )


def remark_on_forecast(forecast: Forecast) -> None:
    if forecast.unknown:
        verb = "names" if forecast.unknown == 1 else "name"
        share = f"{forecast.unknown:,} of {counted(forecast.pairs, 'pair')}"
        remark(f"note: {'about ' * forecast.sampled}{share} {verb} an id that our graph lacks")
    for warning in forecast.warnings:
        remark(f"warning: {warning}")
