"""Formats that are not read. Taken for a table, each would give a wrong graph."""

import re

from pplpd.readers.detect.request import Request
from pplpd.readers.limits import SAMPLE_ROWS
from pplpd.readers.source.source import Source

_SIGNATURES = {
    "XML, but neither GraphML nor GEXF": r"\s*<(\?xml|!DOCTYPE|html)",
    "a list in brackets": r"\s*[\[(][^\[\]()\n]*,[^\[\]()\n]*[\])],?\s*(\n|$)",
    "Graphviz DOT": r"\s*(strict\s+)?(di)?graph\b[^\n,;]*\{",
    "a table with a line for each field": r"(.*\n){,3}([-+─]\[ RECORD 1 \]|\*+ 1\. row \*+\n)",
}
_DIMACS = re.compile(r"(\s*c([ \t].*)?\n)*+\s*p[ \t]+[a-z]+([ \t]+\d+){2,}[ \t]*\n")


def other_format(source: Source, request: Request) -> str | None:
    head, name = source.head, source.name.lower()
    for description, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return description
    if name.endswith(".tgf") and "\n#" in head:
        return "the Trivial Graph Format"
    # A holder who has chosen columns knows that these hold the links.
    if request.columns or not request.is_for_graph:
        return None
    # Its links are a table, once its other lines are skipped.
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
    """It has each link in the lines of both its ends."""
    top, *body = rows
    if not (2 <= len(top) <= 4 and all(n.isdecimal() and len(n) < 12 for n in top)):
        return False
    if sum(map(bool, body)) > int(top[0]):
        return False
    # The third number has a digit for sizes of nodes, for their weights and for those of links.
    sizes, weights, weighted = (digit == "1" for digit in "".join(top[2:3]).rjust(3, "0")[-3:])
    start = sizes + weights * int("".join(top[3:]) or 1)
    lists = {str(node): row[start :: 1 + weighted] for node, row in enumerate(body, 1)}
    arcs = {(node, other) for node, row in lists.items() for other in row if other in lists}
    is_counted = len(arcs) == 2 * int(top[1]) or not is_whole
    return is_counted and bool(arcs) and all(a != b and (b, a) in arcs for a, b in arcs)


def _is_lgl(rows: list[list[str]], *, named: bool) -> bool:
    """Unlike a comment, its # line names a node that stands in the rows of another."""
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
