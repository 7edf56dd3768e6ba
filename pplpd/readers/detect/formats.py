"""How each format announces itself."""

import re

from pplpd.model.graph_settings import Format, ReadingOptions
from pplpd.readers.detect.other_formats import other_format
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
    "pajek": _COMMENTS + r"(\*[A-Za-z](?s:.*?)\n *)?(?i:\*(network|vertices|description))\s",
    "gml": _COMMENTS + r'([A-Za-z]\w*+\s++("[^"]*+"|[\d.]++)\s++)*+graph\s*\[',
    "gdf": _COMMENTS + r'"?(?i:(node|edge)def)\s*>',
    "json": (
        r'\s*+((//|# ).*+\s*+)*+\{\s*"'
        r'|\s*(\[\s*[\[{"]|\[\s*\n|\[\s*-?\d++\s*,[^\[\]\n]*\][ \t]*(\n|$))'
    ),
}


def describe_format(source: Source, request: Request) -> Description:
    """The start of a description, which the detection of each format goes on with."""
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
    """The cells of a workbook or of a shell's table have a layout, which `format` may name."""
    options = request.options
    if options.format in ("csv", *_LAYOUTS) and source.binary == "workbook":
        return "workbook"
    if options.format in _LAYOUTS and not options.separator and drawing_of(source.head):
        return "table"
    return options.format or _announced_format(source, request)


def _announced_format(source: Source, request: Request) -> Format | None:
    """None for delimited text of any kind."""
    if source.binary:
        return "parquet" if source.binary == "parquet" else "workbook"
    for name, signature in _SIGNATURES.items():
        if re.match(signature, source.head):
            return name
    if name_of_other := other_format(source, request):
        raise source.error(f"it looks like {name_of_other}, which is not read; export it as CSV")
    return "table" if not request.options.separator and drawing_of(source.head) else None
