"""What GraphML, GEXF, GML, GDF and Pajek share: nodes with an id and attributes, and links.

networkx reads most of them too, but it refuses GEXF 1.3 and GML with a repeated link, takes
Pajek's section lines for links, and words its errors with ids and without line numbers.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pplpd.readers.batches import Batch, Pair, batched
from pplpd.readers.ends.column_names import names_a_node
from pplpd.readers.ends.columns import Column
from pplpd.readers.ends.table import MAX_COLUMNS_LISTED
from pplpd.readers.reading import Reading
from pplpd.readers.rows.sample import SAMPLE_ROWS

# Where writers put a label, best first: Gephi, yEd, igraph.
_LABELS = ("label", "nodelabel", "name")
_SERIAL = re.compile(r"(?i)((?:n\d+::)*(?:n|v|_|node_?))?([0-9]{1,18})")


class Node(NamedTuple):
    """A node that a document declares, with its attributes."""

    line: int
    attributes: dict[str, str]

    def get(self, wanted: str) -> str | None:
        """An attribute, whatever its case."""
        if wanted != "label" and wanted in self.attributes:
            return self.attributes[wanted]
        lowered = {name.lower(): value for name, value in self.attributes.items()}
        return next(
            filter(None, map(lowered.get, _LABELS if wanted == "label" else [wanted.lower()])), None
        )


@dataclass
class Document:
    """The nodes and links of a file that must be read whole."""

    reading: Reading
    nodes: dict[str, Node] = field(default_factory=dict)
    links: list[Pair] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.reading.source.limit_to_document()

    def add_node(self, line: int, node_id: str | None, attributes: dict[str, str]) -> None:
        if not node_id:
            raise self.reading.source.error("a node has no id", line)
        node = Node(line, attributes)
        if node_id in self.nodes and self.nodes[node_id].get("label") != node.get("label"):
            raise self.reading.source.error("a node has the id of an earlier one", line)
        self.nodes[node_id] = node

    def add_link(self, line: int, first: str | None, second: str | None) -> None:
        if first and second:
            self.links.append((line, first, second))
        else:
            self.reading.bad.add(line, "an end of the link is missing")

    def batches(self, usual_names: str) -> Iterator[Batch]:
        """`usual_names` is where the format's writers put a node's real name."""
        self._check_prefixes()
        report, wanted = self.reading.report, self.reading.settings.node_names
        labelled = any(node.get("label") for node in self.nodes.values())
        used = report.node_names = wanted or (usual_names if labelled else "id")
        names = {id_: id_ for id_ in self.nodes} if used == "id" else self._names_by(used)
        if not wanted:
            self._remark_on(names, used)
        declared = ((node.line, names[id_], names[id_]) for id_, node in self.nodes.items())
        yield from batched(declared, links=False)
        yield from batched(self.links if used == "id" else self._renamed(names))

    def _remark_on(self, names: dict[str, str], used: str) -> None:
        report = self.reading.report
        if any(node.get("label") not in (None, id_) for id_, node in self.nodes.items()):
            report.notes.append(
                f"nodes have both ids and labels, and their {used}s were used; `node_names` chooses"
            )
        serials = [_SERIAL.fullmatch(name) for name in names.values()]
        numbers = {int(serial[2]) for serial in serials if serial}
        if len(serials) < 2 or not all(serials):
            return
        rivals = self._rivals(names)
        # Nodes that were deleted leave gaps.
        is_dense = max(numbers) <= 2 * len(serials)
        is_marked = all(serial and serial[1] for serial in serials)
        if is_dense + is_marked + bool(rivals) > 1:
            choice = f"set `node_names` to {' or '.join(rivals)}" if rivals else "export real names"
            first = self.reading.source.at(next(iter(self.nodes.values())).line)
            report.warn(
                f"all {len(names):,} ids are serial numbers, the first in {first}; if the exporter "
                f"made them, your peer's will differ: {choice}. If both sides share "
                f"them, set `node_names` to {used} to end this warning"
            )

    def _rivals(self, names: dict[str, str]) -> list[str]:
        """The attributes that tell all the nodes apart, as names would."""
        rivals = []
        for attribute in self._attribute_names():
            values = [node.attributes.get(attribute, "") for node in self.nodes.values()]
            kind = Column(values[:SAMPLE_ROWS]).kind
            is_name = kind in ("text", "addresses", "phone numbers") or names_a_node(attribute)
            if is_name and len({*values} - {""}) == len(values) and values != [*names.values()]:
                rivals.append("label" if attribute == "NodeLabel" else attribute)
        return rivals

    def _attribute_names(self) -> list[str]:
        found = dict.fromkeys(name for node in self.nodes.values() for name in node.attributes)
        return list(found)[:MAX_COLUMNS_LISTED]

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

    def _names_by(self, attribute: str) -> dict[str, str]:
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
                    ["id", *(n for n in self._attribute_names() if n != attribute)]
                )
                raise self.reading.source.unclear(
                    f"this node has {fault}",
                    f"mend that, or set `node_names` to {choices}",
                    node.line,
                )
            names[node_id], lines[name] = name, node.line
        return names

    def _renamed(self, names: dict[str, str]) -> Iterator[Pair]:
        for line, first, second in self.links:
            if first in names and second in names:
                yield line, names[first], names[second]
            else:
                self.reading.bad.add(line, "an end of the link is not among the file's nodes")
