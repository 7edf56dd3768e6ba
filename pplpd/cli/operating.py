"""The commands that operate the daemon: `run`, `check`, `reload`, `status` and `state import`."""

import argparse
import os
import signal
import time
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from pplpd.api import replies
from pplpd.api.client import Client
from pplpd.api.progress import QUIET_SECONDS, pending
from pplpd.api.rpc import NoSuchMethodError
from pplpd.api.waiting import Waiting
from pplpd.cli.arguments import (
    Commands,
    add_command,
    add_group,
    add_timeout_option,
    connect,
    given_config,
)
from pplpd.cli.output import Aside, Report, aligned, as_warnings
from pplpd.cli.peers import describe_id_check
from pplpd.cli.query_commands import describe_left
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.model.errors import DaemonDownError, PplpdError, TimedOutError
from pplpd.model.results import IndexStatus
from pplpd.model.settings import load_config
from pplpd.model.text import counted, listed, size
from pplpd.readers.startup import without_collection

_POLL_SECONDS = 0.05


def register(commands: Commands) -> None:
    add_command(commands, "run", run, reports=False)
    add_command(commands, "check", check)
    parser = add_command(commands, "reload", reload)
    parser.add_argument(
        "--accept-shrink", action="store_true", help="accept a graph that has lost many links"
    )
    add_timeout_option(parser)
    parser = add_command(commands, "status", status)
    parser.add_argument("--wait", action="store_true", help="first wait until the daemon is ready")
    add_timeout_option(parser)
    add_command(
        add_group(commands, "state", "move the ledger and the jobs"), "import", import_state
    )


def run(arguments: argparse.Namespace) -> Report:
    """Run the daemon in the foreground.

    It logs to standard error. SIGHUP reloads it, and SIGTERM or Ctrl-C stops it cleanly.
    """
    # In a container we may be process 1, which ignores any signal that it has no handler for. The
    # daemon sets its own handler only after the slow imports below, so this one serves until then.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    with without_collection():
        from pplpd.daemon.lifecycle import run

    run(given_config(arguments))
    return Report()


def check(arguments: argparse.Namespace) -> Report:
    """Test everything that the daemon needs to start, and change nothing."""
    from pplpd.daemon.check import check

    def graph_in_use() -> replies.GraphSummary | None:
        with suppress(PplpdError):
            return msgspec.convert(connect(arguments).call("status"), replies.Status).graph
        return None

    def protected_in_use() -> list[str] | None:
        with suppress(PplpdError):
            return msgspec.convert(connect(arguments).call("protected"), list[str])
        return None

    found = check(given_config(arguments), graph_in_use, protected_in_use)
    return Report(found, _check_lines(found))


def _check_lines(found: replies.CheckReport) -> Iterator[str]:
    yield from aligned(
        [
            ("graph", _graph_line(found.graph)),
            *([("protected", _protected_line(found.protected))] if found.protected else []),
            ("backend", f"{found.backend} ({found.backend_reason})"),
            ("certificate", f"expires {found.certificate.expires}"),
            *((f"peer {peer.name}", _policy_line(peer)) for peer in found.peers),
        ]
    )
    yield from (Aside(f"note: {n}") for n in found.graph["notes"] if n not in found.warnings)
    yield from map(Aside, as_warnings(found.warnings))
    yield from (Aside(f"advice: {advice}") for advice in found.advice)
    yield f"{found.name} is ready to {'reload' if found.running else 'run'}."


def _protected_line(report: replies.ProtectedReport) -> str:
    new = "" if report.new is None else f"{report.new:,} new, "
    verb = "matches" if report.unmatched == 1 else "match"
    return f"{counted(report.ids, 'id')}: {new}{report.unmatched:,} {verb} no node"


def _policy_line(peer: replies.PolicyReport) -> str:
    return peer.exposure.summary + "".join(
        f" {counted(count, 'node')} {'is' if count == 1 else 'are'} "
        f"{'over' if key.startswith('max_') else 'too large for'} its {key}."
        for key, count in peer.oversized_nodes.items()
        if count
    )


def reload(arguments: argparse.Namespace) -> Report:
    """Make the daemon read its graph, peers and configuration again.

    The command waits for the outcome. If the reload fails, the daemon keeps what it had.
    """
    # The parameter is sent only if it is set, since an older daemon would refuse it.
    options = {"accept_shrink": True} if arguments.accept_shrink else {}
    reply = connect(arguments).call("reload", **options)
    loaded = msgspec.convert(reply, replies.ReloadReport)
    state = "new" if loaded.graph_changed else "unchanged"
    text = [
        f"Reloaded. Graph {state}: {loaded.nodes:,} nodes, {loaded.edges:,} links. "
        f"Peers: {loaded.peers}."
    ]
    if loaded.protected:
        text.append(f"Protected: {_protected_line(loaded.protected)}.")
    return Report(reply, text, remarks=as_warnings(loaded.warnings))


def status(arguments: argparse.Namespace) -> Report:
    """Show the daemon's state, and any warnings.

    The exit status is 0 if the daemon is ready, even if it has warnings.
    """
    client = connect(arguments)
    if arguments.wait:
        _wait_until_ready(client, arguments.waiting)
    left = {}
    with suppress(NoSuchMethodError):
        left = client.call("left")
    reply = client.call("status")
    peers = [peer | {"left": left.get(peer["name"])} for peer in reply["peers"]]
    text = _status_lines(
        msgspec.convert(reply, replies.Status), msgspec.convert(left, dict[str, BudgetLeft | None])
    )
    return Report(reply | {"peers": peers}, text)


def _wait_until_ready(client: Client, waiting: Waiting) -> None:
    """Poll the daemon's socket, which it makes only once it is ready."""
    with pending("daemon", QUIET_SECONDS) as show_progress:
        while True:
            try:
                client.call("status")
                return
            except DaemonDownError as error:
                if waiting.seconds_left <= 0:
                    raise TimedOutError(f"timed out; {error}") from None
            show_progress()
            time.sleep(_POLL_SECONDS)


def _status_lines(report: replies.Status, left: dict[str, BudgetLeft | None]) -> list[str]:
    masks, jobs = report.masks, report.jobs
    health = "needs attention" if report.warnings else "all is well"
    return aligned(
        [
            (report.name, f"ready, {health} (pplpd {report.version}, pid {report.pid})"),
            ("listening", f"{report.listen or 'on no port'}, since {report.started}"),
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
    kinds = [kind for kind in ("outgoing", "incoming", "standby") if getattr(peer, kind)]
    state = f"connected ({listed(kinds)})" if kinds else "out of reach" if peer.error else "idle"
    expiry = f"certificate expires {peer.certificate.expires[:10]}"
    return f"{peer.address or 'no address'}, {state}, {expiry}; ids {describe_id_check(peer.ids)}"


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


def import_state(arguments: argparse.Namespace) -> Report:
    """Copy the state folder into the PostgreSQL database.

    Stop the daemon first. A second run copies only what is new.
    """
    import trio

    from pplpd.daemon.state import import_files

    config = load_config(given_config(arguments))
    imported = trio.run(import_files, config)
    if imported.charges or imported.audit_entries or imported.jobs:
        text = [
            f"Imported {counted(imported.charges, 'charge')}, "
            f"{counted(imported.audit_entries, 'line')} of the audit and "
            f"{counted(imported.jobs, 'job')} from {config.state}."
        ]
        for old, new in imported.renumbered.items():
            text.append(f"Job {old} is now job {new}, since its number was taken.")
    else:
        text = [f"The database has all that is in {config.state}."]
    return Report(msgspec.to_builtins(imported, str_keys=True), text)
