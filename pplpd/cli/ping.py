"""`peer ping`: whether a peer answers, and on what terms."""

import argparse

from pplpd.cli.arguments import Commands, add_command, connect
from pplpd.cli.output import print_fields, print_json, remark
from pplpd.cli.overlap import last_check
from pplpd.text import duration


def register(peer: Commands) -> None:
    add_command(peer, "ping", ping, "reach a peer, and show its terms").add_argument("name")


def ping(arguments: argparse.Namespace) -> None:
    """Goes through our daemon, and costs no budget."""
    with connect(arguments) as client:
        reply = client.call("ping", peer=arguments.name)
    if arguments.json:
        print_json(reply)
        return
    terms = reply["terms"]
    print(f"{arguments.name} answered in {reply['ms']} ms. Its terms for us:")
    terms |= {"modes": ", ".join(terms["modes"]) or "none", "window": duration(terms["window"])}
    terms["epsilon"] = terms.get("epsilon") or "off"
    print_fields((f"  {key}", str(value).lower()) for key, value in terms.items())
    print(f"Ids: {last_check(reply.get('ids'))}.")
    for warning in reply.get("warnings", ()):
        remark(f"warning: {warning}")
