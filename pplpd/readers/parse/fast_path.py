"""The fast way through delimited text: numpy finds the fields of a block that is plain enough."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import (
    COMMENT_MARKS,
    INNER_GUARD,
    PADDING,
    RULE_MARKS,
    SEPARATORS,
    WholeLines,
    escape_pattern,
)
from pplpd.readers.parse.links import Batch
from pplpd.readers.source.source import Block

# A line that begins with one of these, perhaps after a sign, may be blank, a comment or a rule.
_UNCLEAR_STARTS = "".join([RULE_MARKS, COMMENT_MARKS, PADDING, '\n"', *SEPARATORS.values()])
_IS_UNCLEAR = np.array([chr(byte) in _UNCLEAR_STARTS for byte in range(256)])
_IS_SIGN = np.array([chr(byte) in "+-_" for byte in range(256)])


def parse_plain(block: Block, description: Description) -> Batch | None:
    """Parse a block, or return None unless `edge_list` is sure to read it the same way."""
    dialect, data = description.dialect, block.data
    width = len(dialect.split(data[: data.index(b"\n")].decode()) or [])
    if isinstance(dialect, WholeLines) or description.constants or not description.admits(width):
        return None
    if max(description.columns_read) >= width:
        return None
    if dialect.backslashes and (b"\\" in data or 2 * dialect.quote.encode() in data):
        return None
    ends = _ends(data, width, description)
    if not ends and dialect.quote.encode() not in data:
        ends = _ends(_unpadded(data, is_spaced=dialect.separator == "space"), width, description)
    if not ends:
        return None
    # A search for one byte is many times faster than one for two.
    if b"'" in data or (b"=" in data and b'="' in data):
        if any(pc.any(pc.match_substring_regex(end, INNER_GUARD)).as_py() for end in ends):
            return None
        escape = escape_pattern(numbers=dialect.apostrophes)
        ends = [pc.replace_substring_regex(end, escape, r"\1\2") for end in ends]
    # Leave a block to `edge_list` if it has a repeated header, or a row that describes a node.
    special = [description.names[description.ends[0]]] if description.header_repeats else []
    for value in special + [""] * description.has_node_rows:
        if pc.index(pc.ascii_trim(ends[0], PADDING), value).as_py() >= 0:
            return None
    batch = Batch(range(block.first_line, block.first_line + len(ends[0])), *ends[:2])
    if selection := description.selection:
        return batch.only(pc.equal(pc.ascii_trim(ends[2], PADDING), selection.value))
    return batch


def _unpadded(data: bytes, *, is_spaced: bool) -> bytes:
    if not is_spaced:
        return re.sub(rb"\n +", b"\n", data).lstrip(b" ")
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    data = data.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")
    return data.replace(b" {}\n", b"\n")


def _ends(data: bytes, width: int, description: Description) -> list[Any] | None:
    """Extract the columns that are read, as Arrow arrays.

    Return None unless each line is a row of `width` fields, with no attributes or comment after it.
    """
    dialect, text = description.dialect, np.frombuffer(data, np.uint8)
    separator, quote = ord(SEPARATORS[dialect.separator]), ord(dialect.quote)
    is_border = text == ord("\n")
    rows = np.count_nonzero(is_border)
    is_border |= text == separator
    stops = np.flatnonzero(is_border)
    quotes = np.flatnonzero(text == quote) if quote in data else stops[:0]
    if len(quotes):
        # Every quote must open or close a field, or be doubled.
        beside = text[np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])]
        if not ((beside == separator) | (beside == ord("\n")) | (beside == quote)).all():
            return None
        stops = stops[quotes.searchsorted(stops) % 2 == 0]
    line_ends = stops[width - 1 :: width]
    if len(stops) != rows * width or (text[line_ends] != ord("\n")).any():
        return None

    starts = np.concatenate([[0], stops[:-1] + 1])
    if b"}" in data and (text[line_ends - 1] == ord("}")).any():
        return None
    if dialect.separator == "space" and (
        b"\t" in data or (starts == stops).any() or (b"#" in data and ord("#") in text[starts])
    ):
        return None
    is_quoted = text[starts] == quote if len(quotes) else np.False_
    # To avoid a copy, give Arrow the text as an array in which fields and separators alternate.
    offsets = np.stack([starts + is_quoted, stops - is_quoted], axis=1).ravel()
    leads = offsets[:: 2 * width]
    lead = text[leads + _IS_SIGN[text[leads]]]
    if _IS_UNCLEAR[lead].any() or quote in lead:
        return None
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    pieces = pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)
    ends = [
        pieces.take(np.arange(2 * end, len(pieces), 2 * width)) for end in description.columns_read
    ]
    if len(quotes) > 2 * is_quoted.sum():
        return [pc.replace_substring(end, 2 * dialect.quote, dialect.quote) for end in ends]
    return ends
