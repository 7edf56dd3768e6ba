"""JSON lines, or one array of records. A record is an object, or an array of cells.

Arrow's JSON reader cannot serve: it rounds integers beyond 64 bits, takes text for times, and
refuses a field that is 7 in one record and "7" in the next.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

import msgspec

from pplpd.readers.batches import Batch, spread
from pplpd.readers.ends.column_names import is_usual
from pplpd.readers.ends.columns import Column
from pplpd.readers.ends.table import Table
from pplpd.readers.reading import Reading
from pplpd.readers.rows.layout import check_width
from pplpd.readers.rows.sample import SAMPLE_ROWS

# Fields within fields are named as in `source.id`, down to this depth.
MAX_DEPTH = 4

# Decimals keep their spelling.
_DECODER = msgspec.json.Decoder(float_hook=str)
_ARRAY_OF_RECORDS = re.compile(r"\s*\[\s*[\[{]")
_NOT_RECORDS = "this JSON is not a list of records; write one link a line, as JSON lines or CSV"

Record = dict[str, object]


def read(reading: Reading) -> Iterator[Batch]:
    numbered = _values(reading)
    start = list(islice(numbered, SAMPLE_ROWS))
    if not start:
        raise reading.source.empty("it holds no records")
    records = [_fields(value) for _, value in start]
    names = _names(reading, records)
    constants = reading.partition_ends(names)
    names += constants
    columns = [
        Column([*filter(None, (_example((r | constants).get(n)) for r in records))]) for n in names
    ]
    is_named = isinstance(start[0][1], dict)
    if not is_named and reading.names_ends([str(cell) for cell in records[0].values()]):
        names_of_cells, start = [str(cell) for cell in records[0].values()], start[1:]
        table = Table(reading.source, names_of_cells, columns)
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


def _values(reading: Reading) -> Iterator[tuple[int, object]]:
    source = reading.source
    is_array = bool(_ARRAY_OF_RECORDS.match(source.head))
    if is_array:
        source.limit_to_document()
        reading.count_in("record")
    texts = (
        [(0, b"".join(data for _, data in source.text()).decode())] if is_array else source.lines()
    )
    for line, text in texts:
        if not text.strip():
            continue
        try:
            value = _DECODER.decode(text)
        except (msgspec.DecodeError, RecursionError):
            if is_array or text.strip() in ("{", "["):
                raise source.error(f"it is broken, or else {_NOT_RECORDS}", line) from None
            reading.bad.add(line, "the line is not one whole JSON record")
        else:
            yield from enumerate(value, 1) if is_array else [(line, value)]


def _names(reading: Reading, records: list[Record]) -> list[str]:
    """The usual keys. Others may be ids, which must not reach an error."""
    counts = Counter(name for record in records for name in record)
    names = [
        name
        for name, count in counts.items()
        if 2 * count >= len(records) and (count > 1 or len(records) == 1 or is_usual(name))
    ]
    check_width(reading.source, len(names))
    if len(records) == 1 and not all(map(str.isdecimal, names)):
        plain = [name for name in names if "." not in name and _text(records[0][name])]
        if not (reading.columns or reading.names_ends(names) or any(map(is_usual, plain))):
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
