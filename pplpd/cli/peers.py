"""`pair`, `peer` and `overlap`: whom we talk to, and on what terms."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import msgspec

from pplpd.api.replies import IdCheckReport, LastIdCheck, PingReport
from pplpd.cli.arguments import (
    Commands,
    add_command,
    add_group,
    add_timeout_option,
    connect,
    given_config,
)
from pplpd.cli.forecasts import describe_left
from pplpd.cli.identity import RELOAD, print_with_certificates
from pplpd.cli.output import print_fields, print_json, print_table, reading_progress, remark
from pplpd.core.policy import PRESETS, Mode, PeerSettings, Suite, load_peer_settings
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.model.settings import load_config
from pplpd.model.text import duration, listed, size
from pplpd.storage.locks import locked

if TYPE_CHECKING:
    from pplpd.cli.changes import Change
    from pplpd.cli.pairing import PendingPeer
    from pplpd.model.graph import Graph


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
        "--blind", action="store_true", help="hide our pairs from the peer, and let it hide its own"
    )
    parser.add_argument(
        "--replace",
        action="store_true",
        help="take a known peer's new card, a new --policy, or --blind",
    )

    peer = add_group(commands, "peer", "list, ping, change, remove and add peers")
    add_command(peer, "list", list_peers, "list the peers")
    summary = "reach a peer, and show its terms and our budget"
    parser = add_command(peer, "ping", ping, summary)
    parser.add_argument("name")
    add_timeout_option(parser)
    parser = add_command(peer, "set", set_peer, "change a peer's policy, or how we ask it")
    parser.add_argument("name")
    parser.add_argument(
        "changes", metavar="KEY=VALUE", nargs="+", help="such as answer.pairs=5000 ask.mode=sealed"
    )
    add_command(peer, "remove", remove_peer, "stop trusting a peer").add_argument("name")
    add = add_command(peer, "add", add_peer, "trust the holder of a card; `pair` is safer")
    add.add_argument("card", metavar="CARD", type=Path)
    add.add_argument("--replace", action="store_true", help="take a known peer's new card")

    parser = add_command(commands, "overlap", overlap, "check what share of our ids a peer knows")
    parser.add_argument("peer", metavar="PEER")
    add_timeout_option(parser)


def pair(arguments: argparse.Namespace) -> None:
    """Writes peers/NAME.toml, with budgets that fit our graph, and says what is at risk."""
    from pplpd.analysis.risk import HIGH_SHARE, risk, safer
    from pplpd.cli.changes import changes_between
    from pplpd.cli.pairing import check_pairing, pair
    from pplpd.readers.graphs import read_graph

    config = load_config(given_config(arguments))
    options = {"replace": arguments.replace, "blind": arguments.blind}
    check_pairing(config, arguments.card, **options)  # now too, as the graph may take minutes
    with reading_progress() as progress:
        graph, _ = read_graph(config.graph, progress)
    with locked(config.peers):
        pending = check_pairing(config, arguments.card, **options)
        settings = pair(pending, arguments.policy, graph.edges, **options)
    at_risk = risk(settings.answer, graph)

    changes = changes_between(pending.known, settings) if pending.known else {}
    _print_peer(arguments, pending, {"links_at_risk": at_risk.links, "changes": changes})
    if pending.known:
        _say_what_changed(pending.card.name, changes, arguments.policy)
        if "ask.mode" in changes and settings.ask.mode == "blind":
            remark(f"warning: {_open_jobs_warning(pending.card.name)}")
    remark(f"Under this policy, {at_risk.sentence}.")
    if at_risk.share > HIGH_SHARE and not settings.answer.trusted:
        remark(
            f"warning: that is a high share; in the peer's file, {safer(settings.answer, graph)}"
        )
    if arguments.blind:
        _explain_blind(pending.card.name, settings, graph)
    _explain(pending.card.name, settings)


def _say_what_changed(name: str, changes: dict[str, "Change"], policy: str | None) -> None:
    if changes:
        remark("Its file has changed:")
    for key, change in changes.items():
        remark(f"  {key} from {change.before} to {change.after}{' (looser)' * change.looser}")
    if not policy and changes.keys() <= {"address"}:
        remark("Its policy stays as it was. To write another, add --replace and --policy.")
    if looser := [key for key, change in changes.items() if change.looser]:
        remark(f"warning: this loosens {listed(looser)}; `pplpd peer set` can take that back")
    if "ask.mode" in looser:
        remedy = f"To hide them, run `pplpd peer set {name} ask.mode=blind`."
        remark(f"warning: {name} will now see the pairs that we ask. {remedy}")


def _open_jobs_warning(name: str) -> str:
    return (
        f"unfinished jobs keep their mode, and so go on showing {name} their pairs; "
        "`pplpd jobs` lists them, and `pplpd cancel JOB` stops one"
    )


def _explain_blind(name: str, settings: PeerSettings, graph: "Graph") -> None:
    from pplpd.core.answering.leakage import links_leaked_per_pair
    from pplpd.core.protocol.blind import BLIND
    from pplpd.core.protocol.index import index_bytes

    policy, index = settings.answer, size(index_bytes(graph.edges))
    for line in (
        f"In mode blind, which {name} must also set up with `pair --blind`:",
        f"  - We gain: {name} learns when we ask and how often, but not about whom.",
        "  - We give up: speed, further scores, and the pairs whose x and y have more neighbours "
        f"together than its blind_size (ours is {policy.blind_size}).",
        f"  - {name} gains the same. Our audit will not show whom it asks about, and "
        "`pairs_per_node` cannot protect anybody.",
        f"  - {name} keeps an encrypted copy of our whole graph, of {index}. It shows roughly how "
        "many links we have, and when they change. Whoever takes its key from our daemon's memory "
        "can read it.",
        f"  - If {name} cheats, reckon {links_leaked_per_pair(BLIND, policy)} links for each pair. "
        "If it can guess nearly all our links, as from an old copy, one pair confirms hundreds.",
    ):
        remark(line)
    if policy.direct_links == "disclose":
        remark(
            f"  - Even if {name} is honest, it is told outright when we link a pair that it asks "
            "about. If a link is sensitive, such as a patient's diagnosis, run "
            f"`pplpd peer set {name} answer.direct_links=hide`."
        )


def _explain(name: str, settings: PeerSettings) -> None:
    from pplpd.core.protocol.registry import needs_upgraded_peer

    if needs_upgraded_peer(settings.answer):
        remark(f"It uses the suite `strict`, so {name} needs a pplpd that has the command `pair`.")
    if settings.answer.overlap:
        remark(
            f"`overlap = true` lets {name} check what share of its ids we know. "
            f"Before the first query, run `pplpd overlap {name}` to check that you write ids alike."
        )
    _ask_to_compare(name)


def set_peer(arguments: argparse.Namespace) -> None:
    """It keeps the file's comments, and says what is then at risk. `none` removes a limit."""
    from pplpd.analysis.risk import ending_soon, policy_warnings, risk
    from pplpd.cli.editing import PeerEdit
    from pplpd.readers.graphs import read_graph

    config, name = load_config(given_config(arguments)), arguments.name
    PeerEdit(config, name, arguments.changes)  # checked now too, as the graph may take minutes
    with reading_progress() as progress:
        graph, _ = read_graph(config.graph, progress)
    with locked(config.peers):
        edit = PeerEdit(config, name, arguments.changes)
        edit.save()
    policy = edit.settings.answer
    at_risk = risk(policy, graph)
    warnings = [*policy_warnings(name, policy, graph), *ending_soon(name, policy)]
    if "ask.mode" in edit.changes and edit.settings.ask.mode == "blind":
        warnings.append(_open_jobs_warning(name))
    if arguments.json:
        fields = {"name": name, "policy": str(edit.path), "changes": edit.changes}
        print_json({**fields, "links_at_risk": at_risk.links, "warnings": warnings})
    else:
        print_fields(
            (key, f"from {change.before or 'absent'} to {change.after or 'absent'}")
            for key, change in edit.changes.items()
        )
        print(f"Under this policy, {at_risk.sentence}.")
    for warning in warnings:
        remark(f"warning: {warning}")
    remark(RELOAD if edit.changes else "Nothing has changed.")


def add_peer(arguments: argparse.Namespace) -> None:
    """Writes peers/NAME.toml with fixed budgets, whatever the size of our graph."""
    from pplpd.cli.pairing import PendingPeer
    from pplpd.core.answering.presets import PLAIN_POLICY

    config = load_config(given_config(arguments))
    with locked(config.peers):
        pending = PendingPeer.of(config, arguments.card)
        if pending.known:
            pending.take_card(replace=arguments.replace)
        else:
            if arguments.replace:
                pending.refuse_twin()
            pending.write(PLAIN_POLICY)
    _print_peer(arguments, pending, {})
    if pending.twin:
        remark(f"warning: {pending.twin_problem()}")
    elif arguments.replace and not pending.known:
        remark(
            f"warning: there was no peer {pending.card.name} to replace, so it is a new peer, "
            "with the default policy and fresh budgets"
        )
    if not pending.known:
        remark("`pplpd pair CARD` is safer: this policy trusts the peer not to change its code.")
    _ask_to_compare(pending.card.name)


def _print_peer(
    arguments: argparse.Namespace, peer: "PendingPeer", more: dict[str, object]
) -> None:
    fields = {"name": peer.card.name, "address": str(peer.card.address), "policy": str(peer.path)}
    pins = [pin.describe() for pin in peer.pins]
    print_with_certificates(arguments, {**fields, **(more if arguments.json else {})}, pins)


def _ask_to_compare(name: str) -> None:
    remark(f'Compare the fingerprint with what "pplpd cert show" prints at {name}. {RELOAD}')


def list_peers(arguments: argparse.Namespace) -> None:
    """As the files say; `pplpd status` shows the daemon's view."""
    from pplpd.core.network.trust_store import pinned

    config = load_config(given_config(arguments))
    files = load_peer_settings(config.peers)
    pins = {name: pinned(config, name, settings) for name, settings in files.items()}
    peers = [
        {
            "name": name,
            "address": str(settings.address),
            "we_ask_in": settings.ask.mode,
            "may_ask_in": list(settings.answer.modes),
            **msgspec.structs.asdict(pins[name][-1].describe()),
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
                f"{earlier.fingerprint}. Once it has switched, add its new card."
            )


def remove_peer(arguments: argparse.Namespace) -> None:
    """Its charges stay in the ledger, in case it is added again."""
    from pplpd.cli import pairing

    pairing.remove_peer(load_config(given_config(arguments)), arguments.name)
    if arguments.json:
        print_json({"removed": arguments.name})
    remark(f"Removed {arguments.name}. A running daemon cuts it off at `pplpd reload`.")


def ping(arguments: argparse.Namespace) -> None:
    """Goes through our daemon, and costs no budget."""
    with connect(arguments) as client:
        reply = client.call("ping", peer=arguments.name)
    if arguments.json:
        print_json(reply)
        return
    report = msgspec.convert(reply, PingReport)
    terms = report.terms
    print(f"{arguments.name} answered in {report.ms} ms. Its terms for us:")
    special = {"window": duration(terms["window"]), "epsilon": terms.get("epsilon") or "off"}
    print_fields(
        (f"  {key}", special.get(key) or _in_words(value))
        for key, value in (terms | special).items()
        if value is not None and not key.startswith(("left", "used", "prefixes_differ", "index"))
    )
    if index := terms.get("index"):
        print(f"Its index for mode blind has {size(index['bytes'])}.")
    elif terms.get("index_failed"):
        print("It has failed to build its index for mode blind.")
    elif (progress := terms.get("index_progress")) is not None:
        print(f"It is building its index for mode blind ({progress:.0%}).")
    print(f"Left: {describe_left(msgspec.convert(terms.get('left'), BudgetLeft | None))}.")
    print(f"Ids: {describe_id_check(report.ids)}.")
    for warning in report.warnings:
        remark(f"warning: {warning}")


def _in_words(value: object) -> str:
    """Show only text that we know, since the peer's own could advise leaving the mode `blind`."""
    if isinstance(value, list):
        return ", ".join(map(_in_words, value)) or "none"
    known = *get_args(Mode), *get_args(Suite), "disclose", "hide"
    if isinstance(value, str) and value not in known and not re.fullmatch("[0-9-]+", value):
        return "(unknown)"
    return str(value).lower()


def overlap(arguments: argparse.Namespace) -> None:
    """Neither side learns which ids. A peer allows three checks in a window."""
    with connect(arguments, progress=True) as client:
        reply = client.call("overlap", peer=arguments.peer)
    report = msgspec.convert(reply, IdCheckReport)
    if arguments.json:
        print_json(reply)
    else:
        print(f"{arguments.peer} knows {_share(report)}.")
    if report.causes:
        remark("warning: that is near zero, so its graph adds next to nothing. Likely causes:")
        for cause in report.causes:
            remark(f"  - {cause}")
        remark("Compare what `pplpd graph FILE` shows on each side.")


def describe_id_check(check: LastIdCheck | None) -> str:
    return f"checked {check.time}: it knew {_share(check)}" if check else "never checked"


def _share(check: IdCheckReport | LastIdCheck) -> str:
    interval = f" (95% interval: {check.low:.1%} to {check.high:.1%})"
    return f"{check.share:.1%} of our ids{'' if check.low == check.high else interval}"
