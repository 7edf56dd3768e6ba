"""Telling a lack of memory from a damaged file or installation."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pplpd.model.errors import PplpdError

# In the words of expat, C++, zstd and the dynamic linker, and for a thread, of Arrow and Python.
_NO_MEMORY = re.compile(
    "out of memory|bad_alloc|not enough memory|failed to map segment"
    "|Failed to launch worker thread|can't start new thread"
)


@contextmanager
def reporting_lack_of_memory(file: object = None) -> Iterator[None]:
    """Raise PplpdError for a MemoryError, and for what a library raises in its place."""
    try:
        yield
    except PplpdError:
        raise
    except Exception as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        raise PplpdError(
            f"out of memory{f' while reading {file}' if file else ''}; free some, raise the limit "
            "of this process or its container, or use a smaller file"
        ) from None
