"""The formats, and how each announces itself. A file's name is not asked.

A format is a module with one function, `read(reading)`. It returns batches of links, or else a
`Sample` of cells, which is then read as delimited text would be. Modules are imported when they
are needed, so that a client that reads plain pairs does not wait for Arrow.
"""

import re
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from pplpd.config.graph import Format
from pplpd.readers.batches import Batch
from pplpd.readers.bytes.parts import open_parts
from pplpd.readers.bytes.place import EmptyError
from pplpd.readers.bytes.source import Source
from pplpd.readers.formats import shell_table
from pplpd.readers.reading import Reading
from pplpd.readers.rows.sample import Sample

RowReader = Callable[[Reading], Iterator[Batch]]

_OPTIONS = ("separator", "header", "comments", "columns", "node_names", "sheet")
_LAYOUTS = ("csv", "adjlist", "matrix", "sif")
_TEXT_OPTIONS = ("separator", "header", "comments", "columns")


class _Kind(NamedTuple):
    # None for the kinds of delimited text.
    module: str | None
    # Those of `_OPTIONS` that have a meaning.
    options: tuple[str, ...]
    # A table may hold pairs or ids as well as a graph.
    is_table: bool = False


_DELIMITED = _Kind(None, _TEXT_OPTIONS, is_table=True)
_KINDS: dict[Format | None, _Kind] = {
    "parquet": _Kind("parquet", ("columns",), is_table=True),
    "workbook": _Kind("workbook", ("columns", "header", "sheet"), is_table=True),
    "json": _Kind("json_records", ("columns", "node_names"), is_table=True),
    "table": _Kind("shell_table", ("columns", "header"), is_table=True),
    "graphml": _Kind("xml", ("node_names",)),
    "gexf": _Kind("xml", ("node_names",)),
    "gml": _Kind("gml", ("node_names",)),
    "gdf": _Kind("gdf", ("node_names",)),
    "pajek": _Kind("pajek", ("node_names",)),
    "mtx": _Kind(None, _TEXT_OPTIONS),
    "konect": _Kind(None, _TEXT_OPTIONS),
}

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


def read_batches(reading: Reading, path: Path | None, read_rows: RowReader) -> Iterator[Batch]:
    """Read every part of `path`. `read_rows` gives the meaning of delimited text, and of cells."""
    emptiness: EmptyError | None = None
    parts = 0
    with open_parts(path, reading.settings.encoding) as sources:
        for source in sources:
            reading.begin(source)
            try:
                yield from _read_part(reading, read_rows, is_first=not parts)
            except EmptyError as error:
                emptiness = emptiness or error
                continue
            reading.finish_part()
            parts += 1
            if source.partition is not None:
                reading.report.files = parts
    if emptiness and not parts:
        raise emptiness


def _read_part(reading: Reading, read_rows: RowReader, *, is_first: bool) -> Iterator[Batch]:
    source, report = reading.source, reading.report
    if source.is_blank:
        raise source.empty("the file is empty")
    name = _container(source, reading.settings.format)
    kind = _KINDS.get(name, _DELIMITED)
    if not is_first and name != reading.announced:
        raise source.error("its format is not that of the parts before it; keep one table there")
    if not (is_first or kind.is_table):
        raise source.error("a second graph begins; keep one graph in a folder or archive")
    if not (reading.is_graph or kind.is_table):
        raise source.error(f"it is a graph in the format {name}; pairs come in two columns")
    if is_first:
        report.format = reading.announced = name
        report.compression = source.compression
    if not source.binary:
        report.encoding = source.encoding
        if not source.encoding.startswith("utf") and source.looks_like_utf8():
            reading.note(None, f"was read as {source.encoding}, but looks like UTF-8", warning=True)
    reading.refuse_options(*(option for option in _OPTIONS if option not in kind.options))
    if not kind.module:
        return read_rows(reading)
    found: Iterator[Batch] | Sample = import_module(f"{__package__}.{kind.module}").read(reading)
    if not isinstance(found, Sample):
        return found
    reading.sample = found
    return read_rows(reading)


def _container(source: Source, chosen: Format | None) -> Format | None:
    """The cells of a workbook or of a shell's table have a layout, which `format` may name."""
    if chosen in _LAYOUTS and source.binary == "workbook":
        return "workbook"
    if chosen in ("matrix", "adjlist", "sif") and shell_table.drawing_of(source.head):
        return "table"
    return chosen or _announced_format(source)


def _announced_format(source: Source) -> Format | None:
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
    return "table" if shell_table.drawing_of(source.head) else None
