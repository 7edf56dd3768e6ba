"""The commands that oversee what peers ask of us: `budget`, `audit`, `suggestions` and `erase`."""

import argparse
from collections.abc import Iterator
from itertools import chain
from typing import Any

import msgspec

from pplpd.api import replies
from pplpd.api.connection import chunks, pages
from pplpd.api.rpc import MAX_ERASED, MAX_PREVIEWED
from pplpd.cli.arguments import Commands, add_command, chosen, connect
from pplpd.cli.output import Aside, Report, aligned, as_warnings, csv_lines, table
from pplpd.core.policy import NODES_NAMED
from pplpd.model.text import counted, duration, percent, printable

_SUMMARY_COLUMNS = [
    *("peer", "removed", "pairs", "spent", "nodes"),
    *("links_disclosed", "links_at_risk", "links", "first", "last", "since", "until"),
    *("suggested", "bits_disclosed"),
]


def register(commands: Commands) -> None:
    any_peer = "one peer, even if it has been removed (default: all)"
    add_command(commands, "budget", budget).add_argument(
        "peer", metavar="PEER", nargs="?", help=any_peer
    )

    parser = add_command(commands, "audit", audit)
    add = parser.add_argument
    add("peer", metavar="PEER", nargs="?", help=any_peer)
    add("--since", metavar="WHEN", help="a date, a time in UTC, or a duration such as 24h")
    add("--until", metavar="WHEN", help="written like --since; a date includes its whole day")
    add("--node", metavar="ID", help="list only the queries that name this id")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--summary", action="store_true", help="sum up what each peer has learnt")
    add("--sent", action="store_true", help="list what our own users have asked of the peers")
    parser.add_argument(
        "--format", choices=("csv", "jsonl"), help="print rows as CSV or JSON lines"
    )

    parser = add_command(commands, "suggestions", suggestions)
    parser.add_argument("ids", metavar="ID", nargs="+")
    parser.add_argument(
        "--peer", metavar="NAME", help="use this peer's length of row (default: 10 entries)"
    )

    add_command(commands, "erase", erase).add_argument("ids", metavar="ID", nargs="+")


def budget(arguments: argparse.Namespace) -> Report:
    """Show what each peer has used, has left, and could learn."""
    reply = connect(arguments).call("budget", peer=arguments.peer)
    if not reply:
        return Report(
            reply, [Aside("There are no peers yet. To see a removed one, give its name.")]
        )
    budgets = msgspec.convert(reply, list[replies.BudgetReport])
    return Report(reply, (line for each in budgets for line in _budget_lines(each)))


def _budget_lines(report: replies.BudgetReport) -> Iterator[str]:
    if report.removed and report.total_pairs:
        pairs = counted(report.total_pairs.used, "pair")
        yield (
            f"{report.peer} is no longer a peer, and gets no more answers. It spent {pairs} in all."
        )
        yield Aside(f"`pplpd audit {report.peer} --summary` says what it learnt.")
        return
    title = f"asked by {report.peer}, last {duration(report.window_seconds)}"
    budgets = {
        "pairs": report.pairs,
        "pairs_per_node (busiest)": report.pairs_per_node,
        "probes": report.probes,
        "total_pairs (ever)": report.total_pairs,
    }
    yield from table(
        (title, "used", "left", "limit"),
        (
            (f"  {name}", _amount(use.used), _amount(use.left), _amount(use.limit))
            for name, use in budgets.items()
            if use
        ),
    )
    if report.expires:
        yield f"  It gets no answers after {report.expires}, in UTC."
    if report.frees_at:
        yield f"  The oldest charge frees at {report.frees_at}."
    yield f"  {report.exposure.summary}"


def _amount(count: int | None) -> str:
    return "no limit" if count is None else f"{count:,}"


def audit(arguments: argparse.Namespace) -> Report:
    """List which peer asked about which pair, or what our users asked.

    The oldest query comes first. Only the daemon's user and root may read the audit.
    """
    # Only the filters that are set are sent, since an older daemon would refuse the others.
    given = chosen(arguments, "peer", "since", "until", "node")
    filters = {key: value for key, value in given.items() if value is not None}
    client = connect(arguments, progress=arguments.summary)
    if arguments.summary:
        summaries = client.call("audit_summary", **filters)
        csv = csv_lines(_SUMMARY_COLUMNS, summaries)
        return Report(iter(summaries), _summary_lines(summaries), csv)

    # The first page is read here, so that an error comes before any output.
    audit_pages = pages(
        client.call, "audit", **filters, **({"sent": True} if arguments.sent else {})
    )
    first_page = next(audit_pages)
    remarks = []
    if filters and not first_page["entries"]:
        caveat = " A query in mode blind names nobody." if "node" in filters else ""
        remarks.append(f"note: no entry of the audit matches.{caveat}")
    entries = (entry for page in chain([first_page], audit_pages) for entry in page["entries"])
    columns = [
        key for key in replies.AuditEntry.__struct_fields__ if arguments.sent or key != "user"
    ]
    csv = csv_lines(columns, entries)
    return Report(entries, map(_entry_line, entries), csv, remarks=remarks)


def _entry_line(row: dict[str, Any]) -> str:
    entry = msgspec.convert(row, replies.AuditEntry)
    ends = (entry.x, entry.y)[: NODES_NAMED.get(entry.kind, 0)]
    pair = " ".join("(erased)" if node is None else repr(node) for node in ends)
    who = f"{entry.user} to {entry.peer}" if entry.user else entry.peer
    return printable(f"{entry.time}  {who}  {entry.kind:6}  {pair}  {entry.outcome}")


def _summary_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    if not rows:
        yield Aside("There are no peers yet.")
    for number, summary in enumerate(msgspec.convert(rows, list[replies.AuditSummary])):
        if number:
            yield ""
        yield from aligned(_summary_fields(summary))
        yield "The audit cannot see:"
        yield from aligned(("  -", text) for text in summary.unseen)


def _summary_fields(summary: replies.AuditSummary) -> Iterator[tuple[str, str]]:
    from pplpd.analysis.risk import bits_sentence

    def of_ours(links: int) -> str:
        return f"{percent(links / max(1, summary.links))} of the {summary.links:,} that we have now"

    yield "peer", summary.peer + ", which was removed" * summary.removed
    yield "audit", f"of {summary.holder}, from {summary.since} to {summary.until}"
    period = f", the first at {summary.first} and the last at {summary.last}"
    yield "pairs", f"{summary.pairs:,}{period if summary.first else ''}"
    for kind, outcomes in summary.outcomes.items():
        yield f"  {kind}", "; ".join(f"{count:,} {outcome}" for outcome, count in outcomes.items())
    yield "nodes named", f"{summary.nodes:,}"
    if summary.most_named:
        nodes = (f"{each.node[:64]!r} ({each.pairs:,})" for each in summary.most_named)
        yield "  most often", ", ".join(nodes)
    if summary.suggested:
        yield "ids suggested", f"{summary.suggested:,}, under pseudonyms, in the rows that it got"
    disclosed, at_risk = summary.links_disclosed, summary.links_at_risk
    yield "links disclosed", f"{disclosed:,} distinct ones, outright: {of_ours(disclosed)}"
    found, spent = counted(at_risk, "link"), counted(summary.spent, "pair")
    yield "if it cheated", f"about {found} from the {spent} that it spent: {of_ours(at_risk)}"
    yield "bits disclosed", bits_sentence(summary.bits_disclosed)


def suggestions(arguments: argparse.Namespace) -> Report:
    """Show what a peer would get for some nodes in mode suggest.

    This prints each node's row with its real ids, whatever the policies say. Nothing is sent or
    charged. Only the daemon's user and root may read the rows.
    """
    client = connect(arguments, progress=True)
    rows = [
        row
        for ids in chunks(list(dict.fromkeys(arguments.ids)), MAX_PREVIEWED)
        for row in client.call("suggestions", ids=ids, peer=arguments.peer)
    ]
    remarks = []
    if empty := len(set(arguments.ids)) - len({row["x"] for row in rows}):
        remarks.append(
            f"note: a peer would get no entry for {counted(empty, 'id')}. Our graph lacks such an "
            "id, or no new node shares two neighbours with it, or its row is too much work"
        )
    lines = ((row["x"], row["y"], f"{row['score']:g}") for row in rows)
    return Report(
        rows, table(("node", "suggestion", "score"), lines) if rows else (), remarks=remarks
    )


def erase(arguments: argparse.Namespace) -> Report:
    """Remove ids from the audit, the ledger, and the jobs and their results.

    This cannot be undone, and gives peers no budget back. Only the daemon's user and root may
    erase.
    """
    client = connect(arguments, progress=True)
    batches = [
        msgspec.convert(client.call("erase", ids=ids), replies.EraseReport)
        for ids in chunks(list(dict.fromkeys(arguments.ids)), MAX_ERASED)
    ]
    erased = replies.EraseReport(
        ids=[each for batch in batches for each in batch.ids],
        out_of_reach=batches[-1].out_of_reach,
        warnings=[warning for batch in batches for warning in batch.warnings],
    )
    return Report(erased, _erase_lines(erased), remarks=as_warnings(erased.warnings))


def _erase_lines(erased: replies.EraseReport) -> Iterator[str]:
    yield from table(
        ("erased", "audit rows", "charges", "pairs of jobs"),
        ((e.id, f"{e.audit:,}", f"{e.charges:,}", f"{e.pairs:,}") for e in erased.ids),
    )
    if any(each.charges for each in erased.ids):
        yield "Those charges still count, and hold the id only as a keyed hash."
    yield "This could not reach:"
    yield from aligned(("  -", text) for text in erased.out_of_reach)
