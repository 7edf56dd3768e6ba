"""The command `evaluate`, which measures what a partner's graph adds to link prediction.

It either compares two files in the clear, or asks a live peer through the daemon.
"""

import argparse
import copy
import importlib.util
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from pplpd.api.client import Client
from pplpd.api.progress import first_reason, summary
from pplpd.api.replies import Comparison, LiveEvaluation
from pplpd.api.rpc import EVALUATION_PAIRS, MAX_TOP
from pplpd.cli.arguments import (
    Commands,
    add_command,
    add_dry_run_option,
    add_mode_option,
    add_timeout_option,
    chosen,
    connect,
    job_number,
    whole_number,
)
from pplpd.cli.graph_files import add_reading_options, graph_settings, read_with_progress
from pplpd.cli.job_control import wait_for
from pplpd.cli.output import Report, aligned, remark, table
from pplpd.cli.query_commands import announce_plan, dry_run_report
from pplpd.model.errors import InputError, PolicyError, PplpdError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.results import Job, Plan
from pplpd.model.text import counted, listed, printable

if TYPE_CHECKING:
    from pplpd.analysis.evaluation.curves import Curve
    from pplpd.analysis.evaluation.gain import Evaluation, Gain
    from pplpd.model.graph import Graph

_FEW_SHARED = 0.1
_PICTURES = (".png", ".svg", ".pdf")
_FEWEST_LINKS = 5
_HITS = {
    "hidden_from_both": (
        "A hit is a link of yours that was hidden from both files. Disclosed links are dropped."
    ),
    "in_either_file": (
        "A hit is a hidden link of yours or any of the partner's, so suggestions are not compared."
    ),
}
_LIVE_ARGUMENTS = ("peer", "job", "pairs", "mode", "dry_run", "timeout")
_SHARED_ARGUMENTS = ("seed", "json", "config", "configured_commands", "cleanup", "waiting")


def register(commands: Commands) -> None:
    parser = add_command(commands, "evaluate", run)
    parser.set_defaults(default_of=parser.get_default)
    parser.add_argument(
        "--seed",
        metavar="N",
        type=whole_number(0, 2**64 - 1),
        help="the same seed draws the same pairs (default: 0, and a secret one with --peer)",
    )
    _add_live_options(parser)
    _add_file_options(parser)
    add_reading_options(parser)


def _add_live_options(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group().add_argument
    which("--peer", metavar="NAME", help="ask this peer, in place of reading two files")
    which("--job", metavar="JOB", type=job_number, help="report on an earlier run with --peer")
    parser.add_argument(
        "--pairs",
        metavar="N",
        type=whole_number(EVALUATION_PAIRS[0], EVALUATION_PAIRS[-1]),
        default=100,
        help="ask the peer about N pairs, a third of them our links (default: %(default)s)",
    )
    add_dry_run_option(parser)
    add_mode_option(parser)
    add_timeout_option(parser)


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("with two files").add_argument
    add(
        "file1", metavar="FILE1", nargs="?", type=Path, help="your graph, whose links are predicted"
    )
    add("file2", metavar="FILE2", nargs="?", type=Path, help="the partner's graph")
    add(
        "--hold-out",
        metavar="SHARE",
        type=_share,
        default=0.1,
        help="the share of your links that is hidden at a time (default: %(default)s)",
    )
    add(
        "--k",
        type=whole_number(1, 10**9),
        default=100,
        help="precision is taken over the K best pairs (default: %(default)s)",
    )
    add(
        "--top",
        metavar="K",
        type=whole_number(1, MAX_TOP),
        default=10,
        help="the curves give the precision of each node's K best (default: %(default)s)",
    )
    add(
        "--skip-direct",
        action="store_true",
        help="score only the pairs that the partner has not linked, and so cannot disclose",
    )
    add(
        "--two-hop",
        action="store_true",
        help="compare links with unlinked pairs that share a neighbour, which is a harder test",
    )
    add("--plot", metavar="FILE", type=_picture, help="also draw the tables; needs pplpd[plot]")
    for flag, file in (("--first", "FILE1"), ("--second", "FILE2")):
        add(
            flag,
            metavar="OPTION=VALUE",
            action="append",
            default=[],
            help=f"one of the options below for {file} only, such as columns=2,3; repeatable",
        )


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0.01 <= float(text) <= 0.9:
            return float(text)
    raise argparse.ArgumentTypeError("give a share from 0.01 to 0.9")


def _picture(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() not in _PICTURES:
        raise argparse.ArgumentTypeError(f"give a name that ends in one of {', '.join(_PICTURES)}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    return path


def run(arguments: argparse.Namespace) -> Report:
    """Measure what a partner's graph adds to link prediction.

    Give two files, which are read here and in the clear, or use --peer to ask a live partner.
    """
    is_live = arguments.peer is not None or arguments.job is not None
    for key, value in vars(arguments).items():
        is_given = key not in _SHARED_ARGUMENTS and value != arguments.default_of(key)
        if is_given and is_live != (key in _LIVE_ARGUMENTS):
            name = key.upper() if key.startswith("file") else f"--{key.replace('_', '-')}"
            raise InputError(f"{name} {'does not go with' if is_live else 'needs'} --peer")
    if is_live:
        return _ask_peer(arguments)
    if arguments.file2 is None:
        raise InputError("give FILE1 and FILE2, or --peer NAME; see `pplpd evaluate --help`")
    return _compare_files(arguments)


def _compare_files(arguments: argparse.Namespace) -> Report:
    from pplpd.analysis.evaluation.gain import evaluate

    if arguments.plot and not importlib.util.find_spec("matplotlib"):
        raise InputError("--plot needs matplotlib; install it with `pip install 'pplpd[plot]'`")
    first = _settings(arguments.file1, arguments, "first")
    second = _settings(arguments.file2, arguments, "second")
    if first.ids != second.ids:
        raise InputError("the two files need the same id scheme; set it for both with --ids")

    evaluation = evaluate(
        _read(first),
        _read(second),
        seed=arguments.seed or 0,
        prefixes=first.prefixes,
        **chosen(arguments, "hold_out", "k", "top", "skip_direct", "two_hop"),
    )

    def plot() -> Report:
        from pplpd.analysis.evaluation.plot import draw

        ours, theirs = (printable(Path(each.source).name) for each in (first, second))
        draw(evaluation, ours, theirs, arguments.plot)
        return Report()

    return Report(
        evaluation,
        [*_score_lines(evaluation), *_curve_lines(evaluation)],
        remarks=_file_remarks(evaluation, arguments.k),
        then=plot if arguments.plot else None,
    )


def _settings(path: Path, arguments: argparse.Namespace, which: str) -> GraphSettings:
    """Return one file's settings: the shared options, overridden by `--first` or `--second`."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    add_reading_options(parser)
    flags = [f"--{option}" for option in getattr(arguments, which)]
    try:
        options, unknown = parser.parse_known_args(flags, copy.copy(arguments))
    except argparse.ArgumentError as error:
        raise InputError(f"--{which}: {error}") from None
    if unknown:
        raise InputError(
            f"--{which}: {unknown[0].removeprefix('--')} is not a reading option; "
            f"write it like `--{which} columns=2,3`"
        )
    return graph_settings(options, path=path)


def _read(settings: GraphSettings) -> "Graph":
    graph, report = read_with_progress(settings)
    for note in report.notes:
        remark(f"note: {settings.path}: {note}")
    return graph


def _score_lines(e: "Evaluation") -> Iterator[str]:
    def cells(gain: "Gain", measure: str) -> list[str]:
        alone, joint = getattr(e.best_alone, measure), getattr(gain.joint, measure)
        exact = f"{getattr(gain.exact, measure):.3f}" if gain.exact else ""
        return [f"{joint:.3f}", f"{round(joint, 3) - round(alone, 3):+.3f}", exact]

    alone = e.best_alone
    yield (
        f"Your best alone: AUC {alone.auc:.3f} by {e.alone_by.auc}, "
        f"and P@{e.k} {alone.precision_at_k:.3f} by {e.alone_by.precision_at_k}."
    )
    yield from table(
        ("score", "joint AUC", "gain", "exact", f"joint P@{e.k}", "gain", "exact"),
        [
            *(
                [name, *cells(g, "auc"), *cells(g, "precision_at_k")]
                for name, g in e.scores.items()
            ),
            ["(chance)", f"{e.chance.auc:.3f}", "", "", f"{e.chance.precision_at_k:.3f}", "", ""],
        ],
    )
    yield ""
    directly = "directly (not scored)" if e.skip_direct else "directly"
    yield from aligned(
        (
            ("nodes", f"{e.nodes:,}; the partner has {e.shared_nodes:,}"),
            (
                "held-out links",
                f"{e.held_out:,} of {e.links:,}, hidden {100 * e.hold_out:g}% at a time; "
                f"the partner has {e.held_out_at_partner:,} {directly}",
            ),
            (
                "non-links",
                f"{e.non_links:,}, two hops apart in the joint graph"
                if e.two_hop
                else f"{e.non_links:,}; the partner has {e.non_links_at_partner:,} {directly}",
            ),
        )
    )


def _curve_lines(e: "Evaluation") -> Iterator[str]:
    if e.node_kind:
        yield ""
        yield f'The tables measure "{e.node_kind}" nodes, with "{e.candidate_kind}" candidates.'
        yield "Suggestions are left out, since they cannot serve candidates of another kind."
    for name, curve in e.curves.items():
        yield ""
        yield f"Precision at {e.top} for each of {e.group(name)}; {curve.possible:.3f} is possible."
        yield _HITS[curve.hits]
        rows = [(f"alone, by {curve.alone_by}", "0", f"{curve.alone:.3f}", "")]
        rows += [
            (
                f"counts, shortlist of {p.shortlist}",
                f"{p.pairs:,}",
                f"{p.together:.3f}",
                f"{p.links_hidden:.3f}",
            )
            for p in curve.points
        ]
        if s := curve.suggestions:
            label = f"suggestions, row of {s.row_length}"
            rows.append((label, f"{s.pairs:,}", f"{s.precision:.3f}", ""))
        yield from table(("table", "pairs", "precision", "with counts only"), rows)


def _losses(e: "Evaluation") -> Iterator[str]:
    """Warn of each figure that is printed lower with the partner than alone."""

    def worse(subject: str, alone: float, by: str, figures: dict[str, float]) -> Iterator[str]:
        lower = [f"{f:.3f} {how}" for how, f in figures.items() if round(f, 3) < round(alone, 3)]
        if lower:
            yield (
                f"warning: {subject} is worse than with no partner: {listed(lower)}, "
                f"against {alone:.3f} by {by} alone"
            )

    for measure, title in (("auc", "the AUC"), ("precision_at_k", f"P@{e.k}")):
        count = e.scores["common_neighbours"]
        alone, joint, by = (getattr(of, measure) for of in (e.best_alone, count.joint, e.alone_by))
        yield from worse(title, alone, by, {"by the joint count": joint})
    for name, curve in e.curves.items():
        yield from worse(
            f"for {e.group(name)}, precision", curve.alone, curve.alone_by, _lows(curve)
        )


def _lows(curve: "Curve") -> dict[str, float]:
    """Name the lowest precision of each way to use the partner."""
    # The first shortlist is no longer than the table, so the counts cannot change its precision.
    points = curve.points[1:] or curve.points
    low = min(points, key=lambda point: point.together)
    hidden = min(points, key=lambda point: point.links_hidden)
    return {
        f"by counts (shortlist {low.shortlist})": low.together,
        f"with counts only (shortlist {hidden.shortlist})": hidden.links_hidden,
        **({"by suggestions": curve.suggestions.precision} if curve.suggestions else {}),
    }


def _file_remarks(evaluation: "Evaluation", k_asked: int) -> Iterator[str]:
    yield from _losses(evaluation)
    if evaluation.k < k_asked:
        yield f"note: k is cut to {evaluation.k:,}, the number of links scored"
    if evaluation.shared_nodes < _FEW_SHARED * evaluation.nodes:
        yield (
            f"warning: the second file has {evaluation.shared_nodes:,} of the first's "
            f"{evaluation.nodes:,} ids; if you expected more, compare the files with "
            "`pplpd graph`, and check their columns, ids and prefixes"
        )


def _ask_peer(arguments: argparse.Namespace) -> Report:
    client, number = connect(arguments, waits=True), arguments.job
    if number is None:
        # A dry run comes first, so that the user is told what the peer will see before it does.
        params = chosen(arguments, "peer", "pairs", "mode", "seed")
        plan = msgspec.convert(client.call("evaluate", dry_run=True, **params), Plan)
        if arguments.dry_run:
            return dry_run_report(plan, arguments.peer)
        announce_plan(plan, arguments.peer)
        number = client.call("evaluate", **params)["job"]
    if client.job(number).kind != "evaluation":
        raise InputError(f"job {number} is no evaluation")
    job = wait_for(client, number, f"pplpd evaluate --job {number}")
    remark(summary(job))
    figures = _fetch_figures(client, job)
    peers = listed([part.peer for part in job.parts if part.answered])
    warning = "warning: these figures are partial, since some pairs or peers are unanswered"
    return Report(
        figures, _live_lines(figures, peers), remarks=[warning] if figures.partial else ()
    )


def _fetch_figures(client: Client, job: Job) -> LiveEvaluation:
    """Fetch an evaluation's figures. If too few pairs were answered, raise with the reason."""
    try:
        return msgspec.convert(client.call("evaluation", job=job.job), LiveEvaluation)
    except InputError as error:
        if not (job.refused or job.failed):
            raise
        reason = first_reason(client.results(job.job))
        raise (PolicyError if job.refused else PplpdError)(f"{error}; {reason}") from None


def _live_lines(report: LiveEvaluation, peer: str) -> Iterator[str]:
    comparisons = {
        "random pairs": report.against_random,
        "pairs two hops apart": report.against_two_hops,
        "both, on average": report,
        "both, without disclosed links": report.without_disclosed,
    }
    for measure, title in (("auc", "AUC"), ("precision", "precision")):
        rows = [_row(name, each, measure) for name, each in comparisons.items() if each]
        yield from table((f"{title} of our links against", "pairs", "alone", f"with {peer}"), rows)
        yield ""
    yield (
        f"{peer} disclosed {report.disclosed.links:,} of the {counted(report.links, 'link')} that "
        f"we asked about, and {counted(report.disclosed.new_links, 'link')} that we lack, among "
        f"{counted(report.answered - report.links, 'other pair')}."
    )
    yield f"It changes AUC by {_gain(report)}."
    if (counts := report.without_disclosed) and counts.links >= _FEWEST_LINKS:
        yield f"Its counts alone change it by {_gain(counts)}."
    else:
        yield "Too few of our links got a count to tell what its counts alone add."
    if report.disclosed.links:
        yield "Links that we already had add nothing, so judge it by its counts and the new links."
    yield "The brackets hold 95% intervals. Four times as many pairs would halve them."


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
