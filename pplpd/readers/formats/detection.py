"""The formats that announce themselves. A file's name is not asked."""

import re

from pplpd.config.graph import Format
from pplpd.readers.bytes.source import Source

_XML_PROLOGUE = r"\s*(?=<\?xml|<!--|<!DOCTYPE|<(\w+:)?(graphml|gexf)[\s>])(?s:.*?)"
_COMMENTS = r"(?:\s*+[#%].*+)*+\s*+"
_SIGNATURES: dict[Format, str] = {
    "graphml": _XML_PROLOGUE + r"<(\w+:)?graphml[\s>]",
    "gexf": _XML_PROLOGUE + r"<(\w+:)?gexf[\s>]",
    "mtx": r"\s*%+ ?(?i:MatrixMarket)",
    "konect": r"\s*% ?(sym|asym|bip)(\s|$)",
    "pajek": _COMMENTS + r"(?i:\*(network|vertices))\s",
    "gml": _COMMENTS + r'([A-Za-z]\w*+\s++("[^"]*+"|[\d.]++)\s++)*+graph\s*\[',
}
_FOREIGN = {
    "XML, but neither GraphML nor GEXF": r"\s*<(\?xml|!DOCTYPE|html)",
    "JSON": r'\s*(\{\s*"|\[\s*[\[{"]|\[\s*\n)',
    "a list in brackets": r"\s*[\[(][^\[\]()\n]*,[^\[\]()\n]*[\])],?\s*(\n|$)",
    "Graphviz DOT": r"\s*(strict\s+)?(di)?graph\b[^\n,;]*\{",
}


def announced_format(source: Source) -> Format | None:
    """None for delimited text of any kind."""
    if source.is_parquet:
        return "parquet"
    head = source.head.replace("\r", "\n")
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return name
    for description, signature in _FOREIGN.items():
        if re.match(signature, head):
            raise source.error(f"it looks like {description}, which is not read; export it as CSV")
    return None
