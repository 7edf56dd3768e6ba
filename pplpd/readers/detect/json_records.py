"""Finding the records in a JSON file, and the fields that hold the ends of a link."""

from collections import Counter
from dataclasses import replace
from typing import Any

from pplpd.readers.detect.column_names import is_usual, named_ends, names_an_end, x_and_y
from pplpd.readers.detect.columns import Column, Table, columns_of
from pplpd.readers.detect.header import names_only
from pplpd.readers.detect.request import Request, positions
from pplpd.readers.detect.selection import describe_ends, describe_selection, partition_ends
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.json_records import Numbered, Record, fields_of, mark_of, text_of
from pplpd.readers.source.source import Source

_NOT_RECORDS = "this JSON is not a list of records; write one link a line, as JSON lines or CSV"


def is_json_lines(head: str) -> bool:
    first, _, rest = head.strip().partition("\n")
    return bool(rest) and first.rstrip().endswith(("}", "]")) and rest.lstrip()[0] in "{["


def records_in(document: Any, source: Source, request: Request) -> list[Any]:
    if isinstance(document, list):
        if any(isinstance(item, dict | list) for item in document) or not document:
            return document
        return [[item] for item in document] if request.is_for_ids else [document]
    if not isinstance(document, dict):
        raise source.error(_NOT_RECORDS)
    # An API's reply often wraps its records in an object. pandas may add `columns` beside them.
    tables = [value for value in document.values() if _holds_records(value)]
    if len(tables) == 1 and not any(map(names_an_end, document)):
        names = document.get("columns")
        return [names, *tables[0]] if isinstance(names, list) else tables[0]
    return [document]


def _holds_records(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(v, dict | list) for v in value or [None])


def describe_records(
    start: list[Numbered], source: Source, request: Request, described: Description
) -> Description:
    if not start:
        raise source.empty("it holds no records")
    records = [fields_of(value) for _, value in start]
    is_named = isinstance(start[0][1], dict)
    keys = _usual_keys(records)
    if not keys or (is_named and len(records) == 1 and not _is_record(records[0], request)):
        raise source.error(_NOT_RECORDS)
    constants = partition_ends(keys, source, request)
    keys += constants
    examples = [[_example((record | constants).get(key)) for record in records] for key in keys]
    names = keys
    if not is_named:
        top, has_header = [*map(_example, records[0].values())], request.options.header
        if has_header is None:
            has_header = request.names_ends(top) or names_only(top)
        names, described = top if has_header else [], described.with_options(header=has_header)
    table = Table(source, names, [Column([*filter(None, cells)]) for cells in examples])
    described = describe_ends(
        table, request, replace(described, keys=(*keys,), constants=constants)
    )
    body = records[bool(described.options.header) :]
    marks = columns_of([[mark_of(record.get(key)) for key in keys] for record in body], len(keys))
    return describe_selection(replace(table, columns=marks), source.partition, request, described)


def _usual_keys(records: list[Record]) -> list[str]:
    """List the keys that at least half the records have. Others may be ids, unfit for an error."""
    counts = Counter(key for record in records for key in record)
    return [
        key
        for key, count in counts.items()
        if 2 * count >= len(records) and (count > 1 or len(records) == 1 or is_usual(key))
    ]


def _is_record(fields: Record, request: Request) -> bool:
    """Tell whether a lone object is a record. It could also map each node to its neighbours."""
    keys = list(fields)
    return (
        any(positions(str(column), keys) for column in request.columns)
        or bool(len(named_ends(keys)) == 1 or x_and_y(keys))
        or any(is_usual(key) for key in keys if "." not in key and text_of(fields[key]))
    )


def _example(value: object) -> str:
    return str([*map(text_of, value)]) if isinstance(value, list) else text_of(value)
