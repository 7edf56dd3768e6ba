"""The flags that say how a graph, a file of pairs or a list of ids is read."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from pplpd.cli.arguments import whole_number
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

Options = TypeVar("Options", bound=ReadingOptions)

_ONE_OF = "one of %(choices)s"
_YES_OR_NO = argparse.BooleanOptionalAction


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each key of `[graph]` that says how to read the file."""
    add = parser.add_argument_group("how the graph file is read").add_argument
    add("--columns", metavar="A,B", type=_two_columns, help="the two ends, by name or position")
    add("--ids", choices=get_args(Scheme), help="the id scheme (default: exact)")
    add("--region", metavar="CC", help="the country of phone numbers that lack a +")
    add("--prefixes", metavar="P,Q", type=_two, help="for two kinds of node whose ids collide")
    add("--protected", metavar="FILE", type=Path, help="nodes to leave out, one id a line")
    add("--format", metavar="F", choices=get_args(Format), help=_ONE_OF)
    _add_table_options(add)
    add("--node-names", metavar="NAME", help="id, label, or any attribute of the nodes")
    add("--positions", action=_YES_OR_NO, help="JSON links give positions in the list of nodes")
    add("--skip-bad-rows", action="store_true", default=None, help="count them, and read on")


def add_list_options(parser: argparse.ArgumentParser, what: Literal["pairs", "ids"]) -> None:
    add = parser.add_argument_group(f"how a file of {what} is read").add_argument
    if what == "pairs":
        add("--columns", metavar="A,B", type=_two_columns, help="x and y, by name or position")
    else:
        add("--columns", metavar="A", type=_id_columns, help="the ids, by name or position")
    # `recommend` has a --format for its output.
    flags = ["--input-format", "--format"] if what == "pairs" else ["--input-format"]
    add(*flags, metavar="F", choices=get_args(Format), help=_ONE_OF)
    _add_table_options(add)


def _add_table_options(add: Callable[..., object]) -> None:
    rows = whole_number(0, MAX_SKIPPED_ROWS)
    add("--encoding", metavar="NAME", help="such as cp1252 (default: UTF-8, or as the file says)")
    add("--sheet", metavar="NAME", help="which sheet of a workbook")
    add("--separator", metavar="S", choices=get_args(Separator), help=_ONE_OF)
    add("--quote", choices=get_args(Quote), help="the mark round a field")
    add("--backslashes", action=_YES_OR_NO, help="a backslash escapes a quote within quotes")
    add("--apostrophes", action=_YES_OR_NO, help="'007 is the id 007")
    add("--comments", action=_YES_OR_NO, help="# and %% begin comment lines")
    add("--title", metavar="N", type=rows, help="how many rows stand above the table")
    add("--header", action=_YES_OR_NO, help="the table's first row names the columns")
    add("--row-names", action=_YES_OR_NO, help="each row begins with its own name or number")
    add("--width", metavar="N", type=whole_number(1, MAX_COLUMNS), help="the most fields in a row")
    add("--where", metavar="COLUMN=VALUE", help="read only the rows that have this value")
    add("--lists", metavar="S", choices=get_args(ListSeparator), help=f"within a cell, {_ONE_OF}")
    add("--footer", metavar="N", type=rows, help="how many rows stand below the table")


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as they would stand in `[graph]`."""
    keys = (key for key in GraphSettings.__struct_fields__ if key not in ("path", *DAEMON_KEYS))
    options = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    if "protected" in options:
        options["protected"] = str(options["protected"].absolute())
    return options


def graph_settings(path: Path, arguments: argparse.Namespace) -> GraphSettings:
    """The settings for reading `path` with the options that were given."""
    paths = {"path": path, "protected": arguments.protected}
    return _checked(GraphSettings, reading_options(arguments) | paths)


def list_options(arguments: argparse.Namespace) -> ReadingOptions:
    given = {key: getattr(arguments, key, None) for key in ReadingOptions.__struct_fields__}
    return _checked(ReadingOptions, given | {"format": arguments.input_format})


def _checked(kind: type[Options], options: dict[str, Any]) -> Options:
    try:
        return kind(**options)
    except ValueError as error:
        raise InputError(str(error)) from None


def _two(text: str) -> tuple[str, str]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError("give two, with a comma between them")
    first, second = text.split(",")
    return first.strip(), second.strip()


def _two_columns(text: str) -> tuple[str | int, ...]:
    return tuple(map(column_title, _two(text)))


def _id_columns(text: str) -> tuple[str | int]:
    """The last of two counts, so that the flag for a file of pairs serves for its `y` too."""
    return (column_title(_two(text)[1] if "," in text else text.strip()),)
