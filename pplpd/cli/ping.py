"""`peer ping`: whether a peer answers, and on what terms."""

import argparse

from pplpd.cli.arguments import Commands, add_command, connect
from pplpd.cli.forecast import describe_left
from pplpd.cli.output import print_fields, print_json, remark
from pplpd.cli.overlap import last_check
from pplpd.text import duration


def register(peer: Commands) -> None:
    add_command(peer, "ping", ping, "reach a peer, and show its terms and our budget").add_argument(
        "name"
    )


def ping(arguments: argparse.Namespace) -> None:
    """Goes through our daemon, and costs no budget."""
    with connect(arguments) as client:
        reply = client.call("ping", peer=arguments.name)
    if arguments.json:
        print_json(reply)
        return
    terms, left = reply["terms"], reply["terms"].get("left")
    print(f"{arguments.name} answered in {reply['ms']} ms. Its terms for us:")
    terms |= {"window": duration(terms["window"]), "epsilon": terms.get("epsilon") or "off"}
    print_fields(
        (f"  {key}", _in_words(value))
        for key, value in terms.items()
        if value is not None and key not in ("left", "prefixes_differ")
    )
    print(f"Left: {describe_left(left)}.")
    print(f"Ids: {last_check(reply.get('ids'))}.")
    for warning in reply.get("warnings", ()):
        remark(f"warning: {warning}")


def _in_words(value: object) -> str:
    return ", ".join(value) or "none" if isinstance(value, list) else str(value).lower()
