"""JSON: records, as lines or in one document, and graphs with lists of nodes and of links.

A record is an object, or an array of cells.

Arrow's JSON reader is no use here: it rounds integers beyond 64 bits, takes text for times, and
refuses a field that is 7 in one record and "7" in the next.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from pplpd.readers.parse.cell_lists import items
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.documents import Document
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.links import Batch, spread
from pplpd.readers.source.source import Source

# Fields within fields are named as in `source.id`, down to this depth.
MAX_DEPTH = 4

# Decimals keep their spelling. NaN and Infinity, which Python writes, count as null.
_DECODER = json.JSONDecoder(parse_float=str, parse_constant=lambda _: None)
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_MORE = re.compile(r"[^\s\x1a\ufeff]")

Record = dict[str, object]
# A record's line or number, and its value.
Numbered = tuple[int, object]


def read(records: Iterable[Numbered], description: Description, faults: Faults) -> Iterator[Batch]:
    return spread(_links(records, description, faults))


def _links(
    records: Iterable[Numbered], description: Description, faults: Faults
) -> Iterator[tuple[int, str, list[str]]]:
    first, second = (description.keys[end] for end in description.ends)
    has_lists, selection = description.has_lists, description.selection
    for line, value in islice(records, bool(description.options.header), None):
        record = {**fields_of(value), **description.constants}
        if selection and mark_of(record.get(description.keys[selection.column])) != selection.value:
            continue
        node, other = text_of(record.get(first)), record.get(second)
        if isinstance(other, list):
            others, has_lists = [text_of(item) for item in other], True
        elif other is None and has_lists:
            others = []
        elif description.has_lists and isinstance(other, str):
            others = items(other, description.options.lists)
        else:
            others = [text_of(other)]
        if node and all(others):
            yield line, node, others
        else:
            fault = "the id is missing, or is neither text nor a number"
            faults.add(line, fault, end=1 if node else 0)


def lines_of(source: Source, faults: Faults) -> Iterator[Numbered]:
    for line, text in source.lines():
        try:
            values = _values(text)
        except (ValueError, RecursionError):
            faults.add(line, "the line is not one whole JSON record")
        else:
            yield from ((line, value) for value in values)


def values_of(source: Source) -> list[Any]:
    source.limit_to_document()
    text = b"".join(piece.data for piece in source.text()).decode()
    try:
        return _values(text)
    except (ValueError, RecursionError) as error:
        line = f" in line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise source.error(f"the JSON is broken or cut short{line}") from None


def _values(text: str) -> list[Any]:
    """Parse one value, or several in a row, as jq prints them."""
    values, position = [], 0
    while start := _MORE.search(text, position):
        value, position = _DECODER.raw_decode(text, start.start())
        values.append(value)
    if _SURROGATE.search(text):
        # Encoding fails on a lone surrogate, which the decoder accepts.
        json.dumps(values, ensure_ascii=False).encode()
    return values


def fields_of(value: object, prefix: str = "", depth: int = 1) -> Record:
    if isinstance(value, list):
        return {str(position): cell for position, cell in enumerate(value, 1)}
    fields: Record = {}
    for key, cell in value.items() if isinstance(value, dict) else ():
        if isinstance(cell, dict) and depth < MAX_DEPTH and not text_of(cell):
            fields |= fields_of(cell, f"{prefix}{key}.", depth + 1)
        else:
            fields[prefix + key] = cell
    return fields


def mark_of(value: object) -> str:
    """Spell a value for comparison with `where`. Unlike an id, it may be true or false."""
    return json.dumps(value) if isinstance(value, bool) else text_of(value)


def text_of(value: object) -> str:
    """Return a value as an id, or the empty string if it cannot be one."""
    # MongoDB wraps its ids and long integers.
    if isinstance(value, dict) and len(value) == 1:
        value = next((cell for key, cell in value.items() if key.startswith("$")), None)
    return str(value).strip() if type(value) in (str, int) else ""


def read_node_link(
    document: Document, nodes: list[Any], links: list[Any], keys: Sequence[str]
) -> None:
    """Parse a graph from networkx, D3 or Cytoscape. A link has its two ends under `keys`."""
    document.has_ids = False
    for position, node in enumerate(map(attributes_of, nodes)):
        node_id = node.pop("id", None) or node.pop("key", None)
        document.has_ids |= bool(node_id)
        document.add_node(position + 1, node_id if document.has_ids else str(position), node)
    for number, link in enumerate(map(attributes_of, links), 1):
        document.add_link(number, *map(link.get, keys))


def node_link_lists(value: Any) -> tuple[list[Any], list[Any]] | None:
    """Return the list of nodes and the list of links, if the value is a graph that has both."""
    if not isinstance(value, dict):
        return None
    for holder in (value, value.get("elements"), value.get("graph")):
        if isinstance(holder, dict):
            nodes, links = holder.get("nodes"), holder.get("links", holder.get("edges"))
            if isinstance(nodes, list) and isinstance(links, list):
                return nodes, links
    return None


def attributes_of(item: object) -> dict[str, str]:
    """Return the attributes of a node or a link, including any that are nested.

    Cytoscape nests them under `data`, and graphology under `attributes`.
    """
    if isinstance(item, list):
        item = dict(zip(("source", "target"), item, strict=False))
    fields = item if isinstance(item, dict) else {"id": item}
    for key in ("data", "attributes"):
        if isinstance(inner := fields.get(key), dict):
            fields = inner | fields
    return {name: str(value) for name, value in fields.items() if type(value) in (str, int)}
