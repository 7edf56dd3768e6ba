"""Locks on folders, which keep two processes from changing the same files at once."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pplpd.model.errors import PplpdError

_LOCK_SECONDS = 10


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
