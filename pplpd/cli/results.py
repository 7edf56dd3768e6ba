"""`results`: a job's results or its ranking, as a table, CSV or JSON."""

import argparse
from collections.abc import Iterable, Iterator
from itertools import chain

from pplpd.api.client import Client
from pplpd.api.dataframes import flattened
from pplpd.api.outages import outlasting_database
from pplpd.api.progress import missing_sentence, summary
from pplpd.api.waiting import columns_of, first_reason, ranked_results
from pplpd.cli.arguments import (
    Commands,
    add_check_option,
    add_command,
    add_format_option,
    add_timeout_option,
    connect,
    job_number,
)
from pplpd.cli.output import (
    print_csv,
    print_json,
    print_json_array,
    print_json_lines,
    print_table,
    remark,
    shown_score,
    wait_for,
)
from pplpd.model.errors import InputError
from pplpd.model.results import Job, Result
from pplpd.model.text import listed

# Of a job with one peer. Scripts may count them, so any other column goes last.
_COLUMNS = (
    *("x", "y", "status", "mode", "common_neighbours", "local"),
    *("local1", "local2", "crossover1", "crossover2", "overlap"),
    *("jaccard", "cosine", "preferential_attachment", "epsilon", "reason", "note"),
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "results", results, "print a job's results")
    add = parser.add_argument
    add("job", metavar="JOB", type=job_number)
    when = parser.add_mutually_exclusive_group().add_argument
    when("--wait", action="store_true", help="first wait until the job ends")
    when("--so-far", action="store_true", help="do not wait, even with --ranked")
    what = parser.add_mutually_exclusive_group().add_argument
    what("--ranked", action="store_true", help="wait, and print the best of a recommendation")
    what("--missing", action="store_true", help="list the nodes that lack some of their answers")
    add_format_option(parser)
    add_check_option(parser)
    add_timeout_option(parser)


def results(arguments: argparse.Namespace) -> int:
    """CSV, in the order submitted. --json gives one array; JSON keeps ids exactly."""
    number, status = arguments.job, 0
    waits = arguments.wait or (arguments.ranked and not arguments.so_far)
    with connect(arguments) as client, outlasting_database(waits):
        if waits:
            to_resume = f"pplpd results {number} --wait{' --ranked' * arguments.ranked}"
            job = wait_for(client, number, to_resume)
        else:
            job = client.job(number)
        if arguments.ranked:
            status = print_ranking(client, job, arguments)
            status = 0 if arguments.format or arguments.so_far else status
        elif arguments.missing:
            _print_missing(client, job, as_json=arguments.json)
        else:
            _print_rows(client.results(number), job, arguments, ranked=False)
            remark(summary(job))
    return checked_status(job) if arguments.check else status


def checked_status(job: Job) -> int:
    if job.refused or (job.peers and job.is_refused):
        return 3
    return int(job.failed > 0 or job.done < job.pairs)


def print_ranking(client: Client, job: Job, arguments: argparse.Namespace) -> int:
    """Returns the exit status."""
    missing: list[str] = []
    rest = ranked_results(client.call, job, missing)
    best = chain([first], rest) if (first := next(rest, None)) else iter(())
    if arguments.format or arguments.json:
        _print_rows(best, job, arguments, ranked=True)
    elif first:
        _print_ranking_table(list(best), job)
    remark(summary(job))
    if missing:
        remark(missing_sentence(missing, job))
    if not first and (job.refused or job.failed):
        remark(f"pplpd: {first_reason(client.results(job.job))}")
        return 3 if job.refused else 1
    return int(job.state == "cancelled")


def _print_missing(client: Client, job: Job, *, as_json: bool) -> None:
    if not job.nodes:
        raise InputError(f"job {job.job} is no recommendation for many nodes")
    missing: list[str] = []
    for _ in ranked_results(client.call, job, missing):
        pass
    if as_json:
        print_json(missing)
    else:
        print_csv(["node"], ({"node": node} for node in missing))


def _print_rows(
    rows: Iterable[Result], job: Job, arguments: argparse.Namespace, *, ranked: bool
) -> None:
    if arguments.format == "jsonl":
        print_json_lines(row.as_dict() for row in rows)
    elif arguments.json and not arguments.format:
        if ranked and not job.nodes:
            print_json(list(rows))  # on one line
        else:
            print_json_array(row.as_dict() for row in rows)
    else:
        columns = list(columns_of(job, ranked=ranked))
        if not (job.peers or "rank" in columns):
            columns = list(dict.fromkeys([*_COLUMNS, *job.scores, *columns]))
        print_csv(columns, map(flattened, rows))


def _print_ranking_table(best: list[Result], job: Job) -> None:
    # A daemon older than this client does not say which scores a job has.
    scores = job.scores or next((list(result.scores) for result in best if result.scores), [])
    if job.peers:
        counts = {"estimate": "estimate", "at least": "at_least"}
        counts |= {peer: f"{peer}.common_neighbours" for peer in job.peers}
        scores = [f"{peer}.{score}" for score in scores for peer in job.peers]
    else:
        counts = {"common": "common_neighbours"}
    figures = [*counts.items(), ("ours alone", "local"), *zip(scores, scores, strict=True)]
    node = ["node"] if job.nodes else []

    def rows() -> Iterator[list[object]]:
        for number, result in enumerate(best, 1):
            fields = flattened(result)
            values = (shown_score(k, fields[k], 4) if k in fields else "-" for _, k in figures)
            start = [result.x, result.rank] if node else [number]
            yield [*start, result.y, *values, _comment(result, job)]

    print_table([*node, "rank", "candidate", *(title for title, _ in figures), ""], rows())


def _comment(result: Result, job: Job) -> str:
    each_peer = result.peers or {job.peer: result}
    linked = [peer for peer, each in each_peer.items() if each.status == "linked_at_peer"]
    noise = max(each.epsilon or 0 for each in each_peer.values())
    comments = (
        linked and f"linked at {listed(linked)}",
        noise and f"noisy, ε = {noise:g}",
        result.partial and "partial",
    )
    return ", ".join(comment for comment in comments if isinstance(comment, str))
