"""`init`, `peer` and `cert`: who we are, and whom we talk to."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from pplpd.cli.arguments import Commands, add_command, add_group, connect, given_config
from pplpd.cli.graph import add_reading_options, reading_options
from pplpd.cli.output import print_fields, print_json, print_table, remark
from pplpd.config.daemon import SYSTEM_FOLDER, Config, load_config
from pplpd.config.policy import load_peer_settings
from pplpd.errors import InputError
from pplpd.text import duration

if TYPE_CHECKING:
    from pplpd.identity.credentials import Credential

_RELOAD = "A running daemon takes this up at `pplpd reload`."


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

    peer = add_group(commands, "peer", "add, list, ping and remove peers")
    add = add_command(peer, "add", add_peer, "trust the holder of a card")
    add.add_argument("card", metavar="CARD", type=Path)
    add.add_argument("--replace", action="store_true", help="take a known peer's new card")
    add_command(peer, "list", list_peers, "list the peers")
    add_command(peer, "ping", ping, "reach a peer, and show its terms").add_argument("name")
    add_command(peer, "remove", remove_peer, "stop trusting a peer").add_argument("name")

    cert = add_group(commands, "cert", "show and renew our certificate")
    add_command(cert, "show", show_certificates, "show our fingerprints")
    add_command(cert, "card", rewrite_card, "write our card again, after a change of address")
    _add_own_certificate_options(add_command(cert, "renew", renew, "prepare the next certificate"))
    add_command(cert, "activate", activate, "switch to the next certificate")


def _add_own_certificate_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--certificate", metavar="PEM", type=Path, help="from your own authority")
    parser.add_argument("--key", metavar="PEM", type=Path, help="that certificate's key")


def _brought(arguments: argparse.Namespace) -> "Credential | None":
    from pplpd.identity.credentials import Credential

    if bool(arguments.key) != bool(arguments.certificate):
        raise InputError("--key and --certificate go together")
    return Credential(arguments.key, arguments.certificate) if arguments.key else None


def initialise(arguments: argparse.Namespace) -> None:
    """Writes the configuration, a key, a certificate and a card to give to peers."""
    from pplpd.identity import initialise

    folder = arguments.folder.absolute()
    settings = {key: getattr(arguments, key) for key in ("name", "listen", "advertise")}
    settings["graph"] = {"path": str(arguments.graph.absolute()), **reading_options(arguments)}
    config, card = initialise.initialise(
        folder,
        {key: value for key, value in settings.items() if value is not None},
        _brought(arguments),
        for_service=arguments.system or folder.resolve() == SYSTEM_FOLDER,
    )
    _print_identity(arguments, config, card)
    option = "" if folder == SYSTEM_FOLDER else f" -c {arguments.folder / 'pplpd.toml'}"
    remark(f"Send the card to your peer, and add theirs with `pplpd{option} peer add CARD`.")


def _print_identity(arguments: argparse.Namespace, config: Config, card: Path | None) -> None:
    from pplpd.identity.cards import advertised_address, own_certificates

    fields = {"name": config.name, "address": str(advertised_address(config))}
    if card:
        fields["card"] = str(card)
    _print_with_certificates(arguments, fields, [c.describe() for c in own_certificates(config)])


def _print_with_certificates(
    arguments: argparse.Namespace, fields: dict[str, str], certificates: list[dict[str, str]]
) -> None:
    fields = fields | certificates[0]
    for following in certificates[1:]:
        fields |= {f"next_{key}": value for key, value in following.items()}
    if arguments.json:
        print_json(fields)
    else:
        print_fields((key.replace("_", " "), value) for key, value in fields.items())


def add_peer(arguments: argparse.Namespace) -> None:
    """Writes peers/NAME.toml with the default policy, and prints the fingerprint to compare."""
    from pplpd.identity import cards

    config = load_config(given_config(arguments))
    card, pins = cards.add_peer(config, arguments.card, replace=arguments.replace)
    policy = cards.peer_file(config, card.name)
    fields = {"name": card.name, "address": str(card.address), "policy": str(policy)}
    _print_with_certificates(arguments, fields, [pin.describe() for pin in pins])
    remark(f'Compare the fingerprint with what "pplpd cert show" prints at {card.name}. {_RELOAD}')


def list_peers(arguments: argparse.Namespace) -> None:
    """As the files say; `pplpd status` shows the daemon's view."""
    from pplpd.identity.cards import pinned

    config = load_config(given_config(arguments))
    files = load_peer_settings(config.peers)
    pins = {name: pinned(config, name, settings) for name, settings in files.items()}
    peers = [
        {
            "name": name,
            "address": str(settings.address),
            "we_ask_in": settings.ask.mode,
            "may_ask_in": list(settings.answer.modes),
            **pins[name][-1].describe(),
        }
        for name, settings in files.items()
    ]
    if arguments.json:
        print_json(peers)
    elif peers:
        rows = [(p | {"may_ask_in": ",".join(p["may_ask_in"]) or "-"}).values() for p in peers]
        print_table([key.replace("_", " ") for key in peers[0]], map(list, rows))
    else:
        remark("There are no peers yet. Add one with `pplpd peer add CARD`.")
    for name, certificates in pins.items():
        for earlier in certificates[:-1]:
            remark(
                f"note: we still trust {name}'s earlier certificate, "
                f"{earlier.describe()['fingerprint']}. Once it has switched, add its new card."
            )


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


def remove_peer(arguments: argparse.Namespace) -> None:
    """Its charges stay in the ledger, in case it is added again."""
    from pplpd.identity import cards

    cards.remove_peer(load_config(given_config(arguments)), arguments.name)
    if arguments.json:
        print_json({"removed": arguments.name})
    remark(f"Removed {arguments.name}. A running daemon cuts it off at `pplpd reload`.")


def show_certificates(arguments: argparse.Namespace) -> None:
    _print_identity(arguments, load_config(given_config(arguments)), None)


def rewrite_card(arguments: argparse.Namespace) -> None:
    from pplpd.identity.cards import write_card

    path = given_config(arguments)
    config = load_config(path)
    _print_identity(arguments, config, write_card(config, path.parent))


def renew(arguments: argparse.Namespace) -> None:
    """The new card holds both certificates, so peers can add it whenever they like."""
    from pplpd.identity import credentials

    credentials.renew(load_config(given_config(arguments)), _brought(arguments))
    rewrite_card(arguments)
    remark(
        'Run `pplpd reload`, and send the card to each peer for "pplpd peer add --replace". '
        "Once all have it, run `pplpd cert activate`."
    )


def activate(arguments: argparse.Namespace) -> None:
    """Do this once every peer has added the card that `renew` wrote."""
    from pplpd.identity import credentials

    credentials.activate(load_config(given_config(arguments)))
    rewrite_card(arguments)
    remark(
        f"{_RELOAD} The card now holds the new certificate alone: send it out once more, "
        "as peers trust the old key until they add it."
    )
