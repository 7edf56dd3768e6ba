"""Keeping this process's keys, masks and graph to itself, and returning its free memory."""

import ctypes
import os

_PR_SET_DUMPABLE = 4


def forbid_dumps() -> None:
    """No core dump, even through a pipe, and no debugger but root's. An exec undoes it."""
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0)):
        code = ctypes.get_errno()
        raise OSError(code, f"cannot forbid core dumps: {os.strerror(code)}")


def release_free_memory() -> None:
    """glibc keeps freed pages for as long as anything above them is in use, unless it is told."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # musl has none
        trim(ctypes.c_size_t(0))
