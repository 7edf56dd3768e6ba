"""A JSON graph with a list of nodes and one of links, from networkx, D3 or Cytoscape."""

from collections.abc import Iterator
from typing import Any

from pplpd.readers.batches import Batch
from pplpd.readers.ends.column_names import named_ends
from pplpd.readers.formats.document import Document
from pplpd.readers.reading import Reading


def fits(value: object) -> bool:
    return _lists(value) is not None


def read(reading: Reading, value: object) -> Iterator[Batch]:
    reading.refuse_options("columns")
    document = Document(reading)
    nodes, links = _lists(value) or ([], [])
    has_ids = False
    for position, node in enumerate(map(_attributes, nodes)):
        node_id = node.pop("id", None) or node.pop("key", None)
        has_ids = has_ids or bool(node_id)
        # D3 once had links name their nodes by position.
        document.add_node(position + 1, node_id if has_ids else str(position), node)
    for number, link in enumerate(map(_attributes, links), 1):
        names = ["source", "target"] if "source" in link else list(link)
        ends = [link.get(names[end]) for pair in named_ends(names)[:1] for end in pair]
        document.add_link(number, *ends or (None, None))
    are_positions = not has_ids and all(first in document.nodes for _, first, _ in document.links)
    if not (has_ids or are_positions):
        document.nodes.clear()
    return document.batches(usual_names="label" if are_positions else "id")


def _lists(value: Any) -> tuple[list[Any], list[Any]] | None:
    if not isinstance(value, dict):
        return None
    for holder in (value, value.get("elements"), value.get("graph")):
        if isinstance(holder, dict):
            nodes, links = holder.get("nodes"), holder.get("links", holder.get("edges"))
            if isinstance(nodes, list) and isinstance(links, list):
                return nodes, links
    return None


def _attributes(item: object) -> dict[str, str]:
    """Cytoscape keeps them under `data`, and graphology under `attributes`."""
    if isinstance(item, list):
        item = dict(zip(("source", "target"), item, strict=False))
    fields = item if isinstance(item, dict) else {"id": item}
    for key in ("data", "attributes"):
        if isinstance(inner := fields.get(key), dict):
            fields = inner | fields
    return {name: str(value) for name, value in fields.items() if type(value) in (str, int)}
