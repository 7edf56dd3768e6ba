"""Documents: formats that declare nodes, with ids and attributes, and links between them.

These are GraphML, GEXF, GML, GDF, Pajek and node-link JSON.

networkx can read most of them, but it refuses GEXF 1.3 and GML with a repeated link, takes
Pajek's section lines for links, and words its errors with ids and without line numbers.
"""

import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pplpd.readers.limits import MAX_NAMES_LISTED
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.links import Batch, Pair, batched
from pplpd.readers.source.source import Source

DOCUMENTS = ("graphml", "gexf", "gml", "gdf", "pajek")

# Gephi, yEd and igraph each have their own name for a label. The first that is present counts.
_LABELS = ("label", "nodelabel", "name")


class Node(NamedTuple):
    """A node that a document declares, with its attributes."""

    line: int
    attributes: dict[str, str]

    def get(self, wanted: str) -> str | None:
        """Look up an attribute, ignoring case. `label` also finds a label under its other names."""
        if wanted != "label" and wanted in self.attributes:
            return self.attributes[wanted]
        lowered = {name.lower(): value for name, value in self.attributes.items()}
        return next(
            filter(None, map(lowered.get, _LABELS if wanted == "label" else [wanted.lower()])), None
        )


@dataclass
class Document:
    """The nodes and links of a file that must be read whole."""

    source: Source
    faults: Faults
    nodes: dict[str, Node] = field(default_factory=dict)
    links: list[Pair] = field(default_factory=list)
    # The ids in the file's order. A node without an id has its position instead.
    listed: list[str] = field(default_factory=list)
    has_ids: bool = True

    def __post_init__(self) -> None:
        self.source.limit_to_document()

    def add_node(self, line: int, node_id: str | None, attributes: dict[str, str]) -> None:
        if not node_id:
            raise self.source.error("a node has no id", line)
        node = Node(line, attributes)
        if node_id in self.nodes and self.nodes[node_id].get("label") != node.get("label"):
            raise self.source.error("a node has the id of an earlier one", line)
        self.nodes[node_id] = node
        self.listed.append(node_id)

    def add_link(self, line: int, first: str | None, second: str | None) -> None:
        if first and second:
            self.links.append((line, first, second))
        else:
            self.faults.add(line, "an end of the link is missing")

    def batches(self, description: Description) -> Iterator[Batch]:
        names = self.names_by(description.options.node_names or "id")
        links: Iterable[Pair] = self.links
        if description.options.positions:
            links = self._renamed(links, {str(n): id_ for n, id_ in enumerate(self.listed)})
        elif not self.has_ids:
            names = {}
        if names and description.options.node_names != "id":
            links = self._renamed(links, names)
        declared = ((self.nodes[id_].line, name, name) for id_, name in names.items())
        yield from batched(declared, links=False)
        yield from batched(links)

    def attribute_names(self) -> list[str]:
        found = dict.fromkeys(name for node in self.nodes.values() for name in node.attributes)
        return list(found)[:MAX_NAMES_LISTED]

    def check_prefixes(self) -> None:
        """Refuse a node that is both a source and a target: `prefixes` would split it in two."""
        sources = {first for _, first, _ in self.links}
        for line, _, second in self.links:
            if second in sources:
                raise self.source.error(
                    "this link's target is a source too, so `prefixes` would split it in two", line
                )

    def names_by(self, attribute: str) -> dict[str, str]:
        """Map each node's id to its value of `attribute`, which must be present and unique."""
        if attribute == "id":
            return {id_: id_ for id_ in self.nodes}
        names: dict[str, str] = {}
        lines: dict[str, int] = {}
        for node_id, node in self.nodes.items():
            name = unicodedata.normalize("NFC", node.get(attribute) or "").strip()
            if not name or name in lines:
                fault = (
                    f"the {attribute} of the node in line {lines[name]}"
                    if name
                    else f"no {attribute}"
                )
                choices = " or ".join(
                    ["id", *(n for n in self.attribute_names() if n != attribute)]
                )
                raise self.source.unclear(
                    f"this node has {fault}",
                    f"correct that, or set `node_names` to {choices}",
                    node.line,
                )
            names[node_id], lines[name] = name, node.line
        return names

    def _renamed(self, links: Iterable[Pair], names: dict[str, str]) -> Iterator[Pair]:
        for line, first, second in links:
            if first in names and second in names:
                yield line, names[first], names[second]
            else:
                self.faults.add(line, "an end of the link is not among the file's nodes")
