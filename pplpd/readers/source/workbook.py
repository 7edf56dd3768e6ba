"""Workbooks: xlsx, xlsb, xls and ods.

calamine holds a whole sheet in memory, from its first cell to its last, and a tiny file can ask
for more memory than there is. So it runs in `workbook_child`, under a memory limit that
the kernel enforces.
"""

import pickle
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from pplpd.model.text import cause, size
from pplpd.readers.source.source import Source

# The child may use `BASE_MEMORY`, plus `MEMORY_FACTOR` times the size of the unpacked workbook.
MEMORY_FACTOR = 10
BASE_MEMORY = 512 * 2**20


class Workbook:
    """A workbook that is open in the child. Only one of its sheets can be read in full.

    `tops` has the first rows of each sheet that is not empty, to choose the sheet by.
    """

    def __init__(self, source: Source, requests: IO[bytes], replies: IO[bytes]) -> None:
        self._source, self._requests, self._replies = source, requests, replies
        self._send(source.seekable().read())
        self.tops: dict[str, list[list[str]]] = pickle.load(replies)
        self.hidden: set[str] = pickle.load(replies)
        # This maps each column to its first row with a formula that was never calculated.
        self.uncalculated: dict[int, int] = {}

    def rows(self, sheet: str) -> Iterator[list[str]]:
        self._send(sheet)
        self.uncalculated = pickle.load(self._replies)
        while rows := pickle.load(self._replies):
            # Count this as expansion: a long text is stored once, however many cells show it.
            self._source.allowance.spend(sum(len("".join(row)) for row in rows), self._source.name)
            yield from rows

    def _send(self, message: object) -> None:
        pickle.dump(message, self._requests)
        self._requests.flush()


def _unpacked_size(source: Source) -> int:
    file = source.seekable()
    if not zipfile.is_zipfile(file):
        return file.seek(0, 2)
    return sum(member.file_size for member in zipfile.ZipFile(file).infolist())


@contextmanager
def open_workbook(source: Source) -> Iterator[Workbook]:
    source.check_document_size(unpacked := _unpacked_size(source))
    source.allowance.spend(unpacked, source.name)
    memory = BASE_MEMORY + MEMORY_FACTOR * unpacked
    command = [sys.executable, "-P", "-m", f"{__name__}_child", str(memory)]
    pipe = subprocess.PIPE
    try:
        child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    except OSError as error:
        raise source.error(f"cannot start the reader of workbooks: {cause(error)}") from None
    assert child.stdin and child.stdout
    try:
        yield Workbook(source, child.stdin, child.stdout)
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        raise source.error(
            "the workbook is damaged, has a password, or needs more memory than the limit, "
            f"{size(memory)}; save its sheet as CSV"
        ) from None
    finally:
        child.kill()
        with suppress(BrokenPipeError), child:
            pass
