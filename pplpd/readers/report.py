"""What reading a graph file found. It holds no node id, so all of it may be logged."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from pplpd.model.graph_settings import ReadingOptions
from pplpd.readers.parse.description import Description
from pplpd.readers.source.source import Source


@dataclass
class GraphReport:
    """How a graph file was read, and what it held. Every row is accounted for:

    rows = edges + repeats + self_loops + skipped_rows + protected_links
    """

    format: str | None = None
    # How many parts were read, if it is a folder or an archive.
    files: int | None = None
    compression: str | None = None
    # The reading options that describe the file, or the first part of a folder.
    options: dict[str, Any] = field(default_factory=dict)
    ids: str = "exact"
    prefixes: tuple[str, str] | None = None

    nodes: int = 0
    edges: int = 0
    rows: int = 0
    repeats: int = 0
    # How many of the repeats give a known link in the other direction.
    reversed: int = 0
    self_loops: int = 0
    skipped_rows: int = 0
    protected_nodes: int = 0
    protected_links: int = 0
    # `protected_links` counts rows. This counts the distinct links among those rows.
    protected_edges: int | None = None
    protected_not_found: int = 0

    # Everything that the holder should check: the guesses that were made, and the warnings.
    notes: list[str] = field(default_factory=list)
    # The notes that point to a probable mistake.
    warnings: list[str] = field(default_factory=list)

    # The options in which the parts of a folder differ.
    varying: list[str] = field(default_factory=list)

    def add_part(self, source: Source, described: Description) -> None:
        options = described.options.given()
        if not self.options:
            self.format = described.announced if described.has_cells else options.get("format")
            self.compression, self.options = source.compression, options
        differing = {key for key, _ in self.options.items() ^ options.items()}
        self.varying = sorted(differing.union(self.varying))
        if source.partition is not None:
            self.files = (self.files or 0) + 1
        for line, text, is_warning in described.notes:
            # Give each note once, however many parts of a folder it applies to.
            if not any(note.endswith(text) for note in self.notes):
                alone = f"{source.unit} {line}" if line else "the file"
                where = alone if source.partition is None else source.at(line)
                (self.warn if is_warning else self.notes.append)(f"{where} {text}")

    def settled_options(self) -> dict[str, Any]:
        """Return the options that would read the file the same way, with nothing guessed."""
        return {key: value for key, value in self.options.items() if key not in self.varying}

    def warn(self, message: str) -> None:
        self.notes.append(message)
        self.warnings.append(message)

    def remarks(self) -> list[str]:
        """List the notes for display, each labelled as a note or a warning."""
        return [f"{'warning' if note in self.warnings else 'note'}: {note}" for note in self.notes]

    def summary(self) -> dict[str, object]:
        fields = asdict(self)
        options = fields.pop("options")
        # A workbook or a shell's table has a layout of its own, which `format` names.
        layout = options.pop("format", self.format)
        first = {"format": self.format}
        if self.format in ("workbook", "table"):
            first["layout"] = "csv" if layout == self.format else layout
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in (first | options | fields | {"varying": self.varying or None}).items()
            if value is not None
        }


def description_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Return a warning if two summaries show that a file is now read with other options."""

    def shown(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    changes = [
        f"`{key}` was {shown(old[key])} and is {shown(new[key])}"
        for key in (*ReadingOptions.__struct_fields__, "layout")
        if key in old and key in new and old[key] != new[key]
    ]
    advice = "Check it with `pplpd graph`, whose --toml prints options that end all guessing"
    warning = f"the graph file is read differently now: {'; '.join(changes)}. {advice}"
    return [warning] if changes else []
