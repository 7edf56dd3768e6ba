"""A file's bytes, decompressed if they need it, whatever the file is called."""

import gzip
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import IO, Any
from zipfile import BadZipFile

from pplpd.model.errors import InputError
from pplpd.model.text import cause, size
from pplpd.readers.limits import (
    FREE_EXPANSION_BYTES,
    MAX_EXPANSION,
    MAX_FILE_BYTES,
    reporting_lack_of_memory,
)

CHUNK_BYTES = 2**20
# This is the most that `zstd --long` allows. Memory is taken only as the window fills.
MAX_WINDOW_LOG = 31

_ZSTD_MODULE = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_MAGIC_BYTES = 10
_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}


@dataclass
class Allowance:
    """The limits on size and expansion, which all the parts of a folder or an archive share."""

    packed: int = 0
    unpacked: int = 0

    def spend(self, count: int, name: str) -> None:
        self.unpacked += count
        if self.unpacked > MAX_FILE_BYTES:
            raise InputError(f"{name}: it holds more than the limit, {size(MAX_FILE_BYTES)}")
        if self.unpacked > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * self.packed):
            raise InputError(
                f"{name}: it expands to more than {MAX_EXPANSION} times its size, which is "
                "the limit; if you trust it, decompress it first, or export it as CSV"
            )


class Unpacker:
    """A decompressor for any supported format. It never seeks, so the file may be a pipe."""

    def __init__(self, file: IO[bytes], name: str, allowance: Allowance, *, zipped: bool) -> None:
        self._file = file
        self._name = name
        self._allowance = allowance
        self._zipped = zipped
        self._unread = b""
        self.compression = "zip" if zipped else None

    def read(self, count: int) -> bytes:
        """Hand the decompressor the file's own bytes, and count them."""
        data, self._unread = self._unread[:count], self._unread[count:]
        data += self._file.read(count - len(data))
        if not self._zipped:
            self._allowance.packed += len(data)
        elif self.compression != "zip":
            # The file is compressed inside a zip, so these bytes are an expansion too.
            self._allowance.spend(len(data), self._name)
        return data

    def chunks(self) -> Iterator[bytes]:
        """Yield the unpacked bytes. Only the last chunk is short, so the first shows the format."""
        try:
            self._unread = self._file.read(_MAGIC_BYTES)
            found = (name for name, magic in _MAGIC.items() if re.match(magic, self._unread))
            self.compression = next(found, self.compression)
            held, length = [], 0
            with reporting_lack_of_memory(self._name):
                for piece in self._pieces():
                    self._allowance.spend(len(piece), self._name)
                    held.append(piece)
                    if (length := length + len(piece)) >= CHUNK_BYTES:
                        yield b"".join(held)
                        held, length = [], 0
            if length:
                yield b"".join(held)
        except ImportError as error:
            raise InputError(
                f"{self._name}: it is compressed with {self.compression}, and this Python lacks "
                f"the module {error.name}; decompress the file, or use gzip"
            ) from None
        except (OSError, EOFError, zlib.error, BadZipFile) as error:
            damaged = f"its {self.compression} data is damaged or cut short"
            raise InputError(
                f"{self._name}: {damaged if self.compression else cause(error)}"
            ) from None

    def _pieces(self) -> Iterator[bytes]:
        """Start the right decompressor. Import it only now, since Python may lack it."""
        stream: Any = self
        match self.compression:
            case "bzip2":
                return _streams(stream, import_module("bz2").BZ2Decompressor, OSError)
            case "xz":
                lzma = import_module("lzma")
                begin = partial(lzma.LZMADecompressor, lzma.FORMAT_XZ)
                return _streams(stream, begin, lzma.LZMAError)
            case "gzip":
                stream = gzip.GzipFile(fileobj=stream)
            case "zstd":
                zstd = import_module(_ZSTD_MODULE)
                widest = {zstd.DecompressionParameter.window_log_max: MAX_WINDOW_LOG}
                begin = partial(zstd.ZstdDecompressor, options=widest)
                return _streams(stream, begin, zstd.ZstdError)
        return iter(partial(stream.read, CHUNK_BYTES), b"")


def _streams(
    packed: IO[bytes], begin: Callable[[], Any], fault: type[Exception]
) -> Iterator[bytes]:
    """Decompress streams that follow each other, perhaps with NULs between them.

    The file classes of `bz2` and `lzma` would silently stop at padding, or at a damaged stream.
    """
    data = b""
    while data := data or packed.read(CHUNK_BYTES):
        if not (data := data.lstrip(b"\0")):
            continue
        stream = begin()
        while not stream.eof:
            if stream.needs_input and not (data := data or packed.read(CHUNK_BYTES)):
                raise EOFError
            try:
                yield stream.decompress(data, CHUNK_BYTES)
            except fault as error:
                raise OSError(error) from None
            data = b""
        data = stream.unused_data
