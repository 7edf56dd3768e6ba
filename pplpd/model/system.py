"""Calls to the operating system: disk space, durable writes, folder locks and process memory."""

import ctypes
import fcntl
import os
import shutil
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pplpd.model.errors import PplpdError

NO_ROOM = "the disk is nearly full, and the rest is kept for the ledger"
# This much is kept free, because peers are refused once the ledger cannot grow.
_RESERVE = 64 * 2**20
_LOCK_SECONDS = 10
_PR_SET_DUMPABLE = 4


def spare_bytes(folder: Path) -> int:
    """Return the free bytes on the folder's disk, less those reserved for the ledger.

    The reserve is at most half of the disk.
    """
    disk = shutil.disk_usage(folder)
    return max(0, disk.free - min(_RESERVE, disk.total // 2))


def write_atomically(path: Path, text: str, mode: int = 0o644) -> None:
    """Replace a file in one step, so that a reader never sees half of it."""
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(draft, "x", encoding="utf-8", opener=lambda p, f: os.open(p, f, mode)) as file:
        os.fchmod(file.fileno(), mode)
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def write_durably(path: Path, text: str) -> None:
    """Write a private file that survives a power cut, as those in the state folder must."""
    write_atomically(path, text, 0o600)
    sync_name(path)


def rewrite(path: Path, text: str) -> None:
    """Replace a file. Keep its mode and, if permitted, its owner: the daemon must read it."""
    old = path.stat()
    write_atomically(path.resolve(), text, stat.S_IMODE(old.st_mode))
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(PermissionError):
            os.chown(path, *owner)


def sync_name(path: Path) -> None:
    """Flush the file's folder to disk. Until then, a crash can undo a creation or a rename."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, so that two commands cannot overwrite each other's changes."""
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
    """Take a lock if it is free. The kernel releases it when the process ends, however it ends."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def forbid_dumps() -> None:
    """Keep the keys and the graph out of core dumps, and away from any debugger but root's.

    This also stops dumps that are piped to a handler. An exec undoes it, so each child calls it.
    """
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0)):
        code = ctypes.get_errno()
        raise OSError(code, f"cannot forbid core dumps: {os.strerror(code)}")


def release_free_memory() -> None:
    """Return freed pages to the kernel. glibc keeps them while any page above them is in use."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # musl lacks this function.
        trim(ctypes.c_size_t(0))
