"""The commands that ask a peer: `query`, `recommend` and `submit`, and the forecasts they show."""

import argparse
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import msgspec
from msgspec.structs import replace

from pplpd.api.dataframes import PlacedValues
from pplpd.api.replies import JobSize
from pplpd.api.rpc import (
    MAX_CANDIDATES,
    MAX_NODES_IN_SUGGEST,
    MAX_PAIRS,
    MAX_PAIRS_PER_CALL,
    MAX_TOP,
)
from pplpd.cli.arguments import (
    Commands,
    add_asking_options,
    add_command,
    add_dry_run_option,
    add_linked_option,
    add_peer_argument,
    chosen,
    connect,
    whole_number,
)
from pplpd.cli.graph_files import add_list_options, list_options
from pplpd.cli.job_control import (
    add_check_option,
    add_waiting_options,
    checked_status,
    how_to_read,
    ranking_report,
    table_options,
    wait_for,
    wait_if_asked,
)
from pplpd.cli.output import Report, aligned, as_warnings, remark, rounded_score
from pplpd.cli.output_file import add_output_options
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.model.errors import InputError
from pplpd.model.results import Forecast, Job, Plan, Result
from pplpd.model.text import counted, duration, printable

_EXIT_STATUS = {"failed": 1, "refused": 3}


def register(commands: Commands) -> None:
    parser = add_command(commands, "query", query)
    add_peer_argument(parser)
    for name in ("x", "y"):
        parser.add_argument(name, metavar=name.upper(), help="a node's id")
    add_linked_option(parser)
    add_asking_options(parser)

    _add_recommend_options(add_command(commands, "recommend", recommend))

    parser = add_command(commands, "submit", submit)
    parser.usage = "%(prog)s [options] PEER PAIRS"
    add_peer_argument(parser)
    parser.add_argument("pairs", metavar="PAIRS", help="a file of pairs; - is standard input")
    add_waiting_options(parser)
    _add_name_option(parser)
    parser.add_argument(
        "--cover",
        action="store_true",
        help="also send the pairs that our graph links, so that gaps do not reveal our links",
    )
    add_linked_option(parser)
    add_dry_run_option(parser)
    add_asking_options(parser)
    add_list_options(parser, "pairs")


def _add_name_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--name", help="if you already have a job of this name, use it, and queue nothing"
    )


def _add_recommend_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] PEER (X | --nodes FILE | --all)"
    add_peer_argument(parser)
    add = parser.add_argument_group("which nodes (give one of these)").add_argument
    add("x", metavar="X", nargs="?", help="one node")
    add("--nodes", metavar="FILE", type=Path, help="many, with one id a line; finished in order")
    add("--all", action="store_true", help="every node of our graph")

    add = parser.add_argument_group("which candidates").add_argument
    add(
        "--shortlist",
        metavar="N",
        type=whole_number(1, MAX_CANDIDATES),
        help="pick N for each node from our graph (default: 200 for X, and 25 for many)",
    )
    add("--candidates", metavar="FILE", type=Path, help="use these instead, with one id a line")
    add(
        "--pairs",
        metavar="N",
        type=whole_number(1, MAX_PAIRS),
        help="spend at most N pairs at each peer, on the most promising candidates",
    )
    add(
        "--decoys",
        metavar="N",
        type=whole_number(0, MAX_CANDIDATES),
        default=0,
        help="add N random nodes to each node's candidates, to blur what the peer sees",
    )

    parser.add_argument(
        "--top",
        metavar="K",
        type=whole_number(1, MAX_TOP),
        default=10,
        help="print the K best candidates of each node (default: 10)",
    )
    add_dry_run_option(parser)
    _add_name_option(parser)
    parser.add_argument("--detach", action="store_true", help="queue the job, and do not wait")
    add_check_option(parser)
    add_output_options(parser)
    add_asking_options(parser)
    add_list_options(parser, "ids")


def query(arguments: argparse.Namespace) -> Report:
    """Count the common neighbours of one pair.

    We learn the count in both graphs together. The peer learns the pair, except in mode blind.
    """
    options = chosen(arguments, "mode", "scores", "linked")
    client = connect(arguments, progress=True)
    result = client.query(arguments.peer, arguments.x, arguments.y, **options)
    remarks = [f"note: {result.note}"] if result.note else []
    if result.reason:
        remarks.append(f"pplpd: {result.reason}")
    if result.partial:
        reasons = (part.reason for part in result.parts if part.reason)
        remarks += as_warnings(f"the result is partial: {reason}" for reason in reasons)
    text = _result_lines(result, arguments.peer) if result.is_answered else ()
    return Report(result, text, remarks=remarks, status=_EXIT_STATUS.get(result.status, 0))


def _result_lines(result: Result, peer: str) -> Iterator[str]:
    pair = printable(f"{result.x} and {result.y}")
    if result.status == "linked_locally":
        yield f"{pair} are already linked, in our graph."
    for name, each in (result.peers or {peer: result}).items():
        if each.status == "linked_at_peer":
            yield f"{pair} are already linked, in the graph of {name}."
        if (count := each.common_neighbours) is None:
            continue
        noise = f", with noise of ε = {each.epsilon:g}" if each.epsilon else ""
        yield (
            f"{pair} have {count} common neighbour{'' if count == 1 else 's'} together with {name}"
            f"{noise} ({each.local} in our graph alone)."
        )
        scores = (each.scores or {}).items()
        yield from aligned((score, rounded_score(score, value, 6)) for score, value in scores)
    if result.at_least is not None:
        yield (
            f"In all the graphs together, they have at least "
            f"{counted(result.at_least, 'common neighbour')}; the estimate is {result.estimate}."
        )


def recommend(arguments: argparse.Namespace) -> Report:
    """Rank the likeliest new links of one node, or of many.

    The pairs are asked in a job, and ranked by the first of --scores, or else by common neighbours.
    With --mode suggest, the peer names its own best links instead, for one pair a node.
    """
    if (arguments.x is not None) + (arguments.nodes is not None) + arguments.all != 1:
        raise InputError("give one of X, --nodes FILE and --all; see `pplpd recommend --help`")
    if arguments.detach and (arguments.check or arguments.output):
        raise InputError(
            "--detach does not wait for the table; give --check and --output to `results`"
        )
    nodes = _read_ids(arguments, "nodes", MAX_NODES_IN_SUGGEST)
    if nodes and not nodes.values:
        raise InputError(f"{arguments.nodes} has no nodes; give one id on each line")
    options = chosen(arguments, "top", "pairs", "shortlist", "decoys", "mode", "scores", "dry_run")
    options["name"] = arguments.name
    options["candidates"] = _read_ids(arguments, "candidates", MAX_CANDIDATES)
    client = connect(arguments, progress=True, waits=True)
    if arguments.x is None:
        plan = client.recommend_many(arguments.peer, nodes, **options)
    else:
        plan = client.recommend(arguments.peer, arguments.x, **options)
    if plan.job is None:
        return dry_run_report(plan, arguments.peer)
    if not plan.existed:
        announce_plan(plan, arguments.peer)
    if arguments.detach:
        return _queued_report(client.job(plan.job), ranked=True)
    so_far = "" if arguments.check or arguments.output else " --so-far"
    to_resume = f"pplpd results {plan.job} --ranked{so_far}{table_options(arguments)}"
    job = wait_for(client, plan.job, to_resume, patient=arguments.check)
    report = ranking_report(client, job)
    if plan.existed and checked_status(job):
        remark(f"note: repeating the command asks nothing again; `pplpd retry {job.job}` does")
    return replace(report, status=checked_status(job)) if arguments.check else report


def _queued_report(job: Job, *, ranked: bool) -> Report:
    text = f"Job {job.job} has {counted(job.pairs, 'pair')}. {how_to_read(job, ranked=ranked)}"
    return Report(JobSize(job.job, job.pairs), [text])


def _read_ids(arguments: argparse.Namespace, option: str, most: int) -> PlacedValues[str] | None:
    """Read the file of ids that an option names, if the option was given."""
    from pplpd.readers.lists import read_ids

    if (path := getattr(arguments, option)) is None:
        return None
    source = None if str(path) == "-" else path
    ids = read_ids(source, list_options(arguments), remark)
    if len(rows := list(islice(ids, most + 1))) > most:
        raise InputError(f"{path} has more than {most:,} {option}; split it")
    return PlacedValues([name for _, name in rows], lambda index: f"{path}, line {rows[index][0]}")


def submit(arguments: argparse.Namespace) -> Report:
    """Queue a file of pairs as a job.

    The job is on disk when the command returns. If a line is bad, nothing is queued.
    --check implies --wait.
    """

    def warn_before_queuing(forecast: Forecast) -> None:
        for line in _forecast_remarks(forecast):
            remark(line)

    options = chosen(arguments, "mode", "scores", "cover", "linked")
    client = connect(arguments, waits=arguments.wait or arguments.check)
    pairs = _read_pairs(arguments)
    if arguments.dry_run:
        forecast = client.forecast(arguments.peer, pairs, **options)
        text = [*_forecast_lines(forecast, arguments.peer, with_end=True), "Nothing was queued."]
        return Report(forecast, text, remarks=_forecast_remarks(forecast))
    options |= {"name": arguments.name, "on_forecast": warn_before_queuing}
    job = client.submit(arguments.peer, pairs, **options)
    return wait_if_asked(_queued_report(job, ranked=False), client, job, arguments)


def _read_pairs(arguments: argparse.Namespace) -> PlacedValues[tuple[str, str]]:
    """Stream the file of pairs, and remember enough line numbers to place the daemon's errors."""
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


def dry_run_report(plan: Plan, peer: str) -> Report:
    text = _plan_lines(plan, peer, with_end=True)
    return Report(plan, text, remarks=_plan_remarks(plan), always_show_text=True)


def announce_plan(plan: Plan, peer: str) -> None:
    """Say on standard error what a job costs, and what the peer will see."""
    for line in (*_plan_lines(plan, peer, with_end=False), *_plan_remarks(plan)):
        remark(line)


def _plan_lines(plan: Plan, peer: str, *, with_end: bool) -> list[str]:
    if plan.forecast is None:  # An older daemon sends no forecast.
        return [plan.leak, _cost_line(plan.pairs, plan.probes, peer)]
    return [plan.leak, *_forecast_lines(plan.forecast, peer, with_end=with_end)]


def _plan_remarks(plan: Plan) -> Iterator[str]:
    if plan.note:
        yield f"note: {plan.note}"
    if plan.forecast:
        yield from as_warnings(plan.forecast.warnings)


def _forecast_lines(forecast: Forecast, peer: str, *, with_end: bool) -> Iterator[str]:
    """Describe the cost at each peer, and `with_end` also the budget left and the job's end."""
    for name, each in (forecast.peers or {peer: forecast}).items():
        yield _cost_line(each.cost["pairs"], each.cost["probes"], name)
        if each.sampled:
            yield f"That is estimated from a sample of the {each.pairs:,} pairs."
        if with_end:
            yield f"Left: {describe_left(msgspec.convert(each.left, BudgetLeft | None))}."
            yield _end_line(each)


def _forecast_remarks(forecast: Forecast) -> Iterator[str]:
    if forecast.unknown:
        verb = "names" if forecast.unknown == 1 else "name"
        share = f"{forecast.unknown:,} of {counted(forecast.pairs, 'pair')}"
        yield f"note: {'about ' * forecast.sampled}{share} {verb} an id that our graph lacks"
    yield from as_warnings(forecast.warnings)


def _cost_line(pairs: int, probes: int, peer: str) -> str:
    return f"Cost: {counted(pairs, 'pair')} and {probes:,} probes of our budget at {peer}."


def _end_line(forecast: Forecast) -> str:
    if forecast.seconds is None:
        return "As things stand, the job cannot finish."
    if forecast.waits:
        return f"The job would wait for budget, and end by {forecast.ends}."
    return f"The job would end in about {duration(max(1, forecast.seconds))}, at {forecast.ends}."


def describe_left(left: BudgetLeft | None) -> str:
    """Describe what is left of our budget at a peer."""
    if left is None:
        return "the peer did not say"
    ever = "" if left.total_pairs is None else f"; {counted(left.total_pairs, 'pair')} in all"
    return (
        f"{counted(left.pairs, 'pair')} and {left.probes:,} probes in this window{ever}; "
        f"at least {counted(left.pairs_per_node, 'more pair')} for any one node"
    )
