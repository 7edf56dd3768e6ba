"""`pplpd graph`, and the options that say how a graph file is read."""

import argparse
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import msgspec

from pplpd.cli.arguments import Commands, add_command
from pplpd.cli.output import print_fields, print_json, print_table, reading_progress, remark
from pplpd.config.graph import DAEMON_KEYS, Format, GraphSettings, Scheme, Separator
from pplpd.errors import InputError
from pplpd.text import csv_quoted, printable

if TYPE_CHECKING:
    from pplpd.graph.store import Graph
    from pplpd.readers.report import GraphReport

_LINKS_SHOWN = 5
_ROW_SHOWN = 300
_STAND_IN_PREFIXES = ("left:", "right:")


def register(commands: Commands) -> None:
    parser = add_command(commands, "graph", show, "show how a graph file is read", configured=False)
    parser.add_argument("file", metavar="FILE", type=Path)
    parser.add_argument("--edges", action="store_true", help="print the sorted edge list as CSV")
    add_reading_options(parser)


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each key of `[graph]` that says how to read the file."""
    add = parser.add_argument_group("how the graph file is read").add_argument
    add("--columns", metavar="A,B", type=parse_columns, help="the two ends, by name or position")
    add("--ids", choices=get_args(Scheme), help="the id scheme (default: exact)")
    add("--region", metavar="CC", help="the country of phone numbers that lack a +")
    add("--prefixes", metavar="P,Q", type=_two, help="for two kinds of node whose ids collide")
    add("--protected", metavar="FILE", type=Path, help="nodes to leave out, one id a line")
    add("--format", metavar="F", choices=get_args(Format), help="one of %(choices)s")
    add("--separator", metavar="S", choices=get_args(Separator), help="one of %(choices)s")
    add("--header", action=argparse.BooleanOptionalAction, help="the first row names the columns")
    add("--comments", action=argparse.BooleanOptionalAction, help="# and %% begin comment lines")
    add("--encoding", metavar="NAME", help="such as cp1252 (default: UTF-8, or as the file says)")
    add("--sheet", metavar="NAME", help="the sheet of a workbook that holds the links")
    add("--node-names", metavar="NAME", help="id, label, or any attribute of the nodes")
    add("--skip-bad-rows", action="store_true", default=None, help="count them, and read on")


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as they would stand in `[graph]`."""
    keys = (key for key in GraphSettings.__struct_fields__ if key not in ("path", *DAEMON_KEYS))
    options = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    if "protected" in options:
        options["protected"] = str(options["protected"].absolute())
    return options


def graph_settings(path: Path, arguments: argparse.Namespace) -> GraphSettings:
    """The settings for reading `path` with the options that were given."""
    options = reading_options(arguments) | {"protected": arguments.protected}
    try:
        return GraphSettings(path=path, **options)
    except ValueError as error:
        raise InputError(str(error)) from None


def _two(text: str) -> tuple[str, str]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError("give two, with a comma between them")
    first, second = text.split(",")
    return first.strip(), second.strip()


def parse_columns(text: str) -> tuple[str | int, str | int]:
    """The value of `--columns` for a graph or for pairs."""
    first, second = _two(text)
    return _column(first), _column(second)


def parse_id_columns(text: str) -> tuple[str | int, ...]:
    """The value of `--columns` for a list of ids, where one column is enough."""
    return parse_columns(text) if "," in text else (_column(text.strip()),)


def _column(name: str) -> str | int:
    return int(name) if re.fullmatch("[0-9]{1,9}", name) else name


def show(arguments: argparse.Namespace) -> None:
    """It needs no configuration. Each option is also a key of the `[graph]` table."""
    if arguments.edges and arguments.json:
        raise InputError("--edges prints CSV, so it does not go with --json")
    graph, report = _read(graph_settings(arguments.file, arguments))
    if arguments.json:
        found = {"degrees": _degree_spread(graph), "sample": _some_links(graph)}
        print_json(report.summary() | found)
        return
    if arguments.edges:
        _print_edges(graph)
    else:
        print_fields(_fields(graph, report))
        print()
        print_table(("some links", ""), _some_links(graph))
    for line in report.remarks():
        remark(line)


def _read(settings: GraphSettings) -> "tuple[Graph, GraphReport]":
    from pplpd.readers.bytes.place import UnclearError
    from pplpd.readers.graphs import CollidingIdsError, read_graph
    from pplpd.readers.startup import keep_pandas_out

    keep_pandas_out()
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


def _fields(graph: "Graph", report: "GraphReport") -> Iterator[tuple[str, str]]:
    for key, value in report.summary().items():
        if key in ("notes", "warnings") or (key.startswith("protected") and not value):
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
