"""The state folder's disk: the room that is kept for the ledger, and files that outlast a crash."""

import os
import shutil
from pathlib import Path

NO_ROOM = "the disk is nearly full, and the rest is kept for the ledger"
_RESERVE = 64 * 2**20  # since peers are refused once the ledger cannot grow


def spare_bytes(folder: Path) -> int:
    """What anything else may still take of the folder's disk. A tiny disk keeps half."""
    disk = shutil.disk_usage(folder)
    return max(0, disk.free - min(_RESERVE, disk.total // 2))


def write_durably(path: Path, content: bytes) -> None:
    draft = path.with_name(path.name + ".new")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    rename_durably(draft, path)


def rename_durably(draft: Path, path: Path) -> None:
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
