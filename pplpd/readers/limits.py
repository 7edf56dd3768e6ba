"""How large a file, and its parts, may be. The limit on ids is `pplpd.model.text.MAX_ID_BYTES`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pplpd.model.errors import PplpdError

MAX_LINE_BYTES = 4 * 2**20
MAX_QUOTED_LINES = 200
MAX_ROWS = 250_000_000
MAX_FILE_BYTES = 32 * 2**30

# For formats that are held in memory, and for Parquet and zip files that are compressed or piped.
MAX_DOCUMENT_BYTES = 2**30

# Honest files shrink some ten times. The ratio stops a decompression bomb long before the cap.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 32 * 2**20

# How many rows detection judges by, and among how many it looks for a header.
SAMPLE_ROWS = 1000
MAX_TITLE_ROWS = 20
# How many columns or attributes a message names.
MAX_NAMES_LISTED = 30

MAX_PARTS = 100_000
MAX_FOLDER_DEPTH = 16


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
