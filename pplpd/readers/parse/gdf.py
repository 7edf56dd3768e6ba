"""GDF, of GUESS and Gephi: a table of nodes, and below it a table of links."""

import re

from pplpd.readers.parse.document import Document

_DEFINITION = re.compile(r'(?i)"?(node|edge)def\s*>(.*)')
# Writers quote with either mark, and may mix them in one line.
_FIELD = r"""[ ]*+(?:"((?:[^"\\]|\\.|"")*+)"|'((?:\\.|[^\\])*?)'|([^{0}]*+))[ ]*+(?:{0}|$)"""


def read(document: Document) -> None:
    source = document.source
    section, field = "", re.compile(_FIELD.format(","))
    names: list[str] = []
    for line, text in source.lines():
        text = text.strip()
        if not text.strip(",;") or text.startswith("# ") or (not section and text[0] in "#%"):
            continue
        if definition := _DEFINITION.match(text):
            section = definition[1].lower()
            separator = next((mark for mark in ",;\t" if mark in text), ",")
            field = re.compile(_FIELD.format(separator))
            names = [
                (name.split() or [""])[0].strip("\"'") for name in definition[2].split(separator)
            ]
            continue
        values = [_value(match) for match in field.finditer(text)]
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


def _value(field: re.Match[str]) -> str:
    double, single, bare = field.groups()
    if bare is not None:
        return bare.strip()
    return re.sub(r"""\\(["'\\])""", r"\1", double.replace('""', '"') if double else single or "")
