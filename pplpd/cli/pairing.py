"""`pair` and `peer`: whom we talk to, and on what terms."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from pplpd.cli import ping
from pplpd.cli.arguments import Commands, add_command, add_group, given_config
from pplpd.cli.identity import RELOAD, print_with_certificates
from pplpd.cli.output import print_json, print_table, remark
from pplpd.cli.progress import reading_progress
from pplpd.config.daemon import load_config
from pplpd.config.policy import PRESETS, PeerSettings, load_peer_settings
from pplpd.text import duration

if TYPE_CHECKING:
    from pplpd.identity.peer_files import Newcomer


def register(commands: Commands) -> None:
    parser = add_command(commands, "pair", pair, "trust the holder of a card, within a budget")
    parser.add_argument("card", metavar="CARD", type=Path)
    parser.add_argument(
        "--policy",
        choices=PRESETS,
        help="standard (the default) allows for a cheat; trusted is for a peer under contract; "
        "wary adds noise",
    )
    parser.add_argument(
        "--replace", action="store_true", help="take a known peer's new card, or a new --policy"
    )

    peer = add_group(commands, "peer", "list, ping, remove and add peers")
    add_command(peer, "list", list_peers, "list the peers")
    ping.register(peer)
    add_command(peer, "remove", remove_peer, "stop trusting a peer").add_argument("name")
    add = add_command(peer, "add", add_peer, "trust the holder of a card; `pair` is safer")
    add.add_argument("card", metavar="CARD", type=Path)
    add.add_argument("--replace", action="store_true", help="take a known peer's new card")


def pair(arguments: argparse.Namespace) -> None:
    """Writes peers/NAME.toml, with budgets that fit our graph, and says what is at risk."""
    from pplpd.guard.advice import HIGH_SHARE, safer
    from pplpd.guard.exposure import risk
    from pplpd.identity.pairing import check_pairing, pair
    from pplpd.readers.graphs import read_graph

    config = load_config(given_config(arguments))
    newcomer = check_pairing(config, arguments.card, replace=arguments.replace)
    with reading_progress() as progress:
        graph, _ = read_graph(config.graph, progress)
    settings = pair(newcomer, arguments.policy, graph.edges, replace=arguments.replace)
    at_risk = risk(settings.answer, graph)

    _print_peer(arguments, newcomer, {"links_at_risk": at_risk.links})
    if newcomer.known and not arguments.policy:
        remark("Its policy stays as it was. To write another, add --replace and --policy.")
    elif newcomer.known and (changes := _changes(newcomer.known, settings)):
        remark(f"Its policy has changed: {changes}.")
    remark(f"Under this policy, {at_risk.sentence}.")
    if at_risk.share > HIGH_SHARE and not settings.answer.trusted:
        remark(
            f"warning: that is a high share; in the peer's file, {safer(settings.answer, graph)}"
        )
    _explain(newcomer.card.name, settings)


def _changes(old: PeerSettings, new: PeerSettings) -> str:
    before, after = (msgspec.to_builtins(each.answer, enc_hook=duration) for each in (old, new))
    return "; ".join(
        f"{key} from {json.dumps(before[key])} to {json.dumps(value)}".replace("null", "none")
        for key, value in after.items()
        if value != before[key]
    )


def _explain(name: str, settings: PeerSettings) -> None:
    from pplpd.protocol.ways import needs_upgraded_peer

    if needs_upgraded_peer(settings.answer):
        remark(f"It uses the suite `strict`, so {name} needs a pplpd that has the command `pair`.")
    if settings.answer.overlap:
        remark(
            f"`overlap = true` lets {name} check what share of its ids we know. "
            f"Before the first query, run `pplpd overlap {name}` to check that you write ids alike."
        )
    _ask_to_compare(name)


def add_peer(arguments: argparse.Namespace) -> None:
    """Writes peers/NAME.toml with fixed budgets, whatever the size of our graph."""
    from pplpd.identity.peer_files import PLAIN_POLICY, Newcomer

    newcomer = Newcomer.of(load_config(given_config(arguments)), arguments.card)
    if newcomer.known:
        newcomer.take_card(replace=arguments.replace)
    else:
        if arguments.replace:
            newcomer.refuse_twin()
        newcomer.write(PLAIN_POLICY)
    _print_peer(arguments, newcomer, {})
    if newcomer.twin:
        remark(f"warning: {newcomer.twin_problem()}")
    elif arguments.replace and not newcomer.known:
        remark(
            f"warning: there was no peer {newcomer.card.name} to replace, so it is a new peer, "
            "with the default policy and fresh budgets"
        )
    if not newcomer.known:
        remark("`pplpd pair CARD` is safer: this policy trusts the peer not to change its code.")
    _ask_to_compare(newcomer.card.name)


def _print_peer(arguments: argparse.Namespace, peer: "Newcomer", more: dict[str, object]) -> None:
    fields = {"name": peer.card.name, "address": str(peer.card.address), "policy": str(peer.path)}
    pins = [pin.describe() for pin in peer.pins]
    print_with_certificates(arguments, {**fields, **(more if arguments.json else {})}, pins)


def _ask_to_compare(name: str) -> None:
    remark(f'Compare the fingerprint with what "pplpd cert show" prints at {name}. {RELOAD}')


def list_peers(arguments: argparse.Namespace) -> None:
    """As the files say; `pplpd status` shows the daemon's view."""
    from pplpd.identity.peer_files import pinned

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
        remark("There are no peers yet. Add one with `pplpd pair CARD`.")
    for name, certificates in pins.items():
        for earlier in certificates[:-1]:
            remark(
                f"note: we still trust {name}'s earlier certificate, "
                f"{earlier.describe()['fingerprint']}. Once it has switched, add its new card."
            )


def remove_peer(arguments: argparse.Namespace) -> None:
    """Its charges stay in the ledger, in case it is added again."""
    from pplpd.identity import peer_files

    peer_files.remove_peer(load_config(given_config(arguments)), arguments.name)
    if arguments.json:
        print_json({"removed": arguments.name})
    remark(f"Removed {arguments.name}. A running daemon cuts it off at `pplpd reload`.")
