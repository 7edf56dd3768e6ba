"""The disk: the room that is kept for the ledger, and files that outlast a crash."""

import os
import shutil
from pathlib import Path

NO_ROOM = "the disk is nearly full, and the rest is kept for the ledger"
_RESERVE = 64 * 2**20  # since peers are refused once the ledger cannot grow


def spare_bytes(folder: Path) -> int:
    """What anything else may still take of the folder's disk. A tiny disk keeps half."""
    disk = shutil.disk_usage(folder)
    return max(0, disk.free - min(_RESERVE, disk.total // 2))


def write_atomically(path: Path, text: str, mode: int = 0o644) -> None:
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(draft, "x", encoding="utf-8", opener=lambda p, f: os.open(p, f, mode)) as file:
        os.fchmod(file.fileno(), mode)
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def write_durably(path: Path, text: str) -> None:
    """For the state folder, whose files are private and must outlast a power cut."""
    write_atomically(path, text, 0o600)
    sync_name(path)


def sync_name(path: Path) -> None:
    """A new name is on disk only once its folder is."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
