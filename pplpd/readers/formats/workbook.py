"""Workbooks: xlsx, xlsb, xls and ods.

calamine holds a whole sheet in memory, from its first cell to its last, and a tiny file can ask
for more than there is. So it runs in `workbook_child`, under a limit that the kernel keeps.
"""

import pickle
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from pplpd.readers.bytes.source import Source
from pplpd.readers.ends.column_names import numbered_ends
from pplpd.readers.limits import MAX_DOCUMENT_BYTES
from pplpd.readers.reading import Reading
from pplpd.readers.rows.sample import Sample, sample_of_cells
from pplpd.text import cause, size

# Beyond what the interpreter needs, the child gets so many times the unpacked workbook.
MEMORY_FACTOR = 10
BASE_MEMORY = 512 * 2**20

Cells = list[list[str]]


def read(reading: Reading) -> Sample:
    reading.count_in("row")
    return sample_of_cells(reading.source, _rows(reading))


def _rows(reading: Reading) -> Iterator[list[str]]:
    source = reading.source
    unpacked = _unpacked_size(source)
    if unpacked > MAX_DOCUMENT_BYTES:
        limit = size(MAX_DOCUMENT_BYTES)
        raise source.error(f"the limit for this format is {limit}; export it as CSV")
    source.allowance.spend(unpacked, source.name)
    with _child(source, BASE_MEMORY + MEMORY_FACTOR * unpacked) as (requests, replies):
        _send(requests, source.seekable().read())
        _send(requests, _choose_sheet(reading, pickle.load(replies)))
        while rows := pickle.load(replies):
            # A long text is stored once, however many cells show it.
            source.allowance.spend(sum(len("".join(row)) for row in rows), source.name)
            yield from rows


def _unpacked_size(source: Source) -> int:
    file = source.seekable()
    if not zipfile.is_zipfile(file):
        return file.seek(0, 2)
    return sum(member.file_size for member in zipfile.ZipFile(file).infolist())


def _choose_sheet(reading: Reading, tops: dict[str, Cells]) -> str:
    """`tops` has the first rows of each sheet that is not empty."""
    source, wanted = reading.source, reading.settings.sheet
    if not tops:
        raise source.empty("the workbook is empty")
    listed = f"The sheets with cells are {', '.join(tops)}"
    if wanted is not None:
        if wanted not in tops:
            raise source.unclear(f"no sheet is named {wanted}. {listed}", "mend `sheet`")
        return wanted
    named = [name for name, top in tops.items() if any(map(reading.names_ends, top))]
    named = named or [name for name, top in tops.items() if any(map(numbered_ends, top))]
    tables = [name for name, top in tops.items() if any(sum(map(bool, r)) > 1 for r in top)]
    fitting = named or tables or list(tops)
    if len(fitting) > 1:
        raise source.unclear(f"it is not clear which sheet to read. {listed}", "set `sheet`")
    if len(tops) > 1:
        reading.note(None, f"has {len(tops)} sheets with cells, and only {fitting[0]} was read")
    return fitting[0]


@contextmanager
def _child(source: Source, memory: int) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    command = [sys.executable, "-P", "-m", f"{__name__}_child", str(memory)]
    pipe = subprocess.PIPE
    try:
        child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    except OSError as error:
        raise source.error(f"cannot start the reader of workbooks: {cause(error)}") from None
    assert child.stdin and child.stdout
    try:
        yield child.stdin, child.stdout
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        raise source.error(
            "the workbook is damaged, has a password, or needs more memory than the limit, "
            f"{size(memory)}; save its sheet as CSV"
        ) from None
    finally:
        child.kill()
        with suppress(BrokenPipeError), child:
            pass


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()
