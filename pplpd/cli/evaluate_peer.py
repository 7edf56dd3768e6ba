"""`evaluate --peer`: is a partner worth it? Measured through the daemon, within its policy."""

import argparse

import msgspec

from pplpd.api.client import Client
from pplpd.api.outages import outlasting_database
from pplpd.api.progress import summary
from pplpd.api.replies import Comparison, LiveEvaluation
from pplpd.api.rpc import EVALUATION_PAIRS
from pplpd.api.waiting import first_reason
from pplpd.cli.arguments import (
    add_mode_option,
    add_timeout_option,
    connect,
    job_number,
    whole_number,
)
from pplpd.cli.forecasts import show_plan
from pplpd.cli.output import print_json, print_table, remark, wait_for
from pplpd.model.errors import InputError, PolicyError, PplpdError
from pplpd.model.results import Job, Plan
from pplpd.model.text import counted, listed

OPTIONS = ("peer", "job", "pairs", "mode", "dry_run", "timeout")
_FEWEST_LINKS = 5


def add_options(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group().add_argument
    which("--peer", metavar="NAME", help="ask this peer, in place of reading two files")
    which("--job", metavar="JOB", type=job_number, help="report on an earlier run with --peer")
    parser.add_argument(
        "--pairs",
        metavar="N",
        type=whole_number(EVALUATION_PAIRS[0], EVALUATION_PAIRS[-1]),
        default=100,
        help="how many to ask the peer about; a third are our links (default: %(default)s)",
    )
    parser.add_argument("--dry-run", action="store_true", help="say what it would see, and stop")
    add_mode_option(parser)
    add_timeout_option(parser)


def run(arguments: argparse.Namespace) -> int:
    with connect(arguments) as client, outlasting_database():
        if (number := arguments.job or _start(client, arguments)) is None:
            return 0
        if client.job(number).kind != "evaluation":
            raise InputError(f"job {number} is no evaluation")
        job = wait_for(client, number, f"pplpd evaluate --job {number}")
        remark(summary(job))
        report = _report(client, job)
    if arguments.json:
        print_json(report)
    else:
        _print(report, listed([part.peer for part in job.parts if part.answered]))
    if report.partial:
        remark("warning: these figures are partial, since some pairs or peers are unanswered")
    return 0


def _start(client: Client, arguments: argparse.Namespace) -> int | None:
    """What the peer will see is said before it sees anything."""
    params = {key: getattr(arguments, key) for key in ("peer", "pairs", "mode", "seed")}
    plan = msgspec.convert(client.call("evaluate", dry_run=True, **params), Plan)
    show_plan(plan, arguments.peer, dry_run=arguments.dry_run, as_json=arguments.json)
    if arguments.dry_run:
        return None
    return msgspec.convert(client.call("evaluate", **params), Plan).job


def _report(client: Client, job: Job) -> LiveEvaluation:
    try:
        return msgspec.convert(client.call("evaluation", job=job.job), LiveEvaluation)
    except InputError as error:
        if not (job.refused or job.failed):
            raise
        reason = first_reason(client.results(job.job))
        raise (PolicyError if job.refused else PplpdError)(f"{error}; {reason}") from None


def _print(report: LiveEvaluation, peer: str) -> None:
    comparisons = {
        "random pairs": report.against_random,
        "pairs two hops apart": report.against_two_hops,
        "both, on average": report,
        "both, without disclosed links": report.without_disclosed,
    }
    for measure, title in (("auc", "AUC"), ("precision", "precision")):
        rows = [_row(name, each, measure) for name, each in comparisons.items() if each]
        print_table((f"{title} of our links against", "pairs", "alone", f"with {peer}"), rows)
        print()
    print(
        f"{peer} disclosed {report.disclosed.links:,} of the {counted(report.links, 'link')} that "
        f"we asked about, and {counted(report.disclosed.new_links, 'link')} that we lack, among "
        f"{counted(report.answered - report.links, 'other pair')}."
    )
    print(f"It changes AUC by {_gain(report)}.")
    if (counts := report.without_disclosed) and counts.links >= _FEWEST_LINKS:
        print(f"Its counts alone change it by {_gain(counts)}.")
    else:
        print("Too few of our links got a count to tell what its counts alone add.")
    if report.disclosed.links:
        print("Links that we have are no gain. Judge it by its counts, and by those that we lack.")
    print("In brackets are 95% intervals. Four times the pairs would halve them.")


def _row(name: str, comparison: Comparison, measure: str) -> list[str]:
    figures = (
        "{:.2f} ({:.2f} to {:.2f})".format(
            getattr(side, measure), *getattr(side, f"{measure}_interval")
        )
        for side in (comparison.alone, comparison.together)
    )
    return [name, f"{comparison.links:,} + {comparison.non_links:,}", *figures]


def _gain(comparison: Comparison) -> str:
    return "{:+.2f} ({:+.2f} to {:+.2f})".format(comparison.auc_gain, *comparison.auc_gain_interval)
