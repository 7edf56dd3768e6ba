"""`init` and `cert`: who we are."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import asdict

from pplpd.cli.arguments import Commands, add_command, add_group, given_config
from pplpd.cli.output import print_fields, print_json, reading_progress, remark
from pplpd.cli.reading_options import add_reading_options, reading_options
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.results import CertificateInfo
from pplpd.model.settings import SYSTEM_FOLDER, Config, load_config
from pplpd.storage.locks import locked

if TYPE_CHECKING:
    from pplpd.core.network.trust_store import Credential

RELOAD = "A running daemon takes this up at `pplpd reload`."


def register(commands: Commands) -> None:
    init = add_command(commands, "init", initialise, "set up a holder's folder", configured=False)
    init.add_argument("folder", metavar="DIR", type=Path)
    init.add_argument("--name", required=True, help="what peers will call us")
    init.add_argument("--graph", required=True, metavar="FILE", type=Path, help="our graph")
    init.add_argument("--listen", required=True, metavar="HOST:PORT", help="where peers connect")
    init.add_argument("--advertise", metavar="HOST:PORT", help="the address for the card")
    init.add_argument(
        "--system",
        action="store_true",
        help=f"use the systemd unit's user and folders (implied by {SYSTEM_FOLDER})",
    )
    _add_own_certificate_options(init)
    add_reading_options(init)

    cert = add_group(commands, "cert", "show and renew our certificate")
    add_command(cert, "show", show_certificates, "show our fingerprints")
    add_command(cert, "card", rewrite_card, "write our card again, after a change of address")
    _add_own_certificate_options(add_command(cert, "renew", renew, "prepare the next certificate"))
    add_command(cert, "activate", activate, "switch to the next certificate")


def _add_own_certificate_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--certificate", metavar="PEM", type=Path, help="from your own authority")
    parser.add_argument("--key", metavar="PEM", type=Path, help="that certificate's key")


def _brought(arguments: argparse.Namespace) -> "Credential | None":
    from pplpd.core.network.trust_store import Credential

    if bool(arguments.key) != bool(arguments.certificate):
        raise InputError("--key and --certificate go together")
    return Credential(arguments.key, arguments.certificate) if arguments.key else None


def initialise(arguments: argparse.Namespace) -> None:
    """Writes the configuration, a key, a certificate and a card to give to peers."""
    from pplpd.cli import holder

    folder = arguments.folder.absolute()
    settings = {key: getattr(arguments, key) for key in ("name", "listen", "advertise")}
    settings["graph"] = {"path": str(arguments.graph.absolute()), **reading_options(arguments)}
    config, card = holder.initialise(
        folder,
        {key: value for key, value in settings.items() if value is not None},
        _brought(arguments),
        for_service=arguments.system or folder.resolve() == SYSTEM_FOLDER,
    )
    warnings = _check_graph(config.graph)
    _print_identity(arguments, config, card, warnings=warnings)
    for warning in warnings:
        remark(f"warning: {warning}")
    option = "" if folder == SYSTEM_FOLDER else f" -c {arguments.folder / 'pplpd.toml'}"
    remark(f"Send the card to your peer, and add theirs with `pplpd{option} pair CARD`.")


def _check_graph(settings: GraphSettings) -> list[str]:
    """Never a failure, since the file may not be ready and the options can still be changed."""
    from pplpd.readers.graphs import read_graph

    try:
        with reading_progress() as progress:
            return read_graph(settings, progress)[1].warnings
    except PplpdError as error:
        return [f"the daemon could not read this graph: {error}"]


def _print_identity(
    arguments: argparse.Namespace, config: Config, card: Path | None, **for_json: object
) -> None:
    from pplpd.cli.holder import advertised_address, own_certificates

    fields: dict[str, object] = {"name": config.name, "address": str(advertised_address(config))}
    if arguments.json:
        fields |= for_json
    if card:
        fields["card"] = str(card)
    print_with_certificates(arguments, fields, [c.describe() for c in own_certificates(config)])


def print_with_certificates(
    arguments: argparse.Namespace, fields: Mapping[str, object], certificates: list[CertificateInfo]
) -> None:
    shown = {**fields, **asdict(certificates[0])}
    for following in certificates[1:]:
        shown |= {f"next_{key}": value for key, value in asdict(following).items()}
    if arguments.json:
        print_json(shown)
    else:
        print_fields((key.replace("_", " "), value) for key, value in shown.items())


def show_certificates(arguments: argparse.Namespace) -> None:
    _print_identity(arguments, load_config(given_config(arguments)), None)


def rewrite_card(arguments: argparse.Namespace) -> None:
    from pplpd.cli.holder import write_card

    path = given_config(arguments)
    config = load_config(path)
    _print_identity(arguments, config, write_card(config, path.parent))


def renew(arguments: argparse.Namespace) -> None:
    """The new card holds both certificates, so peers can add it whenever they like."""
    from pplpd.cli import holder

    config = load_config(given_config(arguments))
    with locked(config.peers):
        holder.renew(config, _brought(arguments))
        rewrite_card(arguments)
    remark(
        'Run `pplpd reload`, and send the card to each peer for "pplpd pair --replace". '
        "Once all have it, run `pplpd cert activate`."
    )


def activate(arguments: argparse.Namespace) -> None:
    """Do this once every peer has added the card that `renew` wrote."""
    from pplpd.cli import holder

    config = load_config(given_config(arguments))
    with locked(config.peers):
        holder.activate(config)
        rewrite_card(arguments)
    remark(
        f"{RELOAD} The card now holds the new certificate alone: send it out once more, "
        "as peers trust the old key until they add it."
    )
