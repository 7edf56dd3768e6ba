"""JSON lines, or a document that holds records. A record is an object, or an array of cells.

Arrow's JSON reader cannot serve: it rounds integers beyond 64 bits, takes text for times, and
refuses a field that is 7 in one record and "7" in the next.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from pplpd.readers.batches import Batch, spread
from pplpd.readers.bytes.source import Source
from pplpd.readers.ends.column_names import is_usual, named_ends, names_an_end, x_and_y
from pplpd.readers.ends.columns import Column
from pplpd.readers.ends.table import Table, positions
from pplpd.readers.formats import node_link
from pplpd.readers.reading import Reading
from pplpd.readers.rows.header_row import names_only
from pplpd.readers.rows.layout import check_width
from pplpd.readers.rows.sample import SAMPLE_ROWS

# Fields within fields are named as in `source.id`, down to this depth.
MAX_DEPTH = 4

# Decimals keep their spelling, and Python's NaN is no value.
_DECODER = json.JSONDecoder(parse_float=str, parse_constant=lambda _: None)
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_MORE = re.compile(r"[^\s\x1a\ufeff]")
_NOT_RECORDS = "this JSON is not a list of records; write one link a line, as JSON lines or CSV"

Record = dict[str, object]


def read(reading: Reading) -> Iterator[Batch]:
    source = reading.source
    if _is_lines(source.head):
        return _read_records(reading, _lines(reading))
    source.limit_to_document()
    reading.count_in("record")
    values = _document(source)
    if len(values) == 1 and reading.is_graph and node_link.fits(values[0]):
        return node_link.read(reading, values[0])
    records = _records_in(values[0], reading) if len(values) == 1 else values
    return _read_records(reading, enumerate(records, 1))


def _read_records(reading: Reading, numbered: Iterator[tuple[int, object]]) -> Iterator[Batch]:
    reading.refuse_options("node_names")
    start = list(islice(numbered, SAMPLE_ROWS))
    if not start:
        raise reading.source.empty("it holds no records")
    records = [_fields(value) for _, value in start]
    is_named = isinstance(start[0][1], dict)
    names = _names(reading, records, is_named=is_named)
    constants = reading.partition_ends(names)
    names += constants
    columns = [
        Column([*filter(None, (_example((r | constants).get(n)) for r in records))]) for n in names
    ]
    top = [*map(_example, records[0].values())]
    if not is_named and (reading.names_ends(top) or names_only(top)):
        table, start = Table(reading.source, top, columns), start[1:]
    else:
        table = Table(reading.source, names if is_named else None, columns)
    first, second = (names[end] for end in reading.choose_ends(table))
    rows = ((line, _fields(value) | constants) for line, value in chain(start, numbered))
    return spread(_links(reading, rows, first, second))


def _links(
    reading: Reading, rows: Iterator[tuple[int, Record]], first: str, second: str
) -> Iterator[tuple[int, str, list[str]]]:
    style, has_lists = reading.list_style, False
    for line, record in rows:
        node, other = _text(record.get(first)), record.get(second)
        if isinstance(other, list):
            others, has_lists = [_text(item) for item in other], True
        elif other is None and (style or has_lists):
            others = []
        else:
            others = style.items(other) if style and isinstance(other, str) else [_text(other)]
        if node and all(others):
            yield line, node, others
        else:
            fault = "the id is missing, or is neither text nor a number"
            reading.bad.add(line, fault, end=1 if node else 0)


def _is_lines(head: str) -> bool:
    first, _, rest = head.strip().partition("\n")
    return bool(rest) and first.rstrip().endswith(("}", "]")) and rest.lstrip()[0] in "{["


def _lines(reading: Reading) -> Iterator[tuple[int, object]]:
    for line, text in reading.source.lines():
        try:
            values = _values(text)
        except (ValueError, RecursionError):
            reading.bad.add(line, "the line is not one whole JSON record")
        else:
            yield from ((line, value) for value in values)


def _document(source: Source) -> list[Any]:
    text = b"".join(data for _, data in source.text()).decode()
    try:
        return _values(text)
    except (ValueError, RecursionError) as error:
        line = f" in line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise source.error(f"the JSON is broken or cut short{line}") from None


def _values(text: str) -> list[Any]:
    """One value, or several in a row, as jq prints them."""
    values, position = [], 0
    while start := _MORE.search(text, position):
        value, position = _DECODER.raw_decode(text, start.start())
        values.append(value)
    if _SURROGATE.search(text):
        # This fails on half a character, which the decoder lets through.
        json.dumps(values, ensure_ascii=False).encode()
    return values


def _records_in(document: Any, reading: Reading) -> list[Any]:
    if isinstance(document, list):
        if any(isinstance(item, dict | list) for item in document) or not document:
            return document
        return [[item] for item in document] if reading.holds_single_ids else [document]
    if not isinstance(document, dict):
        raise reading.source.error(_NOT_RECORDS)
    # An answer of an API wraps its records, and pandas may name their columns beside them.
    tables = [value for value in document.values() if _holds_records(value)]
    if len(tables) == 1 and not any(map(names_an_end, document)):
        names = document.get("columns")
        return [names, *tables[0]] if isinstance(names, list) else tables[0]
    return [document]


def _holds_records(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(v, dict | list) for v in value or [None])


def _names(reading: Reading, records: list[Record], *, is_named: bool) -> list[str]:
    """The usual keys. Others may be ids, which must not reach an error."""
    counts = Counter(name for record in records for name in record)
    names = [
        name
        for name, count in counts.items()
        if 2 * count >= len(records) and (count > 1 or len(records) == 1 or is_usual(name))
    ]
    check_width(reading.source, len(names))
    if len(records) == 1 and is_named:
        plain = [name for name in names if "." not in name and _text(records[0][name])]
        is_chosen = any(positions(str(column), names) for column in reading.columns)
        if not (
            is_chosen or len(named_ends(names)) == 1 or x_and_y(names) or any(map(is_usual, plain))
        ):
            names = []
    if not names:
        raise reading.source.error(_NOT_RECORDS)
    return names


def _fields(value: object, prefix: str = "", depth: int = 1) -> Record:
    if isinstance(value, list):
        return {str(position): cell for position, cell in enumerate(value, 1)}
    fields: Record = {}
    for key, cell in value.items() if isinstance(value, dict) else ():
        if isinstance(cell, dict) and depth < MAX_DEPTH and not _text(cell):
            fields |= _fields(cell, f"{prefix}{key}.", depth + 1)
        else:
            fields[prefix + key] = cell
    return fields


def _text(value: object) -> str:
    """Empty for what cannot be an id."""
    # MongoDB wraps its ids and long integers.
    if isinstance(value, dict) and len(value) == 1:
        value = next((cell for key, cell in value.items() if key.startswith("$")), None)
    return str(value).strip() if type(value) in (str, int) else ""


def _example(value: object) -> str:
    return str([*map(_text, value)]) if isinstance(value, list) else _text(value)
