"""What both ends of the Unix socket agree on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

MAX_LINE = 4 * 2**20
MAX_PAIRS_PER_CALL = 10_000
MAX_CANDIDATES = 50_000
MAX_TOP = 10_000

PARSE_ERROR = -32700
INVALID_REQUEST = -32600
METHOD_NOT_FOUND = -32601
INVALID_PARAMS = -32602
INTERNAL_ERROR = -32603
FAILED = -32000
NOT_ALLOWED = -32001
REFUSED = -32002

_LONGEST_SOCKET_PATH = 107


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """A name for `path` that fits a socket address, however deep its folder lies."""
    if len(bytes(path)) <= _LONGEST_SOCKET_PATH:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
