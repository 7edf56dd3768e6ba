"""The command `demo`, which checks two real daemons' counts against the union of their graphs."""

import argparse
import random
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pplpd.cli.arguments import Commands, add_command
from pplpd.cli.output import Report, remark, table
from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.settings import load_config

if TYPE_CHECKING:
    import networkx as nx

_PAIRS = 10
_TRIES = 2000


def register(commands: Commands) -> None:
    parser = add_command(commands, "demo", demo, configured=False)
    parser.add_argument(
        "files", metavar="FILE", nargs="*", type=Path, help="two graph files (default: a sample)"
    )


def demo(arguments: argparse.Namespace) -> Report:
    """Watch two daemons answer, with no set-up.

    They run on the loopback interface, in a temporary folder. Each count is checked against the
    plain union of the two graphs.
    """
    import tempfile

    from pplpd.cli.loopback import LoopbackDaemon, running
    from pplpd.cli.peer_files import check_pairing, pair

    if len(arguments.files) not in (0, 2):
        raise InputError("give two graph files, or none")
    # Exiting by an exception stops the daemons and removes the folder.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    with tempfile.TemporaryDirectory(prefix="pplpd-demo-") as temporary:
        folder = Path(temporary)
        files = arguments.files or _split_sample(folder)
        ours, theirs = map(_read, files)
        remark(f"abc holds {len(ours.edges):,} links and xyz {len(theirs.edges):,}.")
        remark("Starting a daemon for each, paired as `pplpd pair` does it. abc asks, xyz answers.")
        abc, xyz = (
            LoopbackDaemon(folder / "abc", "abc", files[0]),
            LoopbackDaemon(folder / "xyz", "xyz", files[1]),
        )
        for holder, other, graph in ((abc, xyz, ours), (xyz, abc, theirs)):
            pending = check_pairing(load_config(holder.config), other.card, replace=False)
            pair(pending, None, len(graph.edges), replace=False)
        with running(abc, xyz):
            known = abc.client.call("overlap", peer="xyz")["share"]
            remark(f"xyz knows {known:.0%} of abc's ids.")
            rows = [
                abc.client.query("xyz", x, y).as_dict() | {"plain_union": expected}
                for x, y, expected in _choose_pairs(ours, theirs)
            ]
    return _report(rows)


def _split_sample(folder: Path) -> list[Path]:
    """Write two overlapping parts of a small graph, each with two thirds of its links."""
    import networkx as nx

    remark("The characters of Les Misérables (Knuth, 1993), split between two holders.")
    links = list(nx.les_miserables_graph().edges)
    random.Random(1).shuffle(links)
    third = len(links) // 3
    files = [folder / "abc.csv", folder / "xyz.csv"]
    for file, share in zip(files, (links[: 2 * third], links[third:]), strict=True):
        file.write_text("source,target\n" + "".join(f"{x},{y}\n" for x, y in share))
    return files


def _read(path: Path) -> "nx.Graph":
    import networkx as nx

    from pplpd.readers.graphs import read_graph

    graph, _ = read_graph(GraphSettings(path=path))
    names = [graph.name(node) for node in range(graph.nodes)]
    return nx.Graph(
        (names[node], names[other])
        for node in range(graph.nodes)
        for other in graph.neighbours(node).tolist()
        if node < other
    )


def _choose_pairs(ours: "nx.Graph", theirs: "nx.Graph") -> list[tuple[str, str, int]]:
    """Pick unlinked pairs with many common neighbours, each with networkx's count in the union."""
    import networkx as nx

    union, chooser = nx.compose(ours, theirs), random.Random(1)
    nodes, counts = sorted(union), {}
    for _ in range(_TRIES):
        around = list(union[chooser.choice(nodes)])
        x, y = sorted(chooser.sample(around if len(around) > 1 else nodes, 2))
        if not union.has_edge(x, y):
            counts[x, y] = len(nx.common_neighbors(union, x, y))
    if not counts:
        raise InputError("nearly every pair is linked already; give graphs with more to predict")
    return [(x, y, counts[x, y]) for x, y in sorted(counts, key=lambda p: -counts[p])[:_PAIRS]]


def _report(rows: list[dict[str, Any]]) -> Report:
    wrong = [row for row in rows if row.get("common_neighbours") != row["plain_union"]]
    keys = ("x", "y", "local", "common_neighbours", "plain_union")
    text = table(
        ("x", "y", "abc alone", "joint", "plain union", "check"),
        ([*map(row.get, keys), "WRONG" if row in wrong else "ok"] for row in rows),
    )
    if wrong:
        reason = wrong[0].get("reason", "a count differs from the plain union's, which is a bug")
        return Report(rows, text, error=reason, status=1)
    verdict = f"All {len(rows)} joint counts match the plain union."
    return Report(rows, text, remarks=[f"{verdict} Neither daemon saw the other's graph."])
