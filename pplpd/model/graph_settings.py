"""The `[graph]` table: which file or query, and how to read it."""

import re
import unicodedata
from pathlib import Path
from typing import Any, Literal

import msgspec

from pplpd.model.values import DatabaseUrl, Share

Format = Literal[
    "csv",
    "tsv",
    "edgelist",
    "adjlist",
    "multiline-adjlist",
    "mtx",
    "konect",
    "parquet",
    "graphml",
    "gml",
    "gexf",
    "pajek",
    "gdf",
    "sif",
    "matrix",
    "table",
    "json",
    "workbook",
]
Separator = Literal[
    "comma", "tab", "semicolon", "pipe", "space", "ctrl-a", "unit", "colon", "tilde", "caret"
]
ListSeparator = Literal["none", "comma", "semicolon", "pipe", "space", "ctrl-b"]
Quote = Literal["double", "single"]
Scheme = Literal["exact", "integer", "email", "phone", "hex"]

STANDARD_INPUT = Path("-")
MAX_PREFIX_LENGTH = 64
MAX_COLUMNS = 4096
MAX_SKIPPED_ROWS = 500  # the limit for `title`, and for `footer`
# These keys of `[graph]` do not affect how the file is read.
DAEMON_KEYS = ("max_shrink", "protect_queries")


class ReadingOptions(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """How a graph, a file of pairs or a list of ids is written. An option of None is detected."""

    format: Format | None = None
    encoding: str | None = None
    sheet: str | None = None
    separator: Separator | None = None
    quote: Quote | None = None
    backslashes: bool | None = None
    apostrophes: bool | None = None
    comments: bool | None = None
    title: int | None = None
    header: bool | None = None
    row_names: bool | None = None
    width: int | None = None
    columns: tuple[str | int, ...] | None = None
    where: str | None = None  # COLUMN=VALUE, or empty for all rows
    lists: ListSeparator | None = None
    footer: int | None = None
    node_names: str | None = None
    positions: bool | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            check_encoding(self.encoding)
        if self.columns:
            _check_columns(self.columns)
        if self.where and not re.match(r"(?!\s*0*\s*=)[^=]+=", self.where):
            raise ValueError("`where` is COLUMN=VALUE, with a header name or a position from 1")
        if self.node_names is not None and not self.node_names.strip():
            raise ValueError("`node_names` is id, label, or the name of an attribute of the nodes")
        for name, rows in (("title", self.title), ("footer", self.footer)):
            if not 0 <= (rows or 0) <= MAX_SKIPPED_ROWS:
                raise ValueError(f"`{name}` is a number of rows, from 0 to {MAX_SKIPPED_ROWS}")
        if self.width is not None and not 1 <= self.width <= MAX_COLUMNS:
            raise ValueError(f"`width` is a number of fields, from 1 to {MAX_COLUMNS}")

    def given(self) -> dict[str, Any]:
        """Return the reading options that are set."""
        values = ((key, getattr(self, key)) for key in ReadingOptions.__struct_fields__)
        return {key: value for key, value in values if value is not None}


class GraphSettings(ReadingOptions, frozen=True, kw_only=True):
    """The table `[graph]`."""

    path: Path | None = None
    url: DatabaseUrl | None = None
    query: str | None = None
    columns: tuple[str | int, str | int] | None = None
    ids: Scheme = "exact"
    region: str | None = None
    prefixes: tuple[str, str] | None = None
    skip_bad_rows: bool = False
    protected: Path | None = None
    max_shrink: Share | None = None  # the share of the links that a reload may lose
    protect_queries: bool | None = None  # None means off, but `check` then recommends it

    @property
    def source(self) -> str:
        """Name the file or the query, for a message."""
        return (
            "standard input" if self.path == STANDARD_INPUT else str(self.path or "`graph.query`")
        )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.path is None) == (self.url is None):
            raise ValueError("give either `path` for a file, or `url` and `query` for a database")
        if bool(self.url) != bool(self.query and self.query.strip() and "\0" not in self.query):
            raise ValueError("a database's `url` and a `query` (--query) go together")
        # `encoding` applies to the protected list too.
        if self.url and (for_files := self.given().keys() - {"encoding"}):
            raise ValueError(f"`{min(for_files)}` is for a file; say that in the `query`")
        if self.prefixes:
            _check_prefixes(*self.prefixes)
        if self.region is not None and self.ids != "phone":
            raise ValueError("`region` is for phone numbers; set `ids` to phone, or remove it")
        if self.region is not None and not re.fullmatch("[A-Za-z]{2}", self.region):
            raise ValueError("`region` is a country's two letters, such as DK or US")


def column_title(text: str) -> str | int:
    """Take a number for a column's position, and anything else for its name."""
    return int(text) if re.fullmatch("[0-9]{1,9}", text) else text


def check_encoding(name: str) -> None:
    try:
        "a".encode(name).decode(name, "ignore")
    except (LookupError, ValueError):
        raise ValueError(f"`encoding` {name} is unknown; try utf-8, utf-16 or cp1252") from None


def _check_columns(columns: tuple[str | int, ...]) -> None:
    if len({*columns}) < len(columns):
        raise ValueError("`columns` names one column twice; give the two ends of a link")
    if any(not c.strip() if isinstance(c, str) else c < 1 for c in columns):
        raise ValueError("`columns` takes header names, or positions counted from 1")


def _check_prefixes(first: str, second: str) -> None:
    for prefix in (first, second):
        tidy = unicodedata.normalize("NFC", prefix.lstrip())
        if not (prefix == tidy and prefix.isprintable() and 0 < len(prefix) <= MAX_PREFIX_LENGTH):
            raise ValueError(
                f"each of `prefixes` is 1 to {MAX_PREFIX_LENGTH} printable characters, "
                "in Unicode NFC, with no space in front"
            )
    if first != second and (first.startswith(second) or second.startswith(first)):
        raise ValueError("one of `prefixes` begins with the other, so ids could still collide")
