"""The commands that make and renew our identity: `init` and `cert`."""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import asdict

from pplpd.cli.arguments import Commands, add_command, add_group, chosen, given_config
from pplpd.cli.graph_files import (
    add_query_option,
    add_reading_options,
    read_with_progress,
    reading_options,
    source_keys,
)
from pplpd.cli.output import Report, aligned, as_warnings
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.results import CertificateInfo
from pplpd.model.settings import SYSTEM_FOLDER, Config, load_config
from pplpd.model.system import locked

if TYPE_CHECKING:
    from pplpd.core.network.trust_store import Credential

RELOAD = "If the daemon is running, apply this with `pplpd reload`."


def register(commands: Commands) -> None:
    init = add_command(commands, "init", initialise, configured=False)
    init.add_argument("folder", metavar="DIR", type=Path)
    init.add_argument("--name", required=True, help="what peers will call us")
    init.add_argument(
        "--graph", required=True, metavar="FILE", help="our graph, or its database's URL"
    )
    init.add_argument(
        "--listen", metavar="HOST:PORT", help="where peers connect (default: accept no connections)"
    )
    init.add_argument("--advertise", metavar="HOST:PORT", help="the address to put on our card")
    init.add_argument(
        "--system",
        action="store_true",
        help=f"use the systemd unit's user and folders (implied by {SYSTEM_FOLDER})",
    )
    _add_own_certificate_options(init)
    add_query_option(init)
    add_reading_options(init)

    cert = add_group(commands, "cert", "show and renew our certificate")
    add_command(cert, "show", show_certificates)
    add_command(cert, "card", rewrite_card)
    _add_own_certificate_options(add_command(cert, "renew", renew))
    add_command(cert, "activate", activate)


def _add_own_certificate_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--certificate", metavar="PEM", type=Path, help="use this one, from your own authority"
    )
    parser.add_argument("--key", metavar="PEM", type=Path, help="that certificate's key")


def _given_credential(arguments: argparse.Namespace) -> "Credential | None":
    from pplpd.core.network.trust_store import Credential

    if bool(arguments.key) != bool(arguments.certificate):
        raise InputError("--key and --certificate go together")
    return Credential(arguments.key, arguments.certificate) if arguments.key else None


def initialise(arguments: argparse.Namespace) -> Report:
    """Set up a folder for a new daemon.

    This writes the configuration, a key, a certificate, and a card to give to peers.
    """
    from pplpd.cli import holder

    folder = arguments.folder.absolute()
    settings = chosen(arguments, "name", "listen", "advertise")
    settings["graph"] = source_keys(arguments.graph, arguments.query) | reading_options(arguments)
    config, card = holder.initialise(
        folder,
        {key: value for key, value in settings.items() if value is not None},
        _given_credential(arguments),
        for_service=arguments.system or folder.resolve() == SYSTEM_FOLDER,
    )
    warnings = _check_graph(config.graph)
    option = "" if folder == SYSTEM_FOLDER else f" -c {arguments.folder / 'pplpd.toml'}"
    next_step = f"Send the card to your peer, and add theirs with `pplpd{option} pair CARD`."
    fields = {"warnings": warnings, "card": str(card)}
    return _identity_report(config, fields, [*as_warnings(warnings), next_step])


def _check_graph(settings: GraphSettings) -> list[str]:
    """Return warnings about the graph. An error is only a warning, as the file can yet be fixed."""
    try:
        return read_with_progress(settings)[1].warnings
    except PplpdError as error:
        return [f"the daemon could not read this graph: {error}"]


def _identity_report(
    config: Config, fields: Mapping[str, object], remarks: Iterable[str] = ()
) -> Report:
    from pplpd.cli.holder import advertised_address, own_certificates

    identity = {"name": config.name, "address": advertised_address(config), **fields}
    certificates = [certificate.describe() for certificate in own_certificates(config)]
    return certificate_report(identity, certificates, remarks)


def certificate_report(
    fields: Mapping[str, object], certificates: list[CertificateInfo], remarks: Iterable[str]
) -> Report:
    """Report a holder's fields and certificates. Fields that are not text appear only in JSON."""
    data = {**fields, **asdict(certificates[0])}
    for following in certificates[1:]:
        data |= {f"next_{key}": value for key, value in asdict(following).items()}
    rows = [(key.replace("_", " "), value) for key, value in data.items() if isinstance(value, str)]
    return Report(data, aligned(rows), remarks=remarks)


def show_certificates(arguments: argparse.Namespace) -> Report:
    """Show the fingerprints of our certificates."""
    return _identity_report(load_config(given_config(arguments)), {})


def rewrite_card(arguments: argparse.Namespace, *remarks: str) -> Report:
    """Write our card again, such as after a change of address."""
    from pplpd.cli.holder import write_card

    path = given_config(arguments)
    config = load_config(path)
    return _identity_report(config, {"card": str(write_card(config, path.parent))}, remarks)


def renew(arguments: argparse.Namespace) -> Report:
    """Prepare our next certificate.

    The new card holds both certificates, so peers can add it whenever they like.
    """
    from pplpd.cli import holder

    config = load_config(given_config(arguments))
    with locked(config.peers):
        holder.renew(config, _given_credential(arguments))
        return rewrite_card(
            arguments,
            'Run `pplpd reload`, and send the card to each peer for "pplpd pair --replace". '
            "Once all have it, run `pplpd cert activate`.",
        )


def activate(arguments: argparse.Namespace) -> Report:
    """Switch to our next certificate.

    Do this once every peer has added the card that `renew` wrote.
    """
    from pplpd.cli import holder

    config = load_config(given_config(arguments))
    with locked(config.peers):
        holder.activate(config)
        return rewrite_card(
            arguments,
            f"{RELOAD} The card now holds only the new certificate. Send it out once more, since "
            "peers trust the old key until they add it.",
        )
