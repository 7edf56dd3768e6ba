"""The options that several commands share, and their connection to the daemon."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, get_args

from pplpd.api.client import Client
from pplpd.api.dataframes import score_names
from pplpd.cli.output import Report
from pplpd.core.policy import Mode
from pplpd.model.settings import config_path
from pplpd.model.values import Duration

if TYPE_CHECKING:
    Commands: TypeAlias = argparse._SubParsersAction[argparse.ArgumentParser]
else:
    Commands = argparse._SubParsersAction

Handler = Callable[[argparse.Namespace], Report]


def add_command(
    commands: Commands,
    name: str,
    handler: Handler,
    *,
    configured: bool = True,
    reports: bool = True,
) -> argparse.ArgumentParser:
    """Add a command, with `-c` if it is `configured` and `--json` if it `reports`.

    The handler's docstring is the command's help. Its first line appears in the list of commands.
    """
    description = handler.__doc__ or ""
    summary = description.partition("\n")[0].removesuffix(".")
    summary = summary[:1].lower() + summary[1:]
    parser = commands.add_parser(name, help=summary, description=description)
    parser.set_defaults(handler=handler)
    if configured:
        add_config_option(parser)
    if reports:
        parser.add_argument("--json", action="store_true", help="print JSON")
    return parser


def add_group(commands: Commands, name: str, summary: str) -> Commands:
    parser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
    add_config_option(parser)
    return parser.add_subparsers(title="commands", metavar="COMMAND", required=True)


def add_config_option(parser: argparse.ArgumentParser) -> None:
    # SUPPRESS lets the option stand before or after the command's name.
    parser.add_argument(
        "-c",
        "--config",
        metavar="FILE",
        default=argparse.SUPPRESS,
        help="the configuration (default: $PPLPD_CONFIG, else /etc/pplpd/pplpd.toml)",
    )


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (re.fullmatch("[0-9]{1,20}", text) and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"give a whole number from {least} to {most}")
        return int(text)

    return parse


job_number = whole_number(1, 2**62)


def _seconds(text: str) -> float:
    try:
        return Duration.parse(f"{text}s" if text[-1:].isdigit() else text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_timeout_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        metavar="DURATION",
        type=_seconds,
        help="stop waiting after this long, such as 90s or 2h, and exit 4; any job keeps running",
    )


def add_peer_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("peer", metavar="PEER", help="a peer's name, or several as A,B")


def add_mode_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mode",
        choices=get_args(Mode),
        help="psi is fast; sealed shows us only the count; blind hides our pairs from the peer; "
        "suggest, for recommend, asks for the peer's own best links "
        "(default: as the peer's file says)",
    )


def add_asking_options(parser: argparse.ArgumentParser) -> None:
    add_mode_option(parser)
    parser.add_argument(
        "--scores",
        metavar="A,B",
        type=score_names,
        default=[],
        help="also compute these: jaccard, cosine, preferential_attachment, adamic_adar, "
        "resource_allocation, katz",
    )
    add_timeout_option(parser)


def add_dry_run_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dry-run", action="store_true", help="show the cost and the end time, and queue nothing"
    )


def add_linked_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--linked",
        action="store_true",
        help="also count pairs that our graph already links; a peer that links one too gives no "
        "count, unless its policy hides direct links",
    )


def given_config(arguments: argparse.Namespace) -> Path:
    return config_path(getattr(arguments, "config", None))


def chosen(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return these arguments by name, to be passed on as keywords."""
    return {name: getattr(arguments, name) for name in names}


def connect(
    arguments: argparse.Namespace, *, progress: bool | None = None, waits: bool = False
) -> Client:
    """Return a client that stays open until the command's report has been printed.

    A command that `waits` for a job also waits out an outage of the daemon's database.
    """
    waiting = arguments.waiting._replace(through_outages=waits)
    client = Client(config=given_config(arguments), progress=progress, waiting=waiting)
    arguments.cleanup.enter_context(client)
    return client
