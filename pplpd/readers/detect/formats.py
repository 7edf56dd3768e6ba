"""How each format announces itself."""

import re

from pplpd.config.graph import Format, ReadingOptions
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.shell_table import drawing_of
from pplpd.readers.parse.description import Description, doubt
from pplpd.readers.parse.registry import DOCUMENTS
from pplpd.readers.source.source import Source

_LAYOUTS = ("adjlist", "matrix", "sif")
_XML_PROLOGUE = r"\s*(?=<\?xml|<!--|<!DOCTYPE|<(\w+:)?(graphml|gexf)[\s>])(?s:.*?)"
_COMMENTS = r"(?:\s*+[#%].*+)*+\s*+"
_SIGNATURES: dict[Format, str] = {
    "graphml": _XML_PROLOGUE + r"<(\w+:)?graphml[\s>]",
    "gexf": _XML_PROLOGUE + r"<(\w+:)?gexf[\s>]",
    "mtx": r"\s*%+ ?(?i:MatrixMarket)",
    "konect": r"\s*% ?(sym|asym|bip)(\s|$)",
    "pajek": _COMMENTS + r"(?i:\*(network|vertices))\s",
    "gml": _COMMENTS + r'([A-Za-z]\w*+\s++("[^"]*+"|[\d.]++)\s++)*+graph\s*\[',
    "gdf": _COMMENTS + r'"?(?i:(node|edge)def)\s*>',
    "json": (
        r'\s*+((//|# ).*+\s*+)*+\{\s*"'
        r'|\s*(\[\s*[\[{"]|\[\s*\n|\[\s*-?\d++\s*,[^\[\]\n]*\][ \t]*(\n|$))'
    ),
}
_FOREIGN = {
    "XML, but neither GraphML nor GEXF": r"\s*<(\?xml|!DOCTYPE|html)",
    "a list in brackets": r"\s*[\[(][^\[\]()\n]*,[^\[\]()\n]*[\])],?\s*(\n|$)",
    "Graphviz DOT": r"\s*(strict\s+)?(di)?graph\b[^\n,;]*\{",
    "a table with a line for each field": r"(.*\n){,3}([-+─]\[ RECORD 1 \]|\*+ 1\. row \*+\n)",
}


def describe_format(source: Source, request: Request) -> Description:
    """The start of a description, which the detection of each format goes on with."""
    if source.is_blank:
        raise source.empty("the file is empty")
    name = _container(source, request.options)
    if request.first_part and name != request.first_part.announced:
        raise source.error("its format is not that of the parts before it; keep one table there")
    if name in (*DOCUMENTS, "mtx", "konect"):
        if request.first_part:
            raise source.error("a second graph begins; keep one graph in a folder or archive")
        if not request.is_for_graph:
            raise source.error(f"it is a graph in the format {name}; pairs come in two columns")
    encoding = None if source.binary else source.encoding
    described = Description(name, ReadingOptions(format=name, encoding=encoding))
    if not source.encoding.startswith("utf") and source.looks_like_utf8():
        return described.with_notes(doubt(None, f"was read as {encoding}, but looks like UTF-8"))
    return described


def _container(source: Source, options: ReadingOptions) -> Format | None:
    """The cells of a workbook or of a shell's table have a layout, which `format` may name."""
    if options.format in ("csv", *_LAYOUTS) and source.binary == "workbook":
        return "workbook"
    if options.format in _LAYOUTS and not options.separator and drawing_of(source.head):
        return "table"
    return options.format or _announced_format(source, options)


def _announced_format(source: Source, options: ReadingOptions) -> Format | None:
    """None for delimited text of any kind."""
    if source.binary:
        return "parquet" if source.binary == "parquet" else "workbook"
    for name, signature in _SIGNATURES.items():
        if re.match(signature, source.head):
            return name
    for description, signature in _FOREIGN.items():
        if re.match(signature, source.head):
            raise source.error(f"it looks like {description}, which is not read; export it as CSV")
    if source.name.lower().endswith(".tgf") and "\n#" in source.head:
        raise source.error("the Trivial Graph Format is not read; export it as GraphML or CSV")
    return "table" if not options.separator and drawing_of(source.head) else None
