"""What GraphML, GEXF, GML and Pajek share: nodes with an id and perhaps a label, and links.

networkx reads these formats too, but it refuses GEXF 1.3 and GML with a repeated link, takes
Pajek's section lines for links, and words its errors with ids and without line numbers.
"""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pplpd.config.graph import NodeNames
from pplpd.readers.batches import Batch, Pair, batched
from pplpd.readers.reading import Reading


class Node(NamedTuple):
    line: int
    label: str | None


@dataclass
class Document:
    reading: Reading
    nodes: dict[str, Node] = field(default_factory=dict)
    links: list[Pair] = field(default_factory=list)

    def add_node(self, line: int, node_id: str | None, label: str | None) -> None:
        if not node_id:
            raise self.reading.source.error("a node has no id", line)
        if node_id in self.nodes and self.nodes[node_id].label != label:
            raise self.reading.source.error("a node has the id of an earlier one", line)
        self.nodes[node_id] = Node(line, label)

    def add_link(self, line: int, first: str | None, second: str | None) -> None:
        if first and second:
            self.links.append((line, first, second))
        else:
            self.reading.bad.add(line, "an end of the link is missing")

    def batches(self, usual_names: NodeNames) -> Iterator[Batch]:
        """`usual_names` is where the format's writers put a node's real name."""
        self._check_prefixes()
        report, wanted = self.reading.report, self.reading.settings.node_names
        labelled = any(node.label for node in self.nodes.values())
        report.node_names = wanted or (usual_names if labelled else "id")
        if not wanted and any(node.label not in (None, id_) for id_, node in self.nodes.items()):
            report.notes.append(
                f"nodes have both ids and labels, and their {report.node_names}s were used; "
                "`node_names` chooses"
            )
        by_label = report.node_names == "label"
        names = self._labels() if by_label else {node_id: node_id for node_id in self.nodes}
        declared = ((node.line, names[id_], names[id_]) for id_, node in self.nodes.items())
        yield from batched(declared, links=False)
        yield from batched(self._renamed(names) if by_label else self.links)

    def _check_prefixes(self) -> None:
        """Here an id is one node, whichever end it stands at, and must not be split in two."""
        prefixes = self.reading.settings.prefixes
        if not prefixes or prefixes[0] == prefixes[1]:
            return
        sources = {first for _, first, _ in self.links}
        for line, _, second in self.links:
            if second in sources:
                raise self.reading.source.error(
                    "this link's target is a source too, so `prefixes` would split it in two", line
                )

    def _labels(self) -> dict[str, str]:
        labels: dict[str, str] = {}
        lines: dict[str, int] = {}
        for node_id, (line, label) in self.nodes.items():
            name = unicodedata.normalize("NFC", label or "").strip()
            if not name or name in lines:
                fault = f"the label of the node in line {lines[name]}" if name else "no label"
                raise self.reading.source.unclear(
                    f"this node has {fault}", "mend that, or set `node_names` to id", line
                )
            labels[node_id], lines[name] = name, line
        return labels

    def _renamed(self, names: dict[str, str]) -> Iterator[Pair]:
        for line, first, second in self.links:
            if first in names and second in names:
                yield line, names[first], names[second]
            else:
                self.reading.bad.add(line, "an end of the link is not among the file's nodes")
