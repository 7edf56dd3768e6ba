"""The disk: the room that is kept for the ledger, files that outlast a crash, and locks."""

import fcntl
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pplpd.errors import PplpdError

NO_ROOM = "the disk is nearly full, and the rest is kept for the ledger"
_RESERVE = 64 * 2**20  # since peers are refused once the ledger cannot grow
_LOCK_SECONDS = 10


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


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for other commands that hold the folder's lock, so that no change to a file is lost."""
    folder.mkdir(exist_ok=True)
    descriptor, deadline = os.open(folder, os.O_RDONLY), time.monotonic() + _LOCK_SECONDS
    try:
        while not try_to_lock(descriptor):
            if time.monotonic() > deadline:
                raise PplpdError(
                    f"another program has kept {folder} locked for {_LOCK_SECONDS} s, so nothing "
                    "was changed; `lslocks` names it"
                )
            time.sleep(0.01)
        yield
    finally:
        os.close(descriptor)


def try_to_lock(descriptor: int) -> bool:
    """The kernel drops the lock with the process, so it is never stale."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
