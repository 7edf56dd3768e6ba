"""The fast way through a delimited file: Arrow parses each block that is plain enough."""

import re

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pplpd.readers.parse.batches import Batch
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import (
    COMMENT_MARKS,
    PADDING,
    RULE_MARKS,
    SEPARATORS,
    Dialect,
    WholeLines,
)
from pplpd.readers.parse.spreadsheet_escapes import escape_pattern
from pplpd.readers.source.source import Block


def parse_plain(block: Block, description: Description) -> Batch | None:
    """The block's rows, or None if Arrow might read them otherwise than `edge_list` does."""
    dialect = description.dialect
    if isinstance(dialect, WholeLines) or description.constants:
        return None
    data = _plain_text(block.data, dialect)
    if data is None:
        return None
    width = len(dialect.split(data[: data.index(b"\n")].decode()) or [])
    if not description.admits(width):
        return None
    names = [str(column) for column in range(width)]
    wanted = [names[end] for end in description.ends]
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
            csv.ParseOptions(delimiter=SEPARATORS[dialect.separator], quote_char=dialect.quote),
            csv.ConvertOptions(
                include_columns=list(dict.fromkeys(wanted)),
                column_types=dict.fromkeys(wanted, pa.large_string()),
                check_utf8=False,
            ),
        ).combine_chunks()
    except pa.ArrowInvalid:
        return None
    first, second = (table[name].chunk(0) for name in wanted)
    if b"'" in data or b'="' in data:
        escape = escape_pattern(numbers=dialect.apostrophes)
        first, second = (
            pc.replace_substring_regex(end, escape, r"\1\2") for end in (first, second)
        )
    if description.header_repeats:
        name = description.names[description.ends[0]]
        if name.encode() in data and pc.index(pc.ascii_trim(first, PADDING), name).as_py() >= 0:
            return None
    return Batch(range(block.first_line, block.first_line + len(table)), first, second)


def _plain_text(data: bytes, dialect: Dialect) -> bytes | None:
    if dialect.backslashes and b"\\" in data:
        return None
    if _is_plain(data, dialect):
        return data
    if dialect.separator != "space" or dialect.quote.encode() in data:
        return None
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    data = data.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")
    data = data.replace(b" {}\n", b"\n")
    return data if _is_plain(data, dialect) else None


def _is_plain(data: bytes, dialect: Dialect) -> bool:
    """Whether each line is a row, and no blank, comment or rule, with quotes only round fields."""
    quote, separator = dialect.quote, re.escape(SEPARATORS[dialect.separator])
    inside = rf"(?:[^{quote}\n]|{quote}{quote})*{quote}"
    solid = rf"[-=]*[^-={quote}{separator}{COMMENT_MARKS}\n\t ]"
    marks = "".join(re.escape(mark) for mark in RULE_MARKS if mark != SEPARATORS[dialect.separator])
    start = rf"[{marks}]*[^{marks}{quote}{separator}{COMMENT_MARKS}\n\t ,;|~^\x01\x1f]"
    if dialect.separator == "space":
        bare = rf"[^{quote}\n\t }}]*"
        first, later = f"{start}{bare}", rf"[^{quote}#\n\t }}]{bare}"
    else:
        later = rf"[^{quote}{separator}\n}}]*"
        first = f" *{start}{later}"
    line = f"(?:{first}|{quote}{solid}{inside})(?:{separator}(?:{later}|{quote}{inside}))+"
    text = pa.array([data], pa.large_binary())
    return bool(pc.match_substring_regex(text, rf"^(?:{line}\n)+$")[0].as_py())
