"""`pplpd graph`, and the options that say how a graph file is read."""

import argparse
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from pplpd.cli.arguments import Commands, add_command
from pplpd.cli.output import print_fields, print_json, print_table, reading_progress, remark
from pplpd.cli.reading_options import add_reading_options, graph_settings, reading_options
from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.text import csv_quoted, listed, printable
from pplpd.readers.startup import keep_pandas_out, without_collection

if TYPE_CHECKING:
    from pplpd.model.graph import Graph
    from pplpd.readers.report import GraphReport

_LINKS_SHOWN = 5
_ROW_SHOWN = 300
_NOT_ASCII = re.compile(r"[^\n -~]")
_STAND_IN_PREFIXES = ("left:", "right:")


def register(commands: Commands) -> None:
    parser = add_command(commands, "graph", show, "show how a graph file is read", configured=False)
    parser.add_argument("file", metavar="FILE", type=Path)
    parser.add_argument("--edges", action="store_true", help="print the sorted edge list as CSV")
    parser.add_argument(
        "--toml", action="store_true", help="print a [graph] table that leaves nothing to guess"
    )
    add_reading_options(parser)


def show(arguments: argparse.Namespace) -> None:
    """It needs no configuration. Each option is also a key of the `[graph]` table."""
    outputs = [f"--{name}" for name in ("edges", "toml", "json") if getattr(arguments, name)]
    if len(outputs) > 1:
        raise InputError(f"{outputs[0]} does not go with {outputs[1]}")
    graph, report = _read(graph_settings(arguments.file, arguments))
    if arguments.json:
        found = {"degrees": _degree_spread(graph), "sample": _some_links(graph)}
        print_json(report.summary() | found)
        return
    if arguments.edges:
        _print_edges(graph)
    elif arguments.toml:
        _print_toml(arguments, report)
    else:
        print_fields(_fields(graph, report))
        print()
        print_table(("some links", ""), _some_links(graph))
    for line in report.remarks():
        remark(line)


def _read(settings: GraphSettings) -> "tuple[Graph, GraphReport]":
    with without_collection():
        keep_pandas_out()
        from pplpd.readers.graphs import CollidingIdsError, read_graph
        from pplpd.readers.source.source import UnclearError
    try:
        with reading_progress() as progress:
            return read_graph(settings, progress)
    except UnclearError as error:
        shown = f". The first row is: {error.first_row[:_ROW_SHOWN]}"
        raise InputError(f"{error}{shown}") if error.first_row else error from None
    except CollidingIdsError:
        if settings.protected or not (settings.path.is_file() or settings.path.is_dir()):
            raise
    # The links are clear. Only the nodes' names are open, and those are agreed with a peer.
    graph, report = _read(msgspec.structs.replace(settings, prefixes=_STAND_IN_PREFIXES))
    report.notes.append(
        "two kinds of node share ids, so they are shown with stand-in prefixes; "
        "the daemon needs `prefixes` (--prefixes), the same as your peer's"
    )
    return graph, report


def _print_toml(arguments: argparse.Namespace, report: "GraphReport") -> None:
    import tomlkit

    given = reading_options(arguments)
    table = tomlkit.table()
    table["path"] = str(arguments.file.absolute())
    for key, value in (given | report.settled_options()).items():
        table[key] = value
    if report.prefixes and "prefixes" not in given:
        table["prefixes"] = report.prefixes
        table["prefixes"].comment("stand-ins: use the same as your peer")
    if varying := [key for key in report.varying if key not in given]:
        table.add(
            tomlkit.comment(f"The parts differ in these, so they are left out: {listed(varying)}.")
        )
    text = tomlkit.dumps({"graph": table})
    # A terminal must not get a column's name as it is, and TOML has its own escapes.
    print(
        _NOT_ASCII.sub(lambda c: c[0] if c[0].isprintable() else f"\\U{ord(c[0]):08x}", text),
        end="",
    )


def _fields(graph: "Graph", report: "GraphReport") -> Iterator[tuple[str, str]]:
    for key, value in report.summary().items():
        if key in ("notes", "warnings") or (key.startswith(("protected", "where")) and not value):
            continue
        if isinstance(value, bool):
            value = "yes" if value else "no"
        elif isinstance(value, int):
            value = f"{value:,}"
        elif isinstance(value, list):
            value = ", ".join(map(str, value))
        yield key.replace("_", " "), str(value)
    spread = _degree_spread(graph).items()
    yield "degrees", ", ".join(f"{name} {degree:,}" for name, degree in spread)


def _degree_spread(graph: "Graph") -> dict[str, int]:
    degrees = graph.degrees()
    degrees.sort()
    shares = {"min": 0, "median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1}
    return {
        name: degrees.item(round(share * (graph.nodes - 1))) if graph.nodes else 0
        for name, share in shares.items()
    }


def _some_links(graph: "Graph") -> list[tuple[str, str]]:
    """A few links from all over the graph."""
    links = set()
    for step in range(_LINKS_SHOWN if graph.edges else 0):
        position = step * len(graph.targets) // _LINKS_SHOWN
        node = int(graph.offsets.searchsorted(position, "right")) - 1
        links.add(tuple(sorted((node, graph.targets.item(position)))))
    return [(graph.name(x), graph.name(y)) for x, y in sorted(links)]


def _print_edges(graph: "Graph") -> None:
    """Scripts get the ids exactly, in UTF-8. Only a terminal gets them escaped."""
    names = map(graph.name, range(graph.nodes))
    cells = [csv_quoted(name) for name in (map(printable, names) if sys.stdout.isatty() else names)]
    sys.stdout.flush()
    for node, cell in enumerate(cells):
        later = (other for other in graph.neighbours(node).tolist() if other > node)
        sys.stdout.buffer.write("".join(f"{cell},{cells[other]}\n" for other in later).encode())
