"""`results`, and how a job's outcome is shown."""

import argparse
import json
import sys
from collections.abc import Iterable

from pplpd.cli.arguments import Commands, add_command, connect, whole_number
from pplpd.cli.output import print_json, print_json_array, print_table, remark
from pplpd.cli.progress import wait_for
from pplpd.client import Client
from pplpd.client.progress import summary
from pplpd.results import Job, Result
from pplpd.text import csv_quoted, printable, spreadsheet_safe

# Scripts may count the columns, so any other score goes last, and only if it was asked for.
_COLUMNS = (
    *("x", "y", "status", "mode", "common_neighbours", "local"),
    *("local1", "local2", "crossover1", "crossover2", "overlap"),
    *("jaccard", "cosine", "preferential_attachment", "epsilon", "reason", "note"),
)

job_number = whole_number(1, 2**62)


def register(commands: Commands) -> None:
    parser = add_command(commands, "results", results, "print a job's results")
    parser.add_argument("job", metavar="JOB", type=job_number)
    parser.add_argument("--wait", action="store_true", help="first wait until the job ends")
    parser.add_argument("--format", choices=("csv", "jsonl"), help="default: csv")
    parser.add_argument("--ranked", action="store_true", help="the best of a recommendation")
    add_check_option(parser)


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
        print_json([result.as_dict() for result in best])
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
