"""GML: nested lists of keys and values."""

import re
from collections.abc import Iterator
from html.entities import name2codepoint

from pplpd.readers.limits import MAX_LINE_BYTES
from pplpd.readers.parse.document import Document
from pplpd.readers.source.source import Source

_TOKEN = re.compile(r'"[^"]*"?|#.*|[\[\]]|[^\s\[\]"]+')
_ENTITY = re.compile(r"&(?:#([0-9]{1,7})|#x([0-9A-Fa-f]{1,6})|(\w+));")
_RECORDS = (["graph", "node"], ["graph", "edge"])


def read(document: Document) -> None:
    source = document.source
    path: list[str] = []
    record: dict[str, str] = {}
    record_line = graphs = 0
    tokens = _tokens(source)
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
            if path in _RECORDS:
                record, record_line = {}, line
        elif path in _RECORDS:
            record[key] = _ENTITY.sub(_character, value.strip('"'))
    if path:
        raise source.error("the GML is cut short: a [ is never closed")


def _tokens(source: Source) -> Iterator[tuple[int, str]]:
    lines = source.lines()
    for line, text in lines:
        tokens = _TOKEN.findall(text)
        while tokens and tokens[-1].count('"') == 1 and tokens[-1].startswith('"'):
            parts, length = [tokens.pop()], 0
            while len(parts) == 1 or '"' not in parts[-1]:
                _, more = next(lines, (0, None))
                if more is None or length > MAX_LINE_BYTES:
                    raise source.error("the GML is broken: a quote is never closed", line)
                parts.append(more)
                length += len(more) + 1
            tokens += _TOKEN.findall("\n".join(parts))
        yield from ((line, token) for token in tokens if not token.startswith("#"))


def _character(entity: re.Match[str]) -> str:
    """GML is ASCII, and spells other characters as HTML does."""
    decimal, hexadecimal, name = entity.groups()
    code = (
        name2codepoint.get(name, 0) if name else int(decimal or hexadecimal, 10 if decimal else 16)
    )
    return chr(code) if 0 < code < 0xD800 or 0xDFFF < code < 0x110000 else entity[0]
