"""A file's bytes, decompressed if they need it, whatever the file is called."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from typing import IO, Any

from pplpd.errors import InputError
from pplpd.readers.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION, MAX_FILE_BYTES
from pplpd.text import cause, size

CHUNK_BYTES = 2**20

_MAGIC_BYTES = 10
_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}


class Unpacker(io.RawIOBase):
    """Reads `file` once from its start and never seeks, so that a pipe will do."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file = file
        self._name = name
        self._unread = file.read(_MAGIC_BYTES)
        self._packed_bytes = 0
        found = (name for name, magic in _MAGIC.items() if re.match(magic, self._unread))
        self.compression = next(found, None)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Hand the decompressor the file's own bytes, and count them."""
        data, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        data += self._file.read(len(buffer) - len(data))
        buffer[: len(data)] = data
        self._packed_bytes += len(data)
        return len(data)

    def chunks(self) -> Iterator[bytes]:
        total = 0
        try:
            stream = self._decompressor()
            while chunk := stream.read(CHUNK_BYTES):
                total += len(chunk)
                self._check_size(total)
                yield chunk
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            damaged = f"its {self.compression} data is damaged or cut short"
            raise InputError(
                f"{self._name}: {damaged if self.compression else cause(error)}"
            ) from None

    def _decompressor(self) -> Any:
        packed = io.BufferedReader(self)
        match self.compression:
            case "gzip":
                return gzip.open(packed)
            case "bzip2":
                return bz2.open(packed)
            case "xz":
                return lzma.open(packed)
            case "zstd":
                import pyarrow

                return pyarrow.CompressedInputStream(packed, "zstd")
        return packed

    def _check_size(self, total: int) -> None:
        if total > MAX_FILE_BYTES:
            raise InputError(f"{self._name}: it holds more than the limit, {size(MAX_FILE_BYTES)}")
        if total > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * self._packed_bytes):
            raise InputError(
                f"{self._name}: it expands to more than {MAX_EXPANSION} times its size, which is "
                "the limit; if you trust it, decompress it first"
            )
