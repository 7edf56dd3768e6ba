"""Guessing what names the nodes of a document: their ids, an attribute, or their positions."""

import re
from collections.abc import Iterator
from typing import Any

from pplpd.readers.detect.column_names import named_ends, names_a_node
from pplpd.readers.detect.columns import Column
from pplpd.readers.detect.request import Request
from pplpd.readers.limits import SAMPLE_ROWS
from pplpd.readers.parse.description import Description, Note, doubt
from pplpd.readers.parse.documents import Document
from pplpd.readers.parse.json_records import attributes_of

_SERIAL = re.compile(r"(?i)((?:n\d+::)*(?:n|v|_|node_?))?([0-9]{1,18})")


def link_keys(links: list[Any], request: Request) -> tuple[str, ...]:
    """Choose the keys under which the links of a JSON graph have their two ends."""
    keys = [*{key: None for link in links[:SAMPLE_ROWS] for key in attributes_of(link)}]
    if request.columns:
        return tuple(map(str, request.columns))
    if "source" not in keys and (found := named_ends(keys)):
        return tuple(keys[end] for end in found[0])
    return "source", "target"


def describe_nodes(document: Document, request: Request, described: Description) -> Description:
    options = request.options
    if described.announced == "json":
        described = _describe_positions(document, options.positions, described)
    by_position = described.options.positions
    if options.node_names or not (document.has_ids or by_position):
        return described.with_options(node_names=options.node_names or "id")
    # In GML and Pajek, the ids only number the nodes.
    has_real_ids = document.has_ids and described.announced not in ("gml", "pajek")
    is_labelled = any(node.get("label") for node in document.nodes.values())
    used = "label" if is_labelled and not has_real_ids else "id"
    return described.with_options(node_names=used).with_notes(*_notes(document, used))


def _describe_positions(
    document: Document, given: bool | None, described: Description
) -> Description:
    """Decide whether links give positions in the list of nodes, as in D3 and older networkx."""
    if given is not None:
        return described.with_options(positions=given)
    ends = {end for _, *both in document.links for end in both}
    as_ids = len(ends.intersection(document.nodes)) * document.has_ids
    as_positions = len(ends.intersection(map(str, range(len(document.listed)))))
    # If no end is an id, then a minority of ends that are out of range are just bad rows.
    fits = as_positions == len(ends) or (not as_ids and 2 * as_positions > len(ends))
    by_position = fits and as_ids < len(ends)
    if by_position and document.has_ids:
        text = "has links that give positions in its list of nodes; `positions` overrides that"
        described = described.with_notes(Note(None, text, is_warning=as_ids > 0))
    return described.with_options(positions=by_position)


def _notes(document: Document, used: str) -> Iterator[Note]:
    if any(node.get("label") not in (None, id_) for id_, node in document.nodes.items()):
        text = f"labels its nodes, and their {used}s were used; `node_names` overrides that"
        yield Note(None, text)
    names = [*document.names_by(used).values()]
    serials = [serial for name in names if (serial := _SERIAL.fullmatch(name))]
    if not 1 < len(serials) == len(names):
        return
    rivals = _rivals(document, names)
    numbers = [int(serial[2]) for serial in serials]
    # Deleted nodes leave gaps, and Cytoscape numbers everything in a session in one series.
    is_dense = max(numbers) <= 2 * len(numbers) or "SUID" in document.attribute_names()
    is_dense |= bool(rivals) and max(numbers) - min(numbers) <= 10 * len(numbers)
    is_marked = all(serial[1] for serial in serials)
    if is_dense + is_marked + bool(rivals) > 1:
        choice = f"set `node_names` to {' or '.join(rivals)}" if rivals else "export real names"
        yield doubt(
            next(iter(document.nodes.values())).line,
            f"has the first of {len(names):,} ids that are all serial numbers; if the exporter "
            f"made them, your peer's will differ: {choice}. If both sides share them, set "
            f"`node_names` to {used} to end this warning",
        )


def _rivals(document: Document, names: list[str]) -> list[str]:
    """List the attributes that tell all the nodes apart, as names would."""
    rivals = []
    for attribute in document.attribute_names():
        values = [node.attributes.get(attribute, "") for node in document.nodes.values()]
        kind = Column(values[:SAMPLE_ROWS]).kind
        is_name = kind in ("text", "addresses", "phone numbers") or names_a_node(attribute)
        tells_apart = len({*values} - {""}) == len(values) and values != names
        if is_name and tells_apart:
            rivals.append("label" if attribute == "NodeLabel" else attribute)
    return rivals
