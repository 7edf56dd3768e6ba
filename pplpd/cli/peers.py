"""The commands that set up and inspect peers: `pair`, `peer` and `overlap`."""

import argparse
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import msgspec

from pplpd.api.replies import IdCheckReport, LastIdCheck, PingReport
from pplpd.cli.arguments import (
    Commands,
    add_command,
    add_group,
    add_timeout_option,
    chosen,
    connect,
    given_config,
)
from pplpd.cli.graph_files import read_with_progress
from pplpd.cli.identity import RELOAD, certificate_report
from pplpd.cli.output import Aside, Report, aligned, as_warnings, table
from pplpd.cli.query_commands import describe_left
from pplpd.core.policy import (
    IDS_PER_REQUEST,
    PRESETS,
    Mode,
    PeerSettings,
    Policy,
    Suite,
    hides_pair,
    load_peer_settings,
)
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.model.settings import load_config
from pplpd.model.system import locked
from pplpd.model.text import duration, listed, percent, size

if TYPE_CHECKING:
    from pplpd.analysis.risk import Risk
    from pplpd.cli.peer_files import Change, PendingPeer
    from pplpd.model.graph import Graph


def register(commands: Commands) -> None:
    parser = add_command(commands, "pair", pair)
    parser.add_argument("card", metavar="CARD", type=Path)
    parser.add_argument(
        "--policy",
        choices=PRESETS,
        help="standard (the default) limits what a cheating peer can learn; trusted is for a peer "
        "under contract; wary adds noise to each count",
    )
    parser.add_argument(
        "--blind", action="store_true", help="hide our pairs from the peer, and let it hide its own"
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--suggest", action="store_true", help="let the peer ask for our own best links for a node")
    add(
        "--ask-only",
        action="store_true",
        help="answer nothing; with --blind, also forbid our users every other mode",
    )
    parser.add_argument(
        "--replace",
        action="store_true",
        help="update a known peer with this card, and with the other options",
    )

    peer = add_group(commands, "peer", "list, ping, change, remove and add peers")
    add_command(peer, "list", list_peers)
    parser = add_command(peer, "ping", ping)
    parser.add_argument("name")
    add_timeout_option(parser)
    parser = add_command(peer, "set", set_peer)
    parser.add_argument("name")
    parser.add_argument(
        "changes", metavar="KEY=VALUE", nargs="+", help="such as answer.pairs=5000 ask.mode=sealed"
    )
    add_command(peer, "remove", remove_peer).add_argument("name")
    parser = add_command(peer, "add", add_peer)
    parser.add_argument("card", metavar="CARD", type=Path)
    parser.add_argument("--replace", action="store_true", help="update a known peer with this card")

    parser = add_command(commands, "overlap", overlap)
    parser.add_argument("peer", metavar="PEER")
    add_timeout_option(parser)


def pair(arguments: argparse.Namespace) -> Report:
    """Trust the holder of a card, within a budget.

    This writes peers/NAME.toml with budgets that suit our graph, and says how many of our links a
    cheating peer could find.
    """
    from pplpd.analysis.risk import HIGH_SHARE, risk, safer
    from pplpd.cli import peer_files
    from pplpd.core.network.trust_store import peer_warnings

    config = load_config(given_config(arguments))
    options = chosen(arguments, "replace", "blind", "ask_only")
    # The card is checked twice, since reading the graph may take minutes and holds no lock.
    peer_files.check_pairing(config, arguments.card, **options)
    graph, _ = read_with_progress(config.graph)
    with locked(config.peers):
        pending = peer_files.check_pairing(config, arguments.card, **options)
        settings = peer_files.pair(
            pending, arguments.policy, graph.edges, suggest=arguments.suggest, **options
        )

    name, policy, at_risk = pending.card.name, settings.answer, risk(settings.answer, graph)
    changes = peer_files.changes_between(pending.known, settings) if pending.known else {}
    remarks = [*_describe_changes(name, changes, arguments.policy)] if pending.known else []
    if "ask.mode" in changes and _hides_only_new_pairs(settings):
        remarks.append(f"warning: {_open_jobs_warning(name)}")
    remarks.append(_exposure_line(name, policy, at_risk))
    if at_risk.share > HIGH_SHARE and not policy.trusted:
        remarks.append(f"warning: that is a high share; in the peer's file, {safer(policy, graph)}")
    if arguments.blind and arguments.ask_only:
        remarks.append(
            f"We ask only in mode blind, which {name} must allow with `pair --blind`. It learns "
            "when we ask and how often, but not about whom."
        )
    elif arguments.blind:
        remarks += _explain_blind(name, policy, graph)
    if arguments.suggest:
        remarks += _explain_suggest(name, policy, graph)
    remarks += [*_explain_policy(name, policy), *as_warnings(peer_warnings(config, name, settings))]
    if not settings.address:
        remarks.append(
            f'{name} accepts no connections. We can ask it only if its operator runs "pplpd peer '
            f'set {config.name} dial=true"{", and we have no `database`" * bool(config.database)}.'
        )
    return _peer_report(pending, remarks, **_figures(at_risk), changes=changes)


def _figures(at_risk: "Risk") -> dict[str, int]:
    return {"links_at_risk": at_risk.links, "bits_disclosed": at_risk.bits}


def _exposure_line(name: str, policy: Policy, at_risk: "Risk") -> str:
    from pplpd.analysis.risk import bits_sentence

    if not policy.modes:
        return f"Under this policy, we answer nothing to {name}."
    return f"Under this policy, {at_risk.sentence}. {bits_sentence(at_risk.bits)}"


def _describe_changes(name: str, changes: dict[str, "Change"], preset: str | None) -> Iterator[str]:
    if changes:
        yield "Its file has changed:"
    for key, change in changes.items():
        yield f"  {key} from {change.before} to {change.after}{' (looser)' * change.looser}"
    if not preset and changes.keys() <= {"address"}:
        yield "Its policy stays as it was. To write another, add --replace and --policy."
    if looser := [key for key, change in changes.items() if change.looser]:
        yield f"warning: this loosens {listed(looser)}; `pplpd peer set` can take that back"
    if "ask.mode" in looser:
        remedy = f"To hide them, run `pplpd peer set {name} ask.mode=blind`."
        yield f"warning: {name} will now see the pairs that we ask. {remedy}"


def _hides_only_new_pairs(settings: PeerSettings) -> bool:
    return hides_pair(settings.ask.mode) and settings.ask.modes != (settings.ask.mode,)


def _open_jobs_warning(name: str) -> str:
    return (
        f"unfinished jobs keep their mode, and so go on showing {name} their pairs; "
        "`pplpd jobs` lists them, and `pplpd cancel JOB` stops one"
    )


def _explain_blind(name: str, policy: Policy, graph: "Graph") -> Iterator[str]:
    from pplpd.core.answering.leakage import links_leaked_per_pair
    from pplpd.core.protocol.index import index_bytes
    from pplpd.core.protocol.registry import allowed_protocols

    index = size(index_bytes(graph.edges))
    hiding = next(protocol for protocol in allowed_protocols(policy) if protocol.hides_pair)
    links_per_pair = links_leaked_per_pair(hiding, policy)
    yield from (
        f"In mode blind, which {name} must also set up with `pair --blind`:",
        f"  - We gain: {name} learns when we ask and how often, but not about whom.",
        "  - We give up: speed, further scores, and the pairs whose x and y have more neighbours "
        f"together than its blind_size (ours is {policy.blind_size}).",
        f"  - {name} gains the same. Our audit will not show whom it asks about, and "
        "`pairs_per_node` cannot protect anybody.",
        f"  - {name} keeps an encrypted copy of our whole graph, of {index}. It shows roughly how "
        "many links we have, and when they change. Whoever takes its key from our daemon's memory "
        "can read it.",
        f"  - If {name} cheats, reckon {links_per_pair} links for each pair. "
        "If it can guess nearly all our links, as from an old copy, one pair confirms hundreds.",
    )
    if policy.direct_links == "disclose":
        yield (
            f"  - Even if {name} is honest, it is told outright when we link a pair that it asks "
            "about. If a link is sensitive, such as a patient's diagnosis, run "
            f"`pplpd peer set {name} answer.direct_links=hide`."
        )


def _explain_suggest(name: str, policy: Policy, graph: "Graph") -> Iterator[str]:
    from pplpd.core.answering.leakage import links_leaked_by_rows

    def share_of(rows: int) -> str:
        links = links_leaked_by_rows(rows, policy.suggestions, graph)
        return percent(min(1, links / max(1, graph.edges)))

    yield from (
        f"In mode suggest, {name} names a node, and gets its row for one pair of its budget:",
        f"  - A row holds up to {policy.suggestions} nodes that our graph makes likely new links "
        "for it, with rough scores. It never holds one of our links. "
        "`pplpd suggestions ID` shows a row.",
        f"  - {name} can read the ids that it has itself. Others are pseudonyms, but if it cheats, "
        f"each pair lets it try {IDS_PER_REQUEST:,} guesses at them.",
        f"  - Even if {name} is honest, it can infer our links from rows. Reckon "
        f"{share_of(policy.pairs)} of them in {duration(policy.window)}, and "
        f"{share_of(graph.nodes)} from the rows of all nodes. The estimate above includes that.",
    )


def _explain_policy(name: str, policy: Policy) -> Iterator[str]:
    from pplpd.core.protocol.registry import needs_upgraded_peer

    if needs_upgraded_peer(policy):
        yield f"It uses the suite `strict`, so {name} needs a pplpd that has the command `pair`."
    if policy.overlap:
        yield (
            f"`overlap = true` lets {name} check what share of its ids we know. "
            f"Before the first query, run `pplpd overlap {name}` to check that you write ids alike."
        )


def _peer_report(peer: "PendingPeer", remarks: Iterable[str], **details: object) -> Report:
    """Report a peer that has been added, and end by asking the user to check its fingerprint."""
    name, address = peer.card.name, peer.card.address
    fields = {
        "name": name,
        "address": address and str(address),
        "policy": str(peer.path),
        **details,
    }
    compare = f'Compare the fingerprint with what "pplpd cert show" prints at {name}. {RELOAD}'
    return certificate_report(fields, [pin.describe() for pin in peer.pins], [*remarks, compare])


def add_peer(arguments: argparse.Namespace) -> Report:
    """Trust the holder of a card; `pair` is safer.

    This writes peers/NAME.toml with fixed budgets, whatever the size of our graph.
    """
    from pplpd.cli.peer_files import PendingPeer
    from pplpd.core.answering.presets import PLAIN_POLICY

    config = load_config(given_config(arguments))
    with locked(config.peers):
        pending = PendingPeer.of(config, arguments.card)
        if pending.known:
            pending.take_card({}, replace=arguments.replace)
            return _peer_report(pending, [])
        if arguments.replace:
            pending.refuse_twin()
        pending.write(PLAIN_POLICY)
    remarks = []
    if pending.twin:
        remarks.append(f"warning: {pending.twin_problem()}")
    elif arguments.replace:
        remarks.append(
            f"warning: there was no peer {pending.card.name} to replace, so it is a new peer, "
            "with the default policy and fresh budgets"
        )
    remarks.append(
        "`pplpd pair CARD` is safer: this policy trusts the peer not to change its code."
    )
    return _peer_report(pending, remarks)


def set_peer(arguments: argparse.Namespace) -> Report:
    """Change a peer's policy, or how we ask it.

    This keeps the file's comments, and says what is then at risk. The value `none` removes a limit.
    """
    from pplpd.analysis.risk import ending_soon, policy_warnings, risk
    from pplpd.cli.peer_files import PeerEdit
    from pplpd.core.network.trust_store import peer_warnings

    config, name = load_config(given_config(arguments)), arguments.name
    # The changes are checked twice, since reading the graph may take minutes and holds no lock.
    PeerEdit(config, name, arguments.changes)
    graph, _ = read_with_progress(config.graph)
    with locked(config.peers):
        edit = PeerEdit(config, name, arguments.changes)
        edit.save()
    policy = edit.settings.answer
    at_risk = risk(policy, graph)
    warnings = [*policy_warnings(name, policy, graph), *ending_soon(name, policy)]
    if "ask.mode" in edit.changes and _hides_only_new_pairs(edit.settings):
        warnings.append(_open_jobs_warning(name))
    warnings += peer_warnings(config, name, edit.settings)
    fields = {"name": name, "policy": str(edit.path), "changes": edit.changes}
    changes = aligned(
        (key, f"from {change.before or 'absent'} to {change.after or 'absent'}")
        for key, change in edit.changes.items()
    )
    return Report(
        {**fields, **_figures(at_risk), "warnings": warnings},
        [*changes, _exposure_line(name, policy, at_risk)],
        remarks=[*as_warnings(warnings), RELOAD if edit.changes else "Nothing has changed."],
    )


def list_peers(arguments: argparse.Namespace) -> Report:
    """List the peers.

    This reads their files. To see what the running daemon has loaded, use `pplpd status`.
    """
    from pplpd.core.network.trust_store import pinned

    config = load_config(given_config(arguments))
    if not (files := load_peer_settings(config.peers)):
        return Report([], [Aside("There are no peers yet. Add one with `pplpd pair CARD`.")])
    pins = {name: pinned(config, name, settings) for name, settings in files.items()}
    peers = [
        {
            "name": name,
            "address": settings.address and str(settings.address),
            "we_ask_in": settings.ask.mode,
            "may_ask_in": list(settings.answer.modes),
            **msgspec.structs.asdict(pins[name][-1].describe()),
        }
        for name, settings in files.items()
    ]
    rows = [
        (
            p | {"address": p["address"] or "-", "may_ask_in": ",".join(p["may_ask_in"]) or "-"}
        ).values()
        for p in peers
    ]
    text = table([key.replace("_", " ") for key in peers[0]], map(list, rows))
    notes = [
        f"note: we still trust {name}'s earlier certificate, {earlier.fingerprint}. "
        "Once it has switched, add its new card."
        for name, certificates in pins.items()
        for earlier in certificates[:-1]
    ]
    return Report(peers, text, remarks=notes)


def remove_peer(arguments: argparse.Namespace) -> Report:
    """Stop trusting a peer.

    Its charges stay in the ledger, so that adding it again gives it no fresh budget.
    """
    from pplpd.cli.peer_files import existing_file

    config = load_config(given_config(arguments))
    with locked(config.peers):
        existing_file(config, arguments.name).unlink()
    note = f"Removed {arguments.name}. A running daemon cuts it off at `pplpd reload`."
    return Report({"removed": arguments.name}, remarks=[note])


def ping(arguments: argparse.Namespace) -> Report:
    """Reach a peer, and show its terms and our budget.

    The ping goes through our daemon, and costs no budget.
    """
    reply = connect(arguments).call("ping", peer=arguments.name)
    return Report(reply, _ping_lines(arguments.name, msgspec.convert(reply, PingReport)))


def _ping_lines(name: str, report: PingReport) -> Iterator[str]:
    terms = report.terms
    yield f"{name} answered in {report.ms} ms. Its terms for us:"
    special = {"window": duration(terms["window"]), "epsilon": terms.get("epsilon") or "off"}
    yield from aligned(
        (f"  {key}", special.get(key) or _in_words(value))
        for key, value in (terms | special).items()
        if value is not None and not key.startswith(("left", "used", "prefixes_differ", "index"))
    )
    if index := terms.get("index"):
        yield f"Its index for mode blind has {size(index['bytes'])}."
    elif terms.get("index_failed"):
        yield "It has failed to build its index for mode blind."
    elif (progress := terms.get("index_progress")) is not None:
        yield f"It is building its index for mode blind ({progress:.0%})."
    yield f"Left: {describe_left(msgspec.convert(terms.get('left'), BudgetLeft | None))}."
    yield f"Ids: {describe_id_check(report.ids)}."
    yield from map(Aside, as_warnings(report.warnings))


def _in_words(value: object) -> str:
    """Format one of a peer's terms. Hide unknown text, which could urge us to reveal our pairs."""
    if isinstance(value, list):
        return ", ".join(map(_in_words, value)) or "none"
    known = *get_args(Mode), *get_args(Suite), "disclose", "hide"
    if isinstance(value, str) and value not in known and not re.fullmatch("[0-9-]+", value):
        return "(unknown)"
    return str(value).lower()


def overlap(arguments: argparse.Namespace) -> Report:
    """Check what share of our ids a peer knows.

    Neither side learns which ids those are. A peer allows three checks in each window.
    """
    reply = connect(arguments, progress=True).call("overlap", peer=arguments.peer)
    check = msgspec.convert(reply, IdCheckReport)
    advice = [
        "warning: that is near zero, so its graph adds next to nothing. Likely causes:",
        *(f"  - {cause}" for cause in check.causes),
        "Compare what `pplpd graph FILE` shows on each side.",
    ]
    text = [f"{arguments.peer} knows {_share(check)}."]
    return Report(reply, text, remarks=advice if check.causes else ())


def describe_id_check(check: LastIdCheck | None) -> str:
    return f"checked {check.time}: it knew {_share(check)}" if check else "never checked"


def _share(check: IdCheckReport | LastIdCheck) -> str:
    interval = f" (95% interval: {check.low:.1%} to {check.high:.1%})"
    return f"{check.share:.1%} of our ids{'' if check.low == check.high else interval}"
