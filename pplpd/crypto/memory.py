"""Keeping this process's keys, masks and graph to itself."""

import ctypes
import os

_PR_SET_DUMPABLE = 4


def forbid_dumps() -> None:
    """No core dump, even through a pipe, and no debugger but root's. An exec undoes it."""
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0)):
        code = ctypes.get_errno()
        raise OSError(code, f"cannot forbid core dumps: {os.strerror(code)}")
