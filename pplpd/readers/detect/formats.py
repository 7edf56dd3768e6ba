"""Recognising a file's format by its first bytes, including formats that must be refused."""

import re

from pplpd.model.graph_settings import Format, ReadingOptions
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.shell_table import drawing_of
from pplpd.readers.limits import SAMPLE_ROWS
from pplpd.readers.parse.description import Description, doubt
from pplpd.readers.parse.documents import DOCUMENTS
from pplpd.readers.source.source import Source

_LAYOUTS = ("adjlist", "matrix", "sif")
_XML_PROLOGUE = r"\s*(?=<\?xml|<!--|<!DOCTYPE|<(\w+:)?(graphml|gexf)[\s>])(?s:.*?)"
_COMMENTS = r"(?:\s*+[#%].*+)*+\s*+"
_SIGNATURES: dict[Format, str] = {
    "graphml": _XML_PROLOGUE + r"<(\w+:)?graphml[\s>]",
    "gexf": _XML_PROLOGUE + r"<(\w+:)?gexf[\s>]",
    "mtx": r"\s*%+ ?(?i:MatrixMarket)",
    "konect": r"\s*% ?(sym|asym|bip)(\s|$)",
    "pajek": _COMMENTS + r"(\*[A-Za-z](?s:.*?)\n *)?(?i:\*(network|vertices|description))\s",
    "gml": _COMMENTS + r'([A-Za-z]\w*+\s++("[^"]*+"|[\d.]++)\s++)*+graph\s*\[',
    "gdf": _COMMENTS + r'"?(?i:(node|edge)def)\s*>',
    "json": (
        r'\s*+((//|# ).*+\s*+)*+\{\s*"'
        r'|\s*(\[\s*[\[{"]|\[\s*\n|\[\s*-?\d++\s*,[^\[\]\n]*\][ \t]*(\n|$))'
    ),
}

_UNREAD_SIGNATURES = {
    "XML, but neither GraphML nor GEXF": r"\s*<(\?xml|!DOCTYPE|html)",
    "a list in brackets": r"\s*[\[(][^\[\]()\n]*,[^\[\]()\n]*[\])],?\s*(\n|$)",
    "Graphviz DOT": r"\s*(strict\s+)?(di)?graph\b[^\n,;]*\{",
    "a table with a line for each field": r"(.*\n){,3}([-+─]\[ RECORD 1 \]|\*+ 1\. row \*+\n)",
}
_DIMACS = re.compile(r"(\s*c([ \t].*)?\n)*+\s*p[ \t]+[a-z]+([ \t]+\d+){2,}[ \t]*\n")


def describe_format(source: Source, request: Request) -> Description:
    """Begin a description with the format and the encoding. Each format then adds the rest."""
    if source.is_blank:
        raise source.empty("the file is empty")
    name = _container(source, request)
    if request.first_part and name != request.first_part.announced:
        raise source.error("its format is not that of the parts before it; keep one table there")
    if name in (*DOCUMENTS, "mtx", "konect"):
        if request.first_part:
            raise source.error("a second graph begins; keep one graph in a folder or archive")
        if not request.is_for_graph:
            raise source.error(f"it is a graph in the format {name}; pairs come in two columns")
    encoding = None if source.binary else source.encoding
    described = Description(name, ReadingOptions(format=name, encoding=encoding))
    if not source.encoding.startswith("utf") and source.looks_like_utf8:
        return described.with_notes(doubt(None, f"was read as {encoding}, but looks like UTF-8"))
    return described


def _container(source: Source, request: Request) -> Format | None:
    """Return the file's outer format.

    In a workbook or a shell's table, the option `format` may name the layout of the cells instead.
    """
    options = request.options
    if options.format in ("csv", *_LAYOUTS) and source.binary == "workbook":
        return "workbook"
    if options.format in _LAYOUTS and not options.separator and drawing_of(source.head):
        return "table"
    return options.format or _announced_format(source, request)


def _announced_format(source: Source, request: Request) -> Format | None:
    """Return the format that the file's start shows, or None for any delimited text."""
    if source.binary:
        return "parquet" if source.binary == "parquet" else "workbook"
    for name, signature in _SIGNATURES.items():
        if re.match(signature, source.head):
            return name
    if name_of_other := _unread_format(source, request):
        raise source.error(f"it looks like {name_of_other}, which is not read; export it as CSV")
    return "table" if not request.options.separator and drawing_of(source.head) else None


def _unread_format(source: Source, request: Request) -> str | None:
    """Name the file's format if it is unsupported. Read as a table, it would give a wrong graph."""
    head, name = source.head, source.name.lower()
    for description, signature in _UNREAD_SIGNATURES.items():
        if re.match(signature, head):
            return description
    if name.endswith(".tgf") and "\n#" in head:
        return "the Trivial Graph Format"
    # A holder who has chosen columns knows that these hold the links.
    if request.columns or not request.is_for_graph:
        return None
    # With `skip_bad_rows`, DIMACS can be read: its links form a table without the other lines.
    if _DIMACS.match(head) and not request.skips_bad_rows:
        return "a DIMACS graph"
    lines = head.split("\n")[:-1] if source.goes_on else head.removesuffix("\n").split("\n")
    rows = [line.split() for line in lines[:SAMPLE_ROWS] if not line.startswith("%")]
    if rows and _is_metis(rows, is_whole=not source.goes_on and len(lines) <= SAMPLE_ROWS):
        return "a METIS graph (line N has the neighbours of node N)"
    if _is_lgl([*filter(None, rows)], named=".lgl" in name):
        return "LGL (a # line names a node, and its neighbours follow)"
    return None


def _is_metis(rows: list[list[str]], *, is_whole: bool) -> bool:
    """Recognise METIS, which has a line of sizes, and each link in the lines of both its ends."""
    top, *body = rows
    if not (2 <= len(top) <= 4 and all(n.isdecimal() and len(n) < 12 for n in top)):
        return False
    if sum(map(bool, body)) > int(top[0]):
        return False
    # The digits of the third number are flags for node sizes, node weights and link weights.
    sizes, weights, weighted = (digit == "1" for digit in "".join(top[2:3]).rjust(3, "0")[-3:])
    start = sizes + weights * int("".join(top[3:]) or 1)
    lists = {str(node): row[start :: 1 + weighted] for node, row in enumerate(body, 1)}
    arcs = {(node, other) for node, row in lists.items() for other in row if other in lists}
    is_counted = len(arcs) == 2 * int(top[1]) or not is_whole
    return is_counted and bool(arcs) and all(a != b and (b, a) in arcs for a, b in arcs)


def _is_lgl(rows: list[list[str]], *, named: bool) -> bool:
    """Recognise LGL. Unlike comments, its # lines name nodes that are also listed as neighbours."""
    if not rows or rows[0][0] != "#" or any(len(row) != 2 for row in rows if row[0] == "#"):
        return False
    nodes, neighbours, node = set(), set(), ""
    for first, *rest in rows:
        if first == node or rest[1:]:
            return False
        if first == "#":
            nodes.add(node := rest[0])
        else:
            neighbours.add(first)
    return named or (len(nodes) > 1 and not nodes.isdisjoint(neighbours))
