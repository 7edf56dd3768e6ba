"""`overlap`: whether a peer writes ids as we do."""

import argparse
from typing import Any

from pplpd.cli.arguments import Commands, add_command, connect
from pplpd.cli.output import print_json, remark


def register(commands: Commands) -> None:
    parser = add_command(commands, "overlap", overlap, "check what share of our ids a peer knows")
    parser.add_argument("peer", metavar="PEER")


def overlap(arguments: argparse.Namespace) -> None:
    """Neither side learns which ids. A peer allows three checks in a window."""
    with connect(arguments, progress=True) as client:
        report = client.call("overlap", peer=arguments.peer)
    if arguments.json:
        print_json(report)
    else:
        print(f"{arguments.peer} knows {_share(report)}.")
    if report["causes"]:
        remark("warning: that is near zero, so its graph adds next to nothing. Likely causes:")
        for cause in report["causes"]:
            remark(f"  - {cause}")
        remark("Compare what `pplpd graph FILE` shows on each side.")


def last_check(check: dict[str, Any] | None) -> str:
    return f"checked {check['time']}: it knew {_share(check)}" if check else "never checked"


def _share(report: dict[str, Any]) -> str:
    exact = report["low"] == report["high"]
    interval = f" (95% interval: {report['low']:.1%} to {report['high']:.1%})"
    return f"{report['share']:.1%} of our ids{'' if exact else interval}"
