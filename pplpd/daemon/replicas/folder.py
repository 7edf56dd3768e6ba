"""The stores in a state folder, and the marker which says that a database has replaced them."""

from pathlib import Path

from pplpd.model.errors import StorageError
from pplpd.model.system import write_durably
from pplpd.model.text import cause

_NOTE = "The ledger of this folder has moved to a database. Deleting this file allows a new one.\n"


class StateFolder:
    """Only the marker's presence counts, so it has no format."""

    def __init__(self, path: Path) -> None:
        self.ledger, self.jobs = path / "ledger.db", path / "jobs.db"
        self._marker = path / "joined-database"

    def note_joined(self) -> None:
        try:
            if not self._marker.exists():
                write_durably(self._marker, _NOTE)
        except OSError as error:
            raise StorageError(f"cannot write {self._marker}: {cause(error)}") from None

    def refuse_if_joined(self, problem: str) -> None:
        """Before a start on a ledger that cannot be the one which this folder has joined."""
        if self._marker.exists():
            raise StorageError(
                f"this daemon has kept its ledger in a database, but {problem}, so peers would get "
                f"back what they have spent there. Correct `database`, or if that is meant, "
                f"delete {self._marker}"
            )
