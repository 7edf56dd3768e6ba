"""Protected nodes: people who opted out, and leave the graph with all their links."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pplpd.model.errors import InputError
from pplpd.model.graph import ProtectedIds
from pplpd.model.ids import IdScheme
from pplpd.readers.build.folding import distinct_links
from pplpd.readers.build.numbering import Numbered, as_mask
from pplpd.readers.parse.links import Pair
from pplpd.readers.report import GraphReport

_SEPARATOR = re.compile("[,;|\t]")


class Protection:
    """The protected list. A bad line is always an error: skipping it would expose someone."""

    def __init__(
        self, path: Path, listed: list[Pair], others: list[Pair], scheme: IdScheme
    ) -> None:
        self._path = path
        self._scheme = scheme
        self._lines: dict[str, int] = {}
        # These other spellings are removed too: with a spreadsheet's escape, or in another
        # encoding. Each maps to its listed id.
        self._guarded: dict[str, str] = {}
        # A comment counts as a listed id if the graph has such a node.
        self._comments: dict[str, int] = {}
        names: dict[int, str] = {}
        for line, text, written in listed:
            try:
                name = names[line] = scheme.normalise(text)
            except InputError as error:
                raise self._error(line, str(error)) from None
            if scheme.prefixes and not name.startswith(scheme.prefixes):
                choice = " or ".join(dict.fromkeys(scheme.prefixes))
                raise self._error(line, f"the id has no prefix; begin it with {choice}")
            self._lines.setdefault(name, line)
            if written != text:
                with suppress(InputError):
                    self._guarded[scheme.normalise(written)] = name
        for line, *texts in others:
            for text in texts:
                with suppress(InputError):
                    if (name := scheme.normalise(text)) in self._lines:
                        continue
                    if line in names:
                        self._guarded[name] = names[line]
                    else:
                        self._comments[name] = line

    def remove_from(self, rows: Numbered, report: GraphReport) -> tuple[Numbered, ProtectedIds]:
        spellings = pa.array([*self._lines, *self._guarded, *self._comments], pa.large_string())
        leaving = pc.is_in(rows.names, spellings)
        kept = ~as_mask(leaving)
        found = {self._guarded.get(name, name) for name in rows.names.filter(leaving).to_pylist()}
        self._lines |= {name: line for name, line in self._comments.items() if name in found}
        absent = [name for name in self._lines if name not in found]
        self._refuse_rows_of_a_table(absent, rows)
        stays = kept[rows.first] & kept[rows.second]
        numbers = np.cumsum(kept, dtype=np.int32) - 1

        report.protected_nodes = len(self._lines) - len(absent)
        report.protected_not_found = len(absent)
        report.protected_links = len(stays) - int(stays.sum())
        lost = distinct_links(rows.first[~stays], rows.second[~stays], GraphReport())
        report.protected_edges = len(lost)
        if absent:
            missing = (
                f"{len(absent):,} protected id(s) are not in the graph, the first in "
                f"{self._path}, line {self._lines[absent[0]]}"
            )
            if report.protected_nodes < len(absent):
                report.warn(
                    f"{missing}; the list protects only {report.protected_nodes:,} of its "
                    f"{len(self._lines):,}, so check that it spells ids as the graph does"
                )
            else:
                report.notes.append(missing)
        names = rows.names.filter(pa.array(kept))
        unmatched = {name: self._lines[name] for name in absent}
        return (
            Numbered(names, numbers[rows.first[stays]], numbers[rows.second[stays]]),
            ProtectedIds(frozenset(self._lines), frozenset(self._guarded), unmatched),
        )

    def _refuse_rows_of_a_table(self, absent: list[str], rows: Numbered) -> None:
        """Refuse a line that is no node, but has a field that is one.

        `ann,2024-01-31` is a possible id, but if `ann` is a node, she was the one meant.
        """
        lines: dict[str, int] = {}
        for name in filter(_SEPARATOR.search, absent):
            for field in _SEPARATOR.split(name):
                with suppress(InputError):
                    lines.setdefault(self._scheme.normalise(field.strip('" ')), self._lines[name])
        fields = pa.array(lines, pa.large_string())
        if nodes := fields.filter(pc.is_in(fields, rows.names)).to_pylist():
            raise self._error(
                lines[nodes[0]],
                "the line is not a node, but one of its fields is; write one id a line, "
                "and nothing else",
            )

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {message}")
