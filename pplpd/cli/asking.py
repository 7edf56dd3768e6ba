"""`query` and `recommend`."""

import argparse
from itertools import islice
from pathlib import Path

from pplpd.cli.arguments import (
    Commands,
    add_asking_options,
    add_command,
    add_linked_option,
    connect,
    whole_number,
)
from pplpd.cli.graph import parse_id_columns
from pplpd.cli.jobs import cost_sentence, outlook_sentences, print_ranking
from pplpd.cli.output import print_fields, print_json, remark, wait_for
from pplpd.client.tables import PlacedValues
from pplpd.errors import InputError
from pplpd.results import Plan, Result
from pplpd.rpc import MAX_CANDIDATES, MAX_TOP
from pplpd.text import printable

_EXIT_STATUS = {"failed": 1, "refused": 3}


def register(commands: Commands) -> None:
    parser = add_command(commands, "query", query, "count the common neighbours of one pair")
    for name in ("peer", "x", "y"):
        parser.add_argument(name, metavar=name.upper())
    add_linked_option(parser)
    add_asking_options(parser)

    parser = add_command(commands, "recommend", recommend, "rank likely links for a node")
    for name in ("peer", "x"):
        parser.add_argument(name, metavar=name.upper())
    add, how_many = parser.add_argument, whole_number(1, MAX_CANDIDATES)
    add("--top", metavar="K", type=whole_number(1, MAX_TOP), default=10, help="default: 10")
    add("--candidates", metavar="FILE", type=Path, help="one id a line; all are asked about")
    add("--columns", metavar="A", type=parse_id_columns, help="of that file, if it has several")
    add("--encoding", metavar="NAME", help="of that file, if it is not UTF-8")
    add("--shortlist", metavar="N", type=how_many, help="else, how many to pick (default: 200)")
    add(
        "--decoys",
        metavar="N",
        type=whole_number(0, MAX_CANDIDATES),
        default=0,
        help="also ask about N random nodes, to blur the list",
    )
    add("--dry-run", action="store_true", help="show the cost, and stop")
    add_asking_options(parser)


def query(arguments: argparse.Namespace) -> int:
    """The peer learns the pair, and we learn the count in both graphs together."""
    options = {key: getattr(arguments, key) for key in ("mode", "scores", "linked")}
    with connect(arguments, progress=True) as client:
        result = client.query(arguments.peer, arguments.x, arguments.y, **options)
    if arguments.json:
        print_json(result)
    elif not result.reason:
        _print_result(result, arguments.peer)
    if result.note:
        remark(f"note: {result.note}")
    if result.reason:
        remark(f"pplpd: {result.reason}")
    return _EXIT_STATUS.get(result.status, 0)


def _print_result(result: Result, peer: str) -> None:
    pair = printable(f"{result.x} and {result.y}")
    if result.status != "ok":
        where = "our graph" if result.status == "linked_locally" else f"the graph of {peer}"
        print(f"{pair} are already linked, in {where}.")
    if (count := result.common_neighbours) is None:
        return
    noise = f", with noise of ε = {result.epsilon:g}" if result.epsilon else ""
    print(
        f"{pair} have {count} common neighbour{'' if count == 1 else 's'} together with {peer}"
        f"{noise} ({result.local} in our graph alone)."
    )
    print_fields((name, round(score, 6)) for name, score in (result.scores or {}).items())


def recommend(arguments: argparse.Namespace) -> int:
    """Runs as a job. Ranks by the first of --scores, else by common neighbours."""
    candidates = _read_candidates(arguments)
    with connect(arguments) as client:
        plan = client.recommend(
            arguments.peer,
            arguments.x,
            top=arguments.top,
            candidates=candidates,
            shortlist=arguments.shortlist,
            decoys=arguments.decoys,
            mode=arguments.mode,
            scores=arguments.scores,
            dry_run=arguments.dry_run,
        )
        _show_plan(plan, arguments)
        if plan.job is None:
            return 0
        job = wait_for(client, plan.job, f"pplpd results {plan.job} --wait --ranked")
        return print_ranking(client, job, as_json=arguments.json)


def _read_candidates(arguments: argparse.Namespace) -> PlacedValues[str] | None:
    from pplpd.readers.lists import read_ids

    if (path := arguments.candidates) is None:
        return None
    source = None if str(path) == "-" else path
    ids = read_ids(source, arguments.encoding, columns=arguments.columns, on_note=remark)
    if len(rows := list(islice(ids, MAX_CANDIDATES + 1))) > MAX_CANDIDATES:
        raise InputError(f"{path} has more than {MAX_CANDIDATES:,} candidates; split it")
    return PlacedValues([name for _, name in rows], lambda index: f"{path}, line {rows[index][0]}")


def _show_plan(plan: Plan, arguments: argparse.Namespace) -> None:
    if arguments.dry_run and arguments.json:
        print_json(plan)
    show = print if arguments.dry_run and not arguments.json else remark
    show(cost_sentence(plan.pairs, plan.probes, arguments.peer))
    if plan.forecast and arguments.dry_run:
        for sentence in outlook_sentences(plan.forecast):
            show(sentence)
    show(plan.leak)
    if plan.note:
        remark(f"note: {plan.note}")
    for warning in plan.forecast.warnings if plan.forecast else ():
        remark(f"warning: {warning}")
