"""A JSON graph with a list of nodes and one of links, from networkx, D3 or Cytoscape."""

from collections.abc import Sequence
from typing import Any

from pplpd.readers.parse.document import Document


def read(document: Document, nodes: list[Any], links: list[Any], keys: Sequence[str]) -> None:
    document.has_ids = False
    for position, node in enumerate(map(attributes, nodes)):
        node_id = node.pop("id", None) or node.pop("key", None)
        document.has_ids |= bool(node_id)
        document.add_node(position + 1, node_id if document.has_ids else str(position), node)
    for number, link in enumerate(map(attributes, links), 1):
        document.add_link(number, *map(link.get, keys))


def lists_in(value: Any) -> tuple[list[Any], list[Any]] | None:
    """The nodes and the links, if it is such a graph."""
    if not isinstance(value, dict):
        return None
    for holder in (value, value.get("elements"), value.get("graph")):
        if isinstance(holder, dict):
            nodes, links = holder.get("nodes"), holder.get("links", holder.get("edges"))
            if isinstance(nodes, list) and isinstance(links, list):
                return nodes, links
    return None


def attributes(item: object) -> dict[str, str]:
    """Cytoscape keeps them under `data`, and graphology under `attributes`."""
    if isinstance(item, list):
        item = dict(zip(("source", "target"), item, strict=False))
    fields = item if isinstance(item, dict) else {"id": item}
    for key in ("data", "attributes"):
        if isinstance(inner := fields.get(key), dict):
            fields = inner | fields
    return {name: str(value) for name, value in fields.items() if type(value) in (str, int)}
