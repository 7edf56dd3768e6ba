"""`run`, `check`, `reload`, `status` and `state import`."""

import argparse
import math
import time
from contextlib import suppress

import msgspec

from pplpd.api import replies
from pplpd.api.client import Client
from pplpd.api.progress import QUIET_SECONDS, pending
from pplpd.api.rpc import NoSuchMethodError
from pplpd.cli.arguments import (
    Commands,
    add_command,
    add_group,
    add_timeout_option,
    connect,
    given_config,
)
from pplpd.cli.forecasts import describe_left
from pplpd.cli.output import print_fields, print_json, remark
from pplpd.cli.peers import describe_id_check
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.model.errors import DaemonDownError, PplpdError, TimedOutError
from pplpd.model.results import IndexStatus
from pplpd.model.settings import load_config
from pplpd.model.text import counted, size
from pplpd.readers.startup import without_collection

_POLL_SECONDS = 0.05


def register(commands: Commands) -> None:
    add_command(commands, "run", run, "run the daemon in the foreground", reports=False)
    add_command(commands, "check", check, "try everything that a start would, and change nothing")
    parser = add_command(commands, "reload", reload, "take up a new graph, peers and policy")
    parser.add_argument("--accept-shrink", action="store_true", help="a loss of links is meant")
    add_timeout_option(parser)
    parser = add_command(commands, "status", status, "show whether all is well")
    parser.add_argument("--wait", action="store_true", help="first wait until the daemon is ready")
    add_timeout_option(parser)
    state = add_group(commands, "state", "move the ledger and the jobs")
    add_command(state, "import", import_state, "copy the state folder into `database`")


def run(arguments: argparse.Namespace) -> None:
    """It logs to standard error. SIGHUP reloads; SIGTERM and Ctrl-C stop it in good order."""
    with without_collection():
        from pplpd.daemon.run import run

    run(given_config(arguments))


def check(arguments: argparse.Namespace) -> None:
    from pplpd.daemon.check import check

    def graph_in_use() -> replies.GraphSummary | None:
        with suppress(PplpdError), connect(arguments) as client:
            return msgspec.convert(client.call("status"), replies.Status).graph
        return None

    def protected_in_use() -> list[str] | None:
        with suppress(PplpdError), connect(arguments) as client:
            return msgspec.convert(client.call("protected"), list[str])
        return None

    report = check(given_config(arguments), graph_in_use, protected_in_use)
    if arguments.json:
        print_json(report)
        return
    print_fields(
        [
            ("graph", _graph_line(report.graph)),
            *([("protected", _protected_line(report.protected))] if report.protected else []),
            ("backend", f"{report.backend} ({report.backend_reason})"),
            ("certificate", f"expires {report.certificate.expires}"),
            *((f"peer {peer.name}", _policy_line(peer)) for peer in report.peers),
        ]
    )
    for note in report.graph["notes"]:
        if note not in report.warnings:
            remark(f"note: {note}")
    for warning in report.warnings:
        remark(f"warning: {warning}")
    for advice in report.advice:
        remark(f"advice: {advice}")
    print(f"{report.name} is ready to {'reload' if report.running else 'run'}.")


def _protected_line(report: replies.ProtectedReport) -> str:
    new = "" if report.new is None else f"{report.new:,} new, "
    verb = "matches" if report.unmatched == 1 else "match"
    return f"{counted(report.ids, 'id')}: {new}{report.unmatched:,} {verb} no node"


def _policy_line(peer: replies.PolicyReport) -> str:
    return peer.exposure.summary + "".join(
        f" {counted(count, 'node')} {'is' if count == 1 else 'are'} "
        f"{'too large for' if key == 'blind_size' else 'over'} its {key}."
        for key, count in peer.oversized_nodes.items()
        if count
    )


def reload(arguments: argparse.Namespace) -> None:
    """Waits for the outcome. After a failure the daemon goes on as it was."""
    with connect(arguments) as client:
        # Only if given: a daemon that has not been restarted since an upgrade does not know it.
        reply = client.call("reload", **{"accept_shrink": True} if arguments.accept_shrink else {})
    report = msgspec.convert(reply, replies.ReloadReport)
    if arguments.json:
        print_json(reply)
    else:
        state = "new" if report.graph_changed else "unchanged"
        print(
            f"Reloaded. Graph {state}: {report.nodes:,} nodes, {report.edges:,} links. "
            f"Peers: {report.peers}."
        )
        if report.protected:
            print(f"Protected: {_protected_line(report.protected)}.")
    for warning in report.warnings:
        remark(f"warning: {warning}")


def status(arguments: argparse.Namespace) -> None:
    """Exits 0 once the daemon is ready."""
    with connect(arguments) as client:
        if arguments.wait:
            _wait_until_ready(client, arguments.timeout)
        left = {}
        with suppress(NoSuchMethodError):
            left = client.call("left")
        reply = client.call("status")
    if arguments.json:
        peers = [peer | {"left": left.get(peer["name"])} for peer in reply["peers"]]
        print_json(reply | {"peers": peers})
    else:
        _print_status(
            msgspec.convert(reply, replies.Status),
            msgspec.convert(left, dict[str, BudgetLeft | None]),
        )


def _wait_until_ready(client: Client, timeout: float | None) -> None:
    """Poll the daemon's socket, which it makes only once it is ready."""
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    with pending("daemon", QUIET_SECONDS) as show_progress:
        while True:
            try:
                client.call("status")
                return
            except DaemonDownError as error:
                if time.monotonic() >= deadline:
                    raise TimedOutError(f"timed out; {error}") from None
            show_progress()
            time.sleep(_POLL_SECONDS)


def _print_status(report: replies.Status, left: dict[str, BudgetLeft | None]) -> None:
    masks, jobs = report.masks, report.jobs
    health = "needs attention" if report.warnings else "all is well"
    print_fields(
        [
            (report.name, f"ready, {health} (pplpd {report.version}, pid {report.pid})"),
            ("listening", f"{report.listen}, since {report.started}"),
            ("graph", f"{_graph_line(report.graph)}, loaded {report.graph['loaded']}"),
            (
                "masks",
                f"{int(100 * masks.ready)}% ready, {size(masks.memory)} of "
                f"{size(masks.memory_limit)}, {masks.hits:,} hits, "
                f"{masks.misses:,} misses, backend {report.backend}",
            ),
            (
                "jobs",
                f"{jobs.running} running, {jobs.waiting} waiting, {jobs.queued} queued, "
                f"{jobs.pairs_left:,} pairs left",
            ),
            ("certificate", f"expires {report.certificate.expires}"),
            *((f"peer {peer.name}", _peer_line(peer)) for peer in report.peers),
            *(_index_field(index) for index in report.indexes),
            *(("replica", _replica_line(replica)) for replica in report.replicas),
            *((f"left at {peer}", describe_left(room)) for peer, room in left.items() if room),
            *(("warning", warning) for warning in report.warnings),
        ]
    )


def _graph_line(graph: replies.GraphSummary) -> str:
    return f"{graph['nodes']:,} nodes, {graph['edges']:,} links, {graph['ids']} ids"


def _peer_line(peer: replies.PeerStatus) -> str:
    directions = " and ".join(key for key in ("outgoing", "incoming") if getattr(peer, key))
    state = f"connected ({directions})" if directions else "out of reach" if peer.error else "idle"
    expiry = f"certificate expires {peer.certificate.expires[:10]}"
    return f"{peer.address}, {state}, {expiry}; ids {describe_id_check(peer.ids)}"


def _index_field(index: IndexStatus) -> tuple[str, str]:
    state = {
        "building": f"{index.peer or 'we'} {'is' if index.peer else 'are'} building it",
        "fetching": "we are fetching it",
    }.get(index.state)
    facts = [
        f"{state}, {index.progress:.0%} done" if state else index.state,
        index.bytes and size(index.bytes),
        index.blind_size and f"blind_size {index.blind_size}",
        index.large_nodes and f"{counted(index.large_nodes, 'node')} too large for it",
    ]
    title = f"index of {index.peer}" if index.peer else "our index"
    return title, ", ".join(fact for fact in facts if isinstance(fact, str))


def _replica_line(replica: replies.ReplicaStatus) -> str:
    which = "this one" if replica.this else f"pplpd {replica.version}, pid {replica.pid}"
    return (
        f"{replica.host}, {replica.listen}, graph {replica.graph[:6]}, "
        f"policy {replica.policy[:6]} ({which})"
    )


def import_state(arguments: argparse.Namespace) -> None:
    """Stop the daemon first. A second run copies only what is new."""
    import trio

    from pplpd.daemon.state import import_files

    config = load_config(given_config(arguments))
    imported = trio.run(import_files, config)
    if arguments.json:
        print_json(msgspec.to_builtins(imported, str_keys=True))
    elif imported.charges or imported.audit_entries or imported.jobs:
        print(
            f"Imported {counted(imported.charges, 'charge')}, "
            f"{counted(imported.audit_entries, 'line')} of the audit and "
            f"{counted(imported.jobs, 'job')} from {config.state}."
        )
        for old, new in imported.renumbered.items():
            print(f"Job {old} is now job {new}, since its number was taken.")
    else:
        print(f"The database has all that is in {config.state}.")
