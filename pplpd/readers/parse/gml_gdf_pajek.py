"""Parsers for the three documents that are plain text: GML, GDF and Pajek."""

import re
from collections.abc import Iterator
from html.entities import name2codepoint

from pplpd.readers.limits import MAX_LINE_BYTES
from pplpd.readers.parse.documents import Document
from pplpd.readers.source.source import Source

_GML_TOKEN = re.compile(r'"[^"]*"?|#.*|[\[\]]|[^\s\[\]"]+')
_ENTITY = re.compile(r"&(?:#([0-9]{1,7})|#x([0-9A-Fa-f]{1,6})|(\w+));")
_GML_RECORDS = (["graph", "node"], ["graph", "edge"])

_GDF_DEFINITION = re.compile(r'(?i)"?(node|edge)def\s*>(.*)')
# Writers of GDF quote with either mark, and may mix them in one line.
_GDF_FIELD = r"""[ ]*+(?:"((?:[^"\\]|\\.|"")*+)"|'((?:\\.|[^\\])*?)'|([^{0}]*+))[ ]*+(?:{0}|$)"""

_NUMBER = re.compile("[0-9]{1,18}")
_VERTEX = re.compile(
    r"0*([1-9][0-9]{0,17})"
    r"""(?:\s+(?:"((?:[^"\\]|\\.)*)"|'(.*?)'(?!\S)|([^"\s]\S*))(?:\s.*)?)?"""
)
# In a Pajek network with several relations, a line may begin with its relation's number.
_RELATION = re.compile(r"^[0-9]+\s*:")
_LINK_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# A project file adds these, with one value for each vertex.
_VALUE_SECTIONS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def read_gml(document: Document) -> None:
    """Parse GML, which nests lists of keys and values."""
    source = document.source
    path: list[str] = []
    record: dict[str, str] = {}
    record_line = graphs = 0
    tokens = _gml_tokens(source)
    for line, key in tokens:
        if key == "]" and path:
            if path == ["graph", "node"]:
                document.add_node(record_line, record.pop("id", None), record)
            elif path == ["graph", "edge"]:
                document.add_link(record_line, record.get("source"), record.get("target"))
            path.pop()
            continue
        _, value = next(tokens, (line, "]"))
        if (not key[0].isalpha() and key[0] != "_") or value == "]":
            raise source.error("the GML is broken: expected a key and its value", line)
        if value == "[":
            path.append(key)
            graphs += path == ["graph"]
            if graphs > 1:
                raise source.error("a second graph begins; keep one graph in a file", line)
            if path in _GML_RECORDS:
                record, record_line = {}, line
        elif path in _GML_RECORDS:
            record[key] = _ENTITY.sub(_character, value.strip('"'))
    if path:
        raise source.error("the GML is cut short: a [ is never closed")


def _gml_tokens(source: Source) -> Iterator[tuple[int, str]]:
    lines = source.lines()
    for line, text in lines:
        tokens = _GML_TOKEN.findall(text)
        while tokens and tokens[-1].count('"') == 1 and tokens[-1].startswith('"'):
            parts, length = [tokens.pop()], 0
            while len(parts) == 1 or '"' not in parts[-1]:
                _, more = next(lines, (0, None))
                if more is None or length > MAX_LINE_BYTES:
                    raise source.error("the GML is broken: a quote is never closed", line)
                parts.append(more)
                length += len(more) + 1
            tokens += _GML_TOKEN.findall("\n".join(parts))
        yield from ((line, token) for token in tokens if not token.startswith("#"))


def _character(entity: re.Match[str]) -> str:
    """Decode an entity. GML is ASCII, and spells other characters as HTML does."""
    decimal, hexadecimal, name = entity.groups()
    code = (
        name2codepoint.get(name, 0) if name else int(decimal or hexadecimal, 10 if decimal else 16)
    )
    return chr(code) if 0 < code < 0xD800 or 0xDFFF < code < 0x110000 else entity[0]


def read_gdf(document: Document) -> None:
    """Parse the GDF of GUESS and Gephi: a table of nodes, and below it a table of links."""
    source = document.source
    section, field = "", re.compile(_GDF_FIELD.format(","))
    names: list[str] = []
    for line, text in source.lines():
        text = text.strip()
        if not text.strip(",;") or text.startswith("# ") or (not section and text[0] in "#%"):
            continue
        if definition := _GDF_DEFINITION.match(text):
            section = definition[1].lower()
            separator = next((mark for mark in ",;\t" if mark in text), ",")
            field = re.compile(_GDF_FIELD.format(separator))
            names = [
                (name.split() or [""])[0].strip("\"'") for name in definition[2].split(separator)
            ]
            continue
        values = [_gdf_value(match) for match in field.finditer(text)]
        if not section:
            raise source.error("expected nodedef> or edgedef>", line)
        if section == "node":
            document.add_node(line, values[0], dict(zip(names[1:], values[1:], strict=False)))
        elif len(names) == 2 and any(values[2:]):
            document.faults.add(
                line, "more fields than edgedef> names (an id with a comma needs quotes)"
            )
        else:
            by_name = dict(zip(map(str.lower, names), values, strict=False))
            ends = [by_name.get("node1"), by_name.get("node2")] if "node2" in by_name else values
            document.add_link(line, *[*ends, None][:2])


def _gdf_value(field: re.Match[str]) -> str:
    double, single, bare = field.groups()
    if bare is not None:
        return bare.strip()
    return re.sub(r"""\\(["'\\])""", r"\1", double.replace('""', '"') if double else single or "")


class _PajekParser:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._source = document.source
        self._section = ""
        self._vertices: int | None = None
        # In a two-mode network, this many vertices are of the first kind.
        self._first_mode = 0
        self._matrix_row = 0

    def read_line(self, line: int, text: str) -> None:
        is_link = self._section in _LINK_SECTIONS
        fields = (_RELATION.sub("", text) if is_link else text).split() or [""]
        if text.startswith("*"):
            self._begin_section(line, fields[0].lower().partition(":")[0], fields[1:])
        elif self._section == "*vertices":
            self._add_vertex(line, text)
        elif self._section in ("*edges", "*arcs"):
            self._add_link(line, fields[0], "".join(fields[1:2]))
        elif self._section in ("*edgeslist", "*arcslist"):
            for neighbour in fields[1:]:
                self._add_link(line, fields[0], neighbour)
        elif self._section == "*matrix":
            self._add_matrix_row(line, fields)
        elif not self._section:
            raise self._source.error("expected *Vertices", line)
        # Any other section, such as *Date, is free text. Numbers there could be misplaced links.
        elif self._section not in _VALUE_SECTIONS and self._vertices and text[0].isdigit():
            raise self._source.error("this line is in no known section of a Pajek network", line)

    def _begin_section(self, line: int, name: str, counts: list[str]) -> None:
        if name == "*vertices" and self._section in _VALUE_SECTIONS:
            return
        if name == "*vertices":
            if self._vertices is not None:
                raise self._source.error("a second network begins; keep one in a file", line)
            if not counts or not all(map(_NUMBER.fullmatch, counts[:2])):
                raise self._source.error("*Vertices needs the number of vertices", line)
            self._vertices = int(counts[0])
            self._first_mode = int(counts[1]) if counts[1:] else 0
        self._section, self._matrix_row = name, 0

    def _add_vertex(self, line: int, text: str) -> None:
        vertex = _VERTEX.fullmatch(text)
        if not vertex:
            raise self._source.error("expected a vertex's number, and perhaps its label", line)
        number, double, single, bare = vertex.groups()
        label = (double or "").replace('\\"', '"') or single or bare or number
        self._document.add_node(line, number, {"label": label})

    def _add_link(self, line: int, *ends: str) -> None:
        numbers = [int(end) if _NUMBER.fullmatch(end) else 0 for end in ends]
        if not all(1 <= number <= (self._vertices or 0) for number in numbers):
            self._document.faults.add(line, "an end of the link is not a vertex's number")
            return
        first, second = map(str, numbers)
        # A vertex that is not listed is labelled with its number.
        for number in (first, second):
            if number not in self._document.nodes:
                self._document.add_node(line, number, {"label": number})
        self._document.add_link(line, first, second)

    def _add_matrix_row(self, line: int, cells: list[str]) -> None:
        self._matrix_row += 1
        try:
            weights = [float(cell) for cell in cells]
        except ValueError:
            weights = []
        if len(weights) != (self._vertices or 0) - self._first_mode:
            raise self._source.error("a row of the matrix needs one number for each vertex", line)
        for column, weight in enumerate(weights, self._first_mode + 1):
            if weight:
                self._add_link(line, str(self._matrix_row), str(column))


def read_pajek(document: Document) -> None:
    """Parse a Pajek .net file: numbered vertices, then sections of links between those numbers."""
    parser = _PajekParser(document)
    for line, text in document.source.lines():
        if (text := text.strip()) and not text.startswith(("%", "#")):
            parser.read_line(line, text)
