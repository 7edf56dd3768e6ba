"""GraphML and GEXF, read as a stream. A DOCTYPE is refused, so no entity is ever expanded."""

from dataclasses import dataclass, field
from xml.parsers import expat

from pplpd.model.text import size
from pplpd.readers.limits import MAX_LINE_BYTES, reporting_lack_of_memory
from pplpd.readers.parse.documents import Document

MAX_DEPTH = 256


@dataclass
class _OpenNode:
    line: int
    node_id: str | None
    texts: dict[str, str] = field(default_factory=dict)


class _Parser:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._source = document.source
        self._path: list[str] = []
        self._open_nodes: list[_OpenNode] = []
        self._attribute_names: dict[str, str] = {}
        self._collecting: str | None = None
        self._declares_for_nodes = False
        self._graphs = 0
        self._expat = expat.ParserCreate("utf-8")
        self._expat.StartDoctypeDeclHandler = self._refuse_doctype
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.CharacterDataHandler = self._text

    def parse(self) -> None:
        fed = 0
        try:
            for line, data, _ in self._source.text():
                with reporting_lack_of_memory(self._source.name):
                    self._expat.Parse(data)
                fed += len(data)
                if fed - self._expat.CurrentByteIndex > 2 * MAX_LINE_BYTES:
                    limit = size(2 * MAX_LINE_BYTES)
                    raise self._source.error(f"a tag is longer than the limit, {limit}", line)
            self._expat.Parse(b"", True)
        except expat.ExpatError as error:
            fault = expat.ErrorString(error.code)
            raise self._source.error(f"the XML is broken: {fault}", error.lineno) from None

    def _refuse(self, message: str) -> None:
        raise self._source.error(message, self._expat.CurrentLineNumber)

    def _refuse_doctype(self, *_: object) -> None:
        self._refuse("XML entities are not expanded, so a DOCTYPE is refused; remove it")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, line = name.rpartition(":")[2], self._expat.CurrentLineNumber
        parent = self._path[-1] if self._path else None
        self._path.append(tag)
        if len(self._path) > MAX_DEPTH:
            self._refuse(f"elements are nested more than {MAX_DEPTH} deep, which is the limit")
        match parent, tag:
            case None, _ if tag not in ("graphml", "gexf"):
                self._refuse("this is XML, but neither GraphML nor GEXF")
            case "graphml" | "gexf", "graph":
                self._graphs += 1
                if self._graphs > 1:
                    self._refuse("a second graph begins; keep one graph in a file")
            case "graph" | "nodes", "node":
                label = {"label": attributes["label"]} if "label" in attributes else {}
                self._open_nodes.append(_OpenNode(line, attributes.get("id"), label))
            case "graph" | "edges", "edge":
                self._document.add_link(line, attributes.get("source"), attributes.get("target"))
            case "graph", "hyperedge":
                self._refuse("a hyperedge is not a link between two nodes")
            case "graphml", "key" if attributes.get("for", "all") in ("node", "all"):
                key = attributes.get("id", "")
                self._attribute_names[key] = attributes.get(
                    "attr.name", "" if "yfiles.type" in attributes else key
                )
            case "gexf" | "graph", "attributes":
                self._declares_for_nodes = attributes.get("class") == "node"
            case "attributes", "attribute" if self._declares_for_nodes:
                self._attribute_names[attributes.get("id", "")] = attributes.get("title", "")
            case "attvalues", "attvalue" if self._path[-3:-2] == ["node"] and self._open_nodes:
                key = attributes.get("for") or attributes.get("id", "")
                texts = self._open_nodes[-1].texts
                texts.setdefault(self._attribute_names.get(key, key), attributes.get("value", ""))
            case "node", "data":
                self._collecting = self._attribute_names.get(attributes.get("key", ""))
            case _, "NodeLabel":
                self._collecting = tag

    def _text(self, text: str) -> None:
        if self._collecting and self._open_nodes:
            texts = self._open_nodes[-1].texts
            texts[self._collecting] = texts.get(self._collecting, "") + text
            if len(texts[self._collecting]) > 2**16:
                self._collecting = None

    def _end(self, _: str) -> None:
        self._collecting = None
        if self._path.pop() == "node" and self._path[-1] in ("graph", "nodes"):
            node = self._open_nodes.pop()
            self._document.add_node(node.line, node.node_id, node.texts)


def read(document: Document) -> None:
    _Parser(document).parse()
