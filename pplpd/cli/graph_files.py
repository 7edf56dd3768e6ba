"""The command `graph`, and the options that say how a file of links, pairs or ids is read."""

import argparse
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

import msgspec

from pplpd.api.progress import QUIET_SECONDS, Bar
from pplpd.cli.arguments import Commands, add_command, whole_number
from pplpd.cli.output import Aside, Report, aligned, table
from pplpd.model.errors import InputError
from pplpd.model.graph_settings import (
    DAEMON_KEYS,
    MAX_COLUMNS,
    MAX_SKIPPED_ROWS,
    Format,
    GraphSettings,
    ListSeparator,
    Quote,
    ReadingOptions,
    Scheme,
    Separator,
    column_title,
)
from pplpd.model.text import csv_quoted, listed, printable
from pplpd.model.values import DatabaseUrl
from pplpd.readers.startup import keep_pandas_out, without_collection

if TYPE_CHECKING:
    from pplpd.model.graph import Graph
    from pplpd.readers.report import GraphReport

T = TypeVar("T")

_ONE_OF = "one of %(choices)s"
_YES_OR_NO = argparse.BooleanOptionalAction
_LINKS_SHOWN = 5
_ROW_SHOWN = 300
_NOT_ASCII = re.compile(r"[^\n -~]")
_STAND_IN_PREFIXES = ("left:", "right:")


def register(commands: Commands) -> None:
    parser = add_command(commands, "graph", show, configured=False)
    parser.add_argument("file", metavar="FILE", help="or a database's URL; - is standard input")
    add_query_option(parser)
    parser.add_argument("--edges", action="store_true", help="print the sorted edge list as CSV")
    parser.add_argument(
        "--toml", action="store_true", help="print a [graph] table with every option set"
    )
    add_reading_options(parser)


def show(arguments: argparse.Namespace) -> Report:
    """Show how a graph is read, from a file or a database.

    This needs no configuration. Each option is also a key of the `[graph]` table.
    """
    outputs = [f"--{name}" for name in ("edges", "toml", "json") if getattr(arguments, name)]
    if len(outputs) > 1:
        raise InputError(f"{outputs[0]} does not go with {outputs[1]}")
    if "://" in arguments.file:
        source: dict[str, object] = {"url": _checked(DatabaseUrl.parse, {"value": arguments.file})}
    else:
        source = {"path": Path(arguments.file)}
    graph, report = _read(graph_settings(arguments, query=arguments.query, **source))
    degrees, sample = _degree_spread(graph), _some_links(graph)
    text: Iterable[str]
    if arguments.edges:
        text = _edge_lines(graph)
    elif arguments.toml:
        text = [_as_toml(arguments, report)]
    else:
        text = [*aligned(_fields(report, degrees)), "", *table(("some links", ""), sample)]
    data = report.summary() | {"degrees": degrees, "sample": sample}
    return Report(data, chain(text, map(Aside, report.remarks())))


def read_with_progress(settings: GraphSettings) -> "tuple[Graph, GraphReport]":
    """Read a graph, and show the number of rows read if that turns out to be slow."""
    from pplpd.readers.graphs import read_graph

    line = "reading: {n:,} rows"
    with Bar(QUIET_SECONDS, line, bar_format=line) as bar:
        return read_graph(settings, bar.update)


def _read(settings: GraphSettings) -> "tuple[Graph, GraphReport]":
    with without_collection():
        keep_pandas_out()
        from pplpd.readers.graphs import CollidingIdsError
        from pplpd.readers.source.source import UnclearError
    try:
        return read_with_progress(settings)
    except UnclearError as error:
        shown = f". The first row is: {error.first_row[:_ROW_SHOWN]}"
        raise InputError(f"{error}{shown}") if error.first_row else error from None
    except CollidingIdsError:
        path = settings.path
        if settings.protected or (path and not (path.is_file() or path.is_dir())):
            raise
    # Only the prefixes are missing. Those must be agreed with a peer, so stand-ins will do here.
    graph, report = _read(msgspec.structs.replace(settings, prefixes=_STAND_IN_PREFIXES))
    report.notes.append(
        "two kinds of node share ids, so they are shown with stand-in prefixes; "
        "the daemon needs `prefixes` (--prefixes), the same as your peer's"
    )
    return graph, report


def _as_toml(arguments: argparse.Namespace, report: "GraphReport") -> str:
    import tomlkit

    given = reading_options(arguments)
    keys = tomlkit.table()
    source = {} if arguments.file == "-" else source_keys(arguments.file, arguments.query)
    for key, value in (source | given | report.settled_options()).items():
        keys[key] = value
    if report.prefixes and "prefixes" not in given:
        keys["prefixes"] = report.prefixes
        keys["prefixes"].comment("stand-ins: use the same as your peer")
    if varying := [key for key in report.varying if key not in given]:
        keys.add(
            tomlkit.comment(f"The parts differ in these, so they are left out: {listed(varying)}.")
        )
    text = tomlkit.dumps({"graph": keys}).removesuffix("\n")
    # A column's name could disturb a terminal. It is escaped in TOML's way, so that it reads back.
    return _NOT_ASCII.sub(lambda c: c[0] if c[0].isprintable() else f"\\U{ord(c[0]):08x}", text)


def _fields(report: "GraphReport", degrees: dict[str, int]) -> Iterator[tuple[str, str]]:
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
    yield "degrees", ", ".join(f"{name} {degree:,}" for name, degree in degrees.items())


def _degree_spread(graph: "Graph") -> dict[str, int]:
    degrees = graph.degrees()
    degrees.sort()
    shares = {"min": 0, "median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1}
    return {
        name: degrees.item(round(share * (graph.nodes - 1))) if graph.nodes else 0
        for name, share in shares.items()
    }


def _some_links(graph: "Graph") -> list[tuple[str, str]]:
    """Pick a few links, evenly spread over the graph."""
    links = set()
    for step in range(_LINKS_SHOWN if graph.edges else 0):
        position = step * len(graph.targets) // _LINKS_SHOWN
        node = int(graph.offsets.searchsorted(position, "right")) - 1
        links.add(tuple(sorted((node, graph.targets.item(position)))))
    return [(graph.name(x), graph.name(y)) for x, y in sorted(links)]


def _edge_lines(graph: "Graph") -> Iterator[str]:
    """Yield the links as CSV, one node's lines at a time. Ids are escaped only for a terminal."""
    names = map(graph.name, range(graph.nodes))
    cells = [csv_quoted(name) for name in (map(printable, names) if sys.stdout.isatty() else names)]
    for node, cell in enumerate(cells):
        if later := [other for other in graph.neighbours(node).tolist() if other > node]:
            yield "\n".join(f"{cell},{cells[other]}" for other in later)


def add_query_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--query", metavar="SQL", help="with a URL, selects the two ends of each link"
    )


def source_keys(source: str, query: str | None) -> dict[str, str]:
    """Return the keys of `[graph]` that name a file, or a database and its query."""
    keys = {"url": source} if "://" in source else {"path": str(Path(source).absolute())}
    return keys if query is None else keys | {"query": query}


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each key of `[graph]` that says how to read the file."""
    add = parser.add_argument_group("how the graph file is read").add_argument
    add("--columns", metavar="A,B", type=_two_columns, help="a link's ends, by name or position")
    add("--ids", choices=get_args(Scheme), help="the id scheme (default: exact)")
    add("--region", metavar="CC", help="the country of phone numbers that lack a +")
    add("--prefixes", metavar="P,Q", type=_split_pair, help="tell two kinds of node apart by these")
    add("--protected", metavar="FILE", type=Path, help="nodes to leave out, one id a line")
    add("--format", metavar="F", choices=get_args(Format), help=_ONE_OF)
    _add_table_options(add)
    add("--node-names", metavar="NAME", help="name nodes by id, label or another attribute")
    add("--positions", action=_YES_OR_NO, help="JSON links give positions in the list of nodes")
    add("--skip-bad-rows", action="store_true", default=None, help="count bad rows and go on")


def add_list_options(parser: argparse.ArgumentParser, what: Literal["pairs", "ids"]) -> None:
    """Add the flags that say how a file of pairs or ids is read."""
    group = parser.add_argument_group(
        f"how a file of {what} is read", "The layout is detected, so you seldom need these."
    )
    add = group.add_argument
    if what == "pairs":
        add("--columns", metavar="A,B", type=_two_columns, help="x and y, by name or position")
    else:
        add("--columns", metavar="A", type=_id_columns, help="the ids, by name or position")
    # `recommend`, which reads ids, already uses `--format` for its output.
    flags = ["--input-format", "--format"] if what == "pairs" else ["--input-format"]
    add(*flags, metavar="F", choices=get_args(Format), help=_ONE_OF)
    _add_table_options(add)


def _add_table_options(add: Callable[..., object]) -> None:
    rows = whole_number(0, MAX_SKIPPED_ROWS)
    add("--encoding", metavar="NAME", help="such as cp1252 (default: UTF-8, or as the file says)")
    add("--sheet", metavar="NAME", help="the sheet to read in a workbook")
    add("--separator", metavar="S", choices=get_args(Separator), help=_ONE_OF)
    add("--quote", choices=get_args(Quote), help="the mark that encloses a field")
    add("--backslashes", action=_YES_OR_NO, help="a backslash escapes a quote within quotes")
    add("--apostrophes", action=_YES_OR_NO, help="drop a leading apostrophe, as in '007")
    add("--comments", action=_YES_OR_NO, help="# and %% begin comment lines")
    add("--title", metavar="N", type=rows, help="how many rows stand above the table")
    add("--header", action=_YES_OR_NO, help="the table's first row names the columns")
    add("--row-names", action=_YES_OR_NO, help="each row begins with its own name or number")
    add("--width", metavar="N", type=whole_number(1, MAX_COLUMNS), help="the most fields a row has")
    add("--where", metavar="COLUMN=VALUE", help="read only the rows that have this value")
    add("--lists", metavar="S", choices=get_args(ListSeparator), help=f"splits a cell; {_ONE_OF}")
    add("--footer", metavar="N", type=rows, help="how many rows stand below the table")


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the reading options that were given, as keys of `[graph]`."""
    others = ("path", "url", "query", *DAEMON_KEYS)
    keys = (key for key in GraphSettings.__struct_fields__ if key not in others)
    options = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    if "protected" in options:
        options["protected"] = str(options["protected"].absolute())
    return options


def graph_settings(arguments: argparse.Namespace, **source: object) -> GraphSettings:
    """Return the settings for reading a `path`, or a `url` and `query`, with the given options."""
    options = reading_options(arguments) | source | {"protected": arguments.protected}
    return _checked(GraphSettings, options)


def list_options(arguments: argparse.Namespace) -> ReadingOptions:
    given = {key: getattr(arguments, key, None) for key in ReadingOptions.__struct_fields__}
    return _checked(ReadingOptions, given | {"format": arguments.input_format})


def _checked(kind: Callable[..., T], options: dict[str, Any]) -> T:
    try:
        return kind(**options)
    except ValueError as error:
        raise InputError(str(error)) from None


def _split_pair(text: str) -> tuple[str, str]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError("give two, with a comma between them")
    first, second = text.split(",")
    return first.strip(), second.strip()


def _two_columns(text: str) -> tuple[str | int, ...]:
    return tuple(map(column_title, _split_pair(text)))


def _id_columns(text: str) -> tuple[str | int]:
    """Parse the column of the ids. Given the two columns of a file of pairs, take the second."""
    return (column_title(_split_pair(text)[1] if "," in text else text.strip()),)
