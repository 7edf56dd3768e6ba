"""Limits on the size of a file, and the error for running out of memory while reading one.

The limit on ids is `pplpd.model.text.MAX_ID_BYTES`.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pplpd.model.errors import PplpdError

MAX_LINE_BYTES = 4 * 2**20
MAX_QUOTED_LINES = 200
MAX_ROWS = 250_000_000
MAX_FILE_BYTES = 32 * 2**30

# This applies to formats that are held in memory. Parquet and zip are, if compressed or piped.
MAX_DOCUMENT_BYTES = 2**30

# Real files compress about tenfold. This ratio stops a decompression bomb long before the limit
# on size does. It applies only beyond the first `FREE_EXPANSION_BYTES`.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 32 * 2**20

# Detection looks at `SAMPLE_ROWS` rows, and for a header in the first `MAX_TITLE_ROWS` of them.
SAMPLE_ROWS = 1000
MAX_TITLE_ROWS = 20
# A message lists at most this many columns or attributes.
MAX_NAMES_LISTED = 30

MAX_PARTS = 100_000
MAX_FOLDER_DEPTH = 16


# The first four come from expat, C++, zstd and the dynamic linker. The last two come from Arrow
# and Python, when they cannot start a thread.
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
