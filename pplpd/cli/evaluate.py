"""`evaluate`: is a partner worth it? With two files, it is measured here, in the clear."""

import argparse
import copy
import importlib.util
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from pplpd.api.rpc import MAX_TOP
from pplpd.cli import evaluate_peer
from pplpd.cli.arguments import Commands, add_command, whole_number
from pplpd.cli.output import print_fields, print_json, print_table, reading_progress, remark
from pplpd.cli.reading_options import add_reading_options, graph_settings
from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.text import printable

if TYPE_CHECKING:
    from pplpd.analysis.evaluation.gain import Evaluation
    from pplpd.model.graph import Graph

_FEW_SHARED = 0.1
_PICTURES = (".png", ".svg", ".pdf")
_EITHER_WAY = ("seed", "json", "config", "configured_commands")


def register(commands: Commands) -> None:
    summary = "measure what a partner's graph adds to link prediction"
    parser = add_command(commands, "evaluate", run, summary)
    parser.set_defaults(default_of=parser.get_default)
    evaluate_peer.add_options(parser)
    add = parser.add_argument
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
        "--seed",
        metavar="N",
        type=whole_number(0, 2**64 - 1),
        help="the same seed draws the same pairs (default: 0, and a secret one with --peer)",
    )
    add(
        "--skip-direct",
        action="store_true",
        help="score only the pairs that the partner has not linked, and so cannot disclose",
    )
    add(
        "--two-hop",
        action="store_true",
        help="set links against unlinked pairs with a common neighbour, which tells scores apart",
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
    add_reading_options(parser)


def _share(text: str) -> float:
    try:
        if 0.01 <= float(text) <= 0.9:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("give a share from 0.01 to 0.9")


def _picture(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() not in _PICTURES:
        raise argparse.ArgumentTypeError(f"give a name that ends in one of {', '.join(_PICTURES)}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    return path


def run(arguments: argparse.Namespace) -> int:
    """With --peer, it asks a live partner. Two files are read offline and in the clear."""
    is_live = arguments.peer is not None or arguments.job is not None
    for key, value in vars(arguments).items():
        is_given = key not in _EITHER_WAY and value != arguments.default_of(key)
        if is_given and is_live != (key in evaluate_peer.OPTIONS):
            name = key.upper() if key.startswith("file") else f"--{key.replace('_', '-')}"
            raise InputError(f"{name} {'does not go with' if is_live else 'needs'} --peer")
    if is_live:
        return evaluate_peer.run(arguments)
    if arguments.file2 is None:
        raise InputError("give FILE1 and FILE2, or --peer NAME; see `pplpd evaluate --help`")
    return _compare_files(arguments)


def _compare_files(arguments: argparse.Namespace) -> int:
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
        hold_out=arguments.hold_out,
        k=arguments.k,
        seed=arguments.seed or 0,
        top=arguments.top,
        skip_direct=arguments.skip_direct,
        two_hop=arguments.two_hop,
        prefixes=first.prefixes,
    )
    if arguments.json:
        print_json(asdict(evaluation))
    else:
        _print(evaluation)
        _print_curves(evaluation)
    _remark_on(evaluation, arguments.k)
    if arguments.plot:
        from pplpd.analysis.evaluation.plot import draw

        draw(evaluation, printable(first.path.name), printable(second.path.name), arguments.plot)
    return 0


def _settings(path: Path, arguments: argparse.Namespace, which: str) -> GraphSettings:
    """The options for both files, overridden by those given with `--first` or `--second`."""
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
    return graph_settings(path, options)


def _read(settings: GraphSettings) -> "Graph":
    from pplpd.readers.graphs import read_graph

    with reading_progress() as progress:
        graph, report = read_graph(settings, progress)
    for note in report.notes:
        remark(f"note: {settings.path}: {note}")
    return graph


def _print(e: "Evaluation") -> None:
    from pplpd.analysis.evaluation.gain import Gain

    def row(name: str, gain: Gain) -> list[str]:
        sides = (gain.alone, gain.joint, gain.exact)
        aucs = [f"{side.auc:.3f}" if side else "" for side in sides]
        return [name, *aucs, *(f"{side.precision_at_k:.3f}" if side else "" for side in sides)]

    print_table(
        ("score", "AUC alone", "joint", "exact", f"P@{e.k} alone", "joint", "exact"),
        [
            row(name, gain)
            for name, gain in (e.scores | {"(chance)": Gain(e.chance, e.chance)}).items()
        ],
    )
    print()
    directly = "directly (not scored)" if e.skip_direct else "directly"
    print_fields(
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


def _print_curves(evaluation: "Evaluation") -> None:
    for name, curve in evaluation.curves.items():
        print(
            f"\nPrecision at {evaluation.top} for each of {curve.nodes} {name.replace('_', '-')} "
            f"nodes: {curve.alone:.3f} alone, and {curve.possible:.3f} at best."
        )
        print_table(
            ("shortlist", "pairs", "with the partner", "with counts only"),
            (
                (p.shortlist, f"{p.pairs:,}", f"{p.together:.3f}", f"{p.links_hidden:.3f}")
                for p in curve.points
            ),
        )


def _remark_on(evaluation: "Evaluation", k_asked: int) -> None:
    if evaluation.k < k_asked:
        remark(f"note: k is cut to {evaluation.k:,}, the number of links scored")
    if evaluation.shared_nodes < _FEW_SHARED * evaluation.nodes:
        remark(
            f"warning: the second file has {evaluation.shared_nodes:,} of the first's "
            f"{evaluation.nodes:,} ids; if you expected more, compare the files with "
            "`pplpd graph`, and check their columns, ids and prefixes"
        )
