"""Calls to the operating system: disk space, writes that survive a crash, and process memory."""

import ctypes
import os
import shutil
from pathlib import Path

NO_ROOM = "the disk is nearly full, and the rest is kept for the ledger"
# This much is kept free, because peers are refused once the ledger cannot grow.
_RESERVE = 64 * 2**20
_PR_SET_DUMPABLE = 4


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


def forbid_dumps() -> None:
    """No core dump, even through a pipe, and no debugger but root's. An exec undoes it."""
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0)):
        code = ctypes.get_errno()
        raise OSError(code, f"cannot forbid core dumps: {os.strerror(code)}")


def release_free_memory() -> None:
    """glibc keeps freed pages for as long as anything above them is in use, unless it is told."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # musl has none
        trim(ctypes.c_size_t(0))
