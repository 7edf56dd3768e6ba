"""`recommend`: the likeliest new links of one node, or of many."""

import argparse
from itertools import islice
from pathlib import Path

from pplpd.api.dataframes import PlacedValues
from pplpd.api.outages import outlasting_database
from pplpd.api.rpc import MAX_CANDIDATES, MAX_NODES, MAX_PAIRS, MAX_TOP
from pplpd.cli.arguments import (
    Commands,
    add_asking_options,
    add_command,
    add_format_option,
    add_peer_argument,
    connect,
    whole_number,
)
from pplpd.cli.forecasts import show_plan
from pplpd.cli.output import remark, wait_for
from pplpd.cli.reading_options import add_list_options, list_options
from pplpd.cli.results import print_ranking
from pplpd.model.errors import InputError


def register(commands: Commands) -> None:
    summary = "rank likely links for one node, or for many"
    parser = add_command(commands, "recommend", recommend, summary)
    add = parser.add_argument
    add_peer_argument(parser)
    add("x", metavar="X", nargs="?", help="one node")
    add("--nodes", metavar="FILE", type=Path, help="or many: one id a line, finished in order")
    add("--all", action="store_true", help="or every node of our graph")
    add(
        "--top",
        metavar="K",
        type=whole_number(1, MAX_TOP),
        default=10,
        help="how many to print for each node (default: 10)",
    )
    add(
        "--pairs",
        metavar="N",
        type=whole_number(1, MAX_PAIRS),
        help="spend at most N pairs at each peer, on the most promising candidates",
    )
    add("--candidates", metavar="FILE", type=Path, help="one id a line, in place of a shortlist")
    add(
        "--shortlist",
        metavar="N",
        type=whole_number(1, MAX_CANDIDATES),
        help="else, how many to pick for each node (default: 200 for X, and 25 for many)",
    )
    add(
        "--decoys",
        metavar="N",
        type=whole_number(0, MAX_CANDIDATES),
        default=0,
        help="also ask about N random nodes for each, to blur its list",
    )
    add("--dry-run", action="store_true", help="show the cost and when it would end, and stop")
    add_format_option(parser)
    add_asking_options(parser)
    add_list_options(parser, "ids")


def recommend(arguments: argparse.Namespace) -> int:
    """Runs as a job. Ranks by the first of --scores, else by common neighbours."""
    if (arguments.x is not None) + (arguments.nodes is not None) + arguments.all != 1:
        raise InputError("give one of X, --nodes FILE and --all; see `pplpd recommend --help`")
    nodes = _read_ids(arguments, "nodes", MAX_NODES)
    if nodes and not nodes.values:
        raise InputError(f"{arguments.nodes} has no nodes; give one id on each line")
    keys = "top", "pairs", "shortlist", "decoys", "mode", "scores", "dry_run"
    options = {key: getattr(arguments, key) for key in keys}
    options["candidates"] = _read_ids(arguments, "candidates", MAX_CANDIDATES)
    with connect(arguments, progress=True) as client, outlasting_database():
        if arguments.x is None:
            plan = client.recommend_many(arguments.peer, nodes, **options)
        else:
            plan = client.recommend(arguments.peer, arguments.x, **options)
        show_plan(plan, arguments.peer, dry_run=arguments.dry_run, as_json=arguments.json)
        if plan.job is None:
            return 0
        to_resume = f"pplpd results {plan.job} --ranked --so-far"
        to_resume += f" --format {arguments.format}" if arguments.format else ""
        job = wait_for(client, plan.job, to_resume, patient=False)
        return print_ranking(client, job, arguments)


def _read_ids(arguments: argparse.Namespace, what: str, most: int) -> PlacedValues[str] | None:
    from pplpd.readers.lists import read_ids

    if (path := getattr(arguments, what)) is None:
        return None
    source = None if str(path) == "-" else path
    ids = read_ids(source, list_options(arguments), remark)
    if len(rows := list(islice(ids, most + 1))) > most:
        raise InputError(f"{path} has more than {most:,} {what}; split it")
    return PlacedValues([name for _, name in rows], lambda index: f"{path}, line {rows[index][0]}")
