"""What reading a graph file found. It holds no node id, so all of it may be logged."""

from dataclasses import asdict, dataclass, field

from pplpd.config.graph import Separator


@dataclass
class GraphReport:
    """Every row is accounted for:

    rows = edges + repeats + self_loops + skipped_rows + protected_links
    """

    format: str | None = None
    # How many parts were read, if it is a folder or an archive.
    files: int | None = None
    compression: str | None = None
    encoding: str | None = None
    separator: Separator | None = None
    header: bool | None = None
    columns: tuple[str | int, str | int] | None = None
    node_names: str | None = None
    ids: str = "exact"
    prefixes: tuple[str, str] | None = None

    nodes: int = 0
    edges: int = 0
    rows: int = 0
    repeats: int = 0
    # Of the repeats, those that only turn a link round.
    reversed: int = 0
    self_loops: int = 0
    skipped_rows: int = 0
    protected_nodes: int = 0
    protected_links: int = 0
    # Those are rows, and these the distinct links among them.
    protected_edges: int | None = None
    protected_not_found: int = 0

    # All that the holder should check: the choices made, and the warnings too.
    notes: list[str] = field(default_factory=list)
    # What is probably wrong.
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        self.notes.append(message)
        self.warnings.append(message)

    def remarks(self) -> list[str]:
        """Each note once, for a person, and labelled as a note or a warning."""
        return [f"{'warning' if note in self.warnings else 'note'}: {note}" for note in self.notes]

    def summary(self) -> dict[str, object]:
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in asdict(self).items()
            if value is not None
        }
