"""`budget`, `audit` and `erase`: what peers may learn, what they have asked, and forgetting it."""

import argparse
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from pplpd.api import replies
from pplpd.api.client import Client
from pplpd.api.rpc import MAX_ERASED
from pplpd.api.uploads import chunks
from pplpd.cli.arguments import Commands, add_command, add_format_option, connect
from pplpd.cli.output import (
    print_csv,
    print_fields,
    print_json,
    print_json_array,
    print_json_lines,
    print_table,
    remark,
)
from pplpd.core.policy import NODES_NAMED
from pplpd.model.text import counted, duration, percent, printable

_SUMMARY_COLUMNS = [
    *("peer", "removed", "pairs", "spent", "nodes"),
    *("links_disclosed", "links_at_risk", "links", "first", "last", "since", "until"),
]


def register(commands: Commands) -> None:
    summary = "show what peers have used, have left and could learn"
    parser = add_command(commands, "budget", budget, summary)
    parser.add_argument("peer", metavar="PEER", nargs="?", help="even a removed one (default: all)")

    parser = add_command(commands, "audit", audit, "list who asked about which pair, or sum it up")
    add = parser.add_argument
    add("peer", metavar="PEER", nargs="?", help="even a removed one (default: all)")
    add("--since", metavar="WHEN", help="a date, a time in UTC, or a duration such as 24h")
    add("--until", metavar="WHEN", help="the same; a date includes its whole day")
    add("--node", metavar="ID", help="only the queries that name it")
    add("--summary", action="store_true", help="what each peer has learnt, on one screen")
    add_format_option(parser)

    summary = "remove ids from the audit, the ledger, and the jobs and their results"
    add_command(commands, "erase", erase, summary).add_argument("ids", metavar="ID", nargs="+")


def budget(arguments: argparse.Namespace) -> None:
    with connect(arguments) as client:
        reply = client.call("budget", peer=arguments.peer)
    if arguments.json:
        print_json(reply)
    elif not reply:
        remark("There are no peers yet. For one that was removed, give its name.")
    else:
        for report in msgspec.convert(reply, list[replies.BudgetReport]):
            _print_budget(report)


def _print_budget(report: replies.BudgetReport) -> None:
    if report.removed and report.total_pairs:
        pairs = counted(report.total_pairs.used, "pair")
        print(
            f"{report.peer} is no longer a peer, and gets no more answers. It spent {pairs} in all."
        )
        remark(f"`pplpd audit {report.peer} --summary` says what it learnt.")
        return
    title = f"asked by {report.peer}, last {duration(report.window_seconds)}"
    budgets = {
        "pairs": report.pairs,
        "pairs_per_node (busiest)": report.pairs_per_node,
        "probes": report.probes,
        "total_pairs (ever)": report.total_pairs,
    }
    print_table(
        (title, "used", "left", "limit"),
        (
            (f"  {name}", _amount(use.used), _amount(use.left), _amount(use.limit))
            for name, use in budgets.items()
            if use
        ),
    )
    if report.expires:
        print(f"  It gets no answers after {report.expires}, in UTC.")
    if report.frees_at:
        print(f"  The oldest charge frees at {report.frees_at}.")
    print(f"  {report.exposure.summary}")


def _amount(count: int | None) -> str:
    return "no limit" if count is None else f"{count:,}"


def audit(arguments: argparse.Namespace) -> None:
    """Oldest first. Only for the daemon's user and root."""
    # Only if given: a daemon that has not been restarted since an upgrade does not know them.
    keys = "peer", "since", "until", "node"
    selection = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    with connect(arguments, progress=arguments.summary) as client:
        if arguments.summary:
            rows, columns = client.call("audit_summary", **selection), _SUMMARY_COLUMNS
        else:
            rows, columns = _entries(client, selection), list(replies.AuditEntry.__struct_fields__)
        if arguments.format == "csv":
            print_csv(columns, rows)
        elif arguments.format == "jsonl":
            print_json_lines(rows)
        elif arguments.json:
            print_json_array(rows)
        elif arguments.summary:
            _print_summaries(msgspec.convert(rows, list[replies.AuditSummary]))
        else:
            _print_entries(rows)


def _entries(client: Client, selection: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The first page is read at once, so that an error comes before any output."""

    def rest(page: dict[str, Any]) -> Iterator[dict[str, Any]]:
        if not page["entries"] and selection:
            blind = " A query in mode blind names nobody." * ("node" in selection)
            remark(f"note: no entry of the audit matches.{blind}")
        yield from page["entries"]
        while page["next"] is not None:
            page = client.call("audit", after=page["next"], **selection)
            yield from page["entries"]

    return rest(client.call("audit", **selection))


def _print_entries(rows: Iterable[dict[str, Any]]) -> None:
    for entry in (msgspec.convert(row, replies.AuditEntry) for row in rows):
        ends = (entry.x, entry.y)[: NODES_NAMED.get(entry.kind, 0)]
        pair = " ".join("(erased)" if node is None else repr(node) for node in ends)
        print(printable(f"{entry.time}  {entry.peer}  {entry.kind:6}  {pair}  {entry.outcome}"))


def _print_summaries(summaries: list[replies.AuditSummary]) -> None:
    if not summaries:
        remark("There are no peers yet.")
    for number, each in enumerate(summaries):
        if number:
            print()
        print_fields(_summary_fields(each))
        print("The audit cannot see:")
        print_fields(("  -", text) for text in each.unseen)


def _summary_fields(summary: replies.AuditSummary) -> Iterator[tuple[str, str]]:
    def of_ours(links: int) -> str:
        return f"{percent(links / max(1, summary.links))} of the {summary.links:,} that we have now"

    yield "peer", summary.peer + ", which was removed" * summary.removed
    yield "audit", f"of {summary.holder}, from {summary.since} to {summary.until}"
    yield (
        "pairs",
        f"{summary.pairs:,}"
        + (
            f", the first at {summary.first} and the last at {summary.last}"
            if summary.first
            else ""
        ),
    )
    for kind, outcomes in summary.outcomes.items():
        yield f"  {kind}", "; ".join(f"{count:,} {outcome}" for outcome, count in outcomes.items())
    yield "nodes named", f"{summary.nodes:,}"
    if summary.most_named:
        yield (
            "  most often",
            ", ".join(f"{n.node[:64]!r} ({n.pairs:,})" for n in summary.most_named),
        )
    disclosed, at_risk = summary.links_disclosed, summary.links_at_risk
    yield "links disclosed", f"{disclosed:,} distinct ones, outright: {of_ours(disclosed)}"
    found, spent = counted(at_risk, "link"), counted(summary.spent, "pair")
    yield "if it cheated", f"about {found} from the {spent} that it spent: {of_ours(at_risk)}"


def erase(arguments: argparse.Namespace) -> None:
    """It cannot be undone, and hands no budget back. Only for the daemon's user and root."""
    ids = list(dict.fromkeys(arguments.ids))
    with connect(arguments, progress=True) as client:
        reports = [
            msgspec.convert(client.call("erase", ids=some), replies.EraseReport)
            for some in chunks(ids, MAX_ERASED)
        ]
    report = replies.EraseReport(
        ids=[each for report in reports for each in report.ids],
        out_of_reach=reports[-1].out_of_reach,
        warnings=[warning for report in reports for warning in report.warnings],
    )
    if arguments.json:
        print_json(report)
    else:
        print_table(
            ("erased", "audit rows", "charges", "pairs of jobs"),
            (
                (each.id, f"{each.audit:,}", f"{each.charges:,}", f"{each.pairs:,}")
                for each in report.ids
            ),
        )
        if any(each.charges for each in report.ids):
            print("Those charges still count, and hold the id only as a keyed hash.")
        print("This could not reach:")
        print_fields(("  -", text) for text in report.out_of_reach)
    for warning in report.warnings:
        remark(f"warning: {warning}")
