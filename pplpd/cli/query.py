"""`query`: one pair, at one peer or at several."""

import argparse

from pplpd.cli.arguments import (
    Commands,
    add_asking_options,
    add_command,
    add_linked_option,
    add_peer_argument,
    connect,
)
from pplpd.cli.output import print_fields, print_json, remark, shown_score
from pplpd.model.results import Result
from pplpd.model.text import counted, printable

_EXIT_STATUS = {"failed": 1, "refused": 3}


def register(commands: Commands) -> None:
    parser = add_command(commands, "query", query, "count the common neighbours of one pair")
    add_peer_argument(parser)
    for name in ("x", "y"):
        parser.add_argument(name, metavar=name.upper())
    add_linked_option(parser)
    add_asking_options(parser)


def query(arguments: argparse.Namespace) -> int:
    """We learn the count in both graphs together. The peer learns the pair, unless in blind."""
    options = {key: getattr(arguments, key) for key in ("mode", "scores", "linked")}
    with connect(arguments, progress=True) as client:
        result = client.query(arguments.peer, arguments.x, arguments.y, **options)
    each_peer = result.peers or {arguments.peer: result}
    if arguments.json:
        print_json(result)
    elif result.is_answered:
        _print_result(result, each_peer)
    if result.note:
        remark(f"note: {result.note}")
    if result.reason:
        remark(f"pplpd: {result.reason}")
    for each in each_peer.values() if result.partial else ():
        if each.reason:
            remark(f"warning: the result is partial: {each.reason}")
    return _EXIT_STATUS.get(result.status, 0)


def _print_result(result: Result, each_peer: dict[str, Result]) -> None:
    pair = printable(f"{result.x} and {result.y}")
    if result.status == "linked_locally":
        print(f"{pair} are already linked, in our graph.")
    for peer, each in each_peer.items():
        if each.status == "linked_at_peer":
            print(f"{pair} are already linked, in the graph of {peer}.")
        if (count := each.common_neighbours) is None:
            continue
        noise = f", with noise of ε = {each.epsilon:g}" if each.epsilon else ""
        print(
            f"{pair} have {count} common neighbour{'' if count == 1 else 's'} together with {peer}"
            f"{noise} ({each.local} in our graph alone)."
        )
        print_fields(
            (name, shown_score(name, score, 6)) for name, score in (each.scores or {}).items()
        )
    if result.at_least is not None:
        print(
            f"In all the graphs together, they have at least "
            f"{counted(result.at_least, 'common neighbour')}; the estimate is {result.estimate}."
        )
