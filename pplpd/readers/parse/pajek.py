"""Pajek's .net files: numbered vertices, then sections of links between those numbers."""

import re

from pplpd.readers.parse.document import Document

_NUMBER = re.compile("[0-9]{1,18}")
_VERTEX = re.compile(
    r"0*([1-9][0-9]{0,17})"
    r"""(?:\s+(?:"((?:[^"\\]|\\.)*)"|'(.*?)'(?!\S)|([^"\s]\S*))(?:\s.*)?)?"""
)
# In a network of several relations, each line may begin with the number of its own.
_RELATION = re.compile(r"^[0-9]+\s*:")
_LINK_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# A project file adds these, with one value for each vertex.
_VALUE_SECTIONS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


class _Parser:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._source = document.source
        self._section = ""
        self._vertices: int | None = None
        # In a two-mode network, how many vertices are of the first kind.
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


def read(document: Document) -> None:
    parser = _Parser(document)
    for line, text in document.source.lines():
        if (text := text.strip()) and not text.startswith(("%", "#")):
            parser.read_line(line, text)
