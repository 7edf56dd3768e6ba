"""Cytoscape's SIF: a node, a relation, and then the nodes that it has that relation with."""

from collections.abc import Iterator

from pplpd.readers.batches import Batch, spread
from pplpd.readers.ends.columns import is_word
from pplpd.readers.reading import Reading
from pplpd.readers.rows.header_row import looks_like_header
from pplpd.readers.rows.sample import Sample

# Those that Cytoscape's manual lists, and the one that it writes by default.
_USUAL_RELATIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp", "interacts with"}


def fits(sample: Sample, *, named: bool) -> bool:
    """Unless the file's name says so, a few words must stand between ends that share ids."""
    rows = [_filled(row.fields) for row in sample.rows]
    links = [row for row in rows if len(row) > 1]
    if not links or any(len(row) == 2 for row in links):
        return False
    relations = {row[1] for row in links}
    firsts, seconds = {row[0] for row in rows}, {node for row in links for node in row[2:]}
    if not all(map(is_word, relations)):
        return False
    if named or relations <= _USUAL_RELATIONS:
        return True
    return (
        len(links) > 2
        and 2 * len(relations) <= len(links) + 1
        # Users, the names of films, and ratings look much the same.
        and len(relations) < len(seconds)
        and not any(relation.istitle() or relation[0].isdigit() for relation in relations)
        and not firsts.isdisjoint(seconds)
        and relations.isdisjoint(firsts | seconds)
        and all(
            any(map(node.__eq__, firsts)) or is_word(node) for r in links[:50] for node in r[3:]
        )
        and not looks_like_header(sample.rows[0].fields, sample.rows[1:])
    )


def read(reading: Reading) -> Iterator[Batch]:
    reading.refuse_options("columns")
    if not (reading.settings.format or ".sif" in reading.source.name.lower()):
        reading.note(None, "has relations in its second column, it seems; `columns` chooses")
    return spread(_rows(reading))


def _rows(reading: Reading) -> Iterator[tuple[int, str, list[str]]]:
    header = reading.sample.rows[0].line if reading.settings.header else 0
    for line, fields, _ in reading.uneven_rows():
        if len(_filled(fields)) == 2:
            reading.bad.add(line, "the relation has no node after it")
        elif line != header:
            yield line, fields[0], fields[2:]


def _filled(fields: list[str]) -> list[str]:
    return [field for field in fields if field]
