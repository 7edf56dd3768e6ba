"""An input file as blocks of UTF-8 lines, and errors that say where in the file they arose.

`Source` decompresses and decodes a file. `Text` lets detection see its first and last lines.
"""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from io import SEEK_END, BytesIO
from itertools import chain, islice, repeat
from typing import IO, NamedTuple, Self

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import MAX_COLUMNS, check_encoding
from pplpd.model.text import as_unicode, csv_quoted, size
from pplpd.readers.limits import MAX_DOCUMENT_BYTES, MAX_LINE_BYTES
from pplpd.readers.source.unpacking import Allowance, Unpacker

# The encoding is detected from these bytes: all of a tiny file, or else up to 64 KiB. The cut
# falls between two characters, whichever Unicode encoding the file has.
_START = re.compile(
    rb"(?s).{,128}\Z|(?:.{4}){,16384}(?=[^\x80-\xbf])(?<![\xd8-\xdb].|.[\xd8-\xdb])|"
)
_XML_DECLARATION = re.compile(rb"""<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]{1,40})["']""")
# The lines that Markdown puts round a block of code.
_FENCE = re.compile(rb"(?m)^(\xef\xbb\xbf)? *(```|~~~)[`~]* ?[a-z]* *$")
_LINE_ENDS = {ord("\n"): "\n", ord("\r"): "\r", 0: "\r\n"}
_NO_LINE_END = bytes(byte for byte in range(256) if byte not in _LINE_ENDS)
_BINARY = {
    # PAR1 alone could be the name of a gene.
    "parquet": rb"PAR1\x15",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "workbook": rb"\xd0\xcf\x11\xe0",
}
_UNREAD = {
    "an archive, but not a zip; unpack it": rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar(\x00|  \x00)",
    "compressed with zlib or Snappy; export it with gzip": rb"x\x9c|\xff\x06\x00\x00sNaPpY",
    "a NumPy array; save it as CSV, with one link in each row": rb"\x93NUMPY",
    "a pickle or HDF5 file; export the links as CSV": rb"\x80[\x02-\x05][\x95(\]}c]|\x89HDF",
    "an SQLite database; export the table as CSV": rb"SQLite format 3\x00",
    "Arrow, Avro or ORC; export it as Parquet": rb"ARROW1\x00|Obj\x01.{1,2}avro|ORC(?s:.{,40})\x00",
}

_ROWS_PER_BLOCK = 2**14
# This many lines hold the longest footer that is allowed, and some rows above it.
_LAST_LINES = 600
_FILLED_LINE = re.compile(rb"[\w\x80-\xff].*\n")
_COMMENT = re.compile(rb"(?m)^[ \t]*[#%]|[ \t]#([ \t]|$)")
_MORE_THAN_COMMENT = re.compile(rb"(?m)^[ \t]*+(?![#%]++\s)\S")


class UnclearError(InputError):
    """The file can be read in more than one way, and an option would say which."""

    def __init__(self, doubt: str, remedy: str) -> None:
        super().__init__(doubt, remedy)
        self.doubt = doubt
        # This row may hold ids. It may be shown to the holder, but must not be logged.
        self.first_row = ""

    def __str__(self) -> str:
        return "; ".join(self.args)


class EmptyError(InputError):
    """The file has no rows. That is tolerated in a part, if another part has rows."""


@dataclass
class Place:
    """A file's name, and the unit of positions in it: lines, rows or records.

    Its errors say where a fault is, and never what the file holds there.
    """

    name: str
    unit: str = "line"

    def at(self, line: int | None = None) -> str:
        return f"{self.name}, {self.unit} {line}" if line else self.name

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.at(line)}: {message}")

    def check_width(self, width: int) -> None:
        if width > MAX_COLUMNS:
            raise self.error(f"it has more than {MAX_COLUMNS} columns, which is the limit")

    def empty(self, message: str) -> EmptyError:
        return EmptyError(f"{self.name}: {message}")

    def unclear(self, doubt: str, remedy: str, line: int | None = None) -> UnclearError:
        return UnclearError(f"{self.at(line)}: {doubt}", remedy)


class Block(NamedTuple):
    """Whole lines, each with its line feed."""

    first_line: int
    data: bytes
    # How each line ended in the file, as a key of `_LINE_ENDS`. A quoted field keeps its own.
    line_ends: bytes = b""

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.data.decode().split("\n")[:-1], self.first_line)

    def ended_lines(self) -> Iterator[tuple[tuple[int, str], str]]:
        ends = chain(map(_LINE_ENDS.__getitem__, self.line_ends), repeat("\n"))
        return zip(self.lines(), ends, strict=False)

    def from_line(self, line: int) -> "Block":
        if (skipped := line - self.first_line) <= 0:
            return self
        return Block(line, self.data.split(b"\n", skipped)[-1], self.line_ends[skipped:])

    def before_line(self, line: int) -> "Block":
        return self._replace(data=self.data.removesuffix(self.from_line(line).data))


class Source(Place):
    """An open file. `head` holds the start of its text. The whole can be read only once."""

    def __init__(
        self,
        file: IO[bytes],
        name: str,
        encoding: str | None,
        allowance: Allowance,
        *,
        zipped: bool = False,
    ) -> None:
        super().__init__(name)
        self._file = file
        self._whole: IO[bytes] | None = None
        self.allowance = allowance
        self.given_encoding = encoding
        # This is the `errors` argument of `bytes.decode`.
        self.errors = "strict"
        # A part of a folder has the columns that its path gives as `key=value`. Others have None.
        self.partition: dict[str, str] | None = None
        unpacker = Unpacker(file, name, allowance, zipped=zipped)
        rest = unpacker.chunks()
        self._raw_head = next(rest, b"")
        self._chunks: Iterator[bytes] = chain([self._raw_head], rest)
        self.compression = unpacker.compression
        for description, magic in _UNREAD.items():
            if re.match(magic, self._raw_head):
                raise self.error(f"it is {description}")
        kinds = (kind for kind, magic in _BINARY.items() if re.match(magic, self._raw_head))
        self.binary = next(kinds, None)
        start = b"" if self.binary else next(_START.finditer(self._raw_head))[0]
        match = as_unicode(start)
        found = codecs.lookup(match.encoding).name if match else "utf-8"
        # Text in another encoding is hardly ever valid UTF-8, unless it is plain ASCII.
        self.looks_like_utf8 = bool(match) and found == "utf-8" and not start.isascii()
        is_settled = self.binary or (match and match.bom)
        self.encoding = self._choose_encoding(found if is_settled else encoding, found)
        text = self._raw_head[:65536].decode(self.encoding, "replace").lstrip("\ufeff")
        self.head = text.replace("\r\n", "\n").replace("\r", "\n")
        self.goes_on = len(self._raw_head) >= 65536
        self._is_fenced = bool(_FENCE.search(self.head.encode()))
        if self._is_fenced:
            self.head = _FENCE.sub(b"", self.head.encode()).decode()
        self.is_blank = not (self.goes_on or self.head.strip())

    def seekable(self) -> IO[bytes]:
        """Return the whole of a binary file, rewound. This may be called more than once."""
        if self._whole is None:
            if self._file.seekable() and not self.compression:
                self.allowance.packed += self._file.seek(0, SEEK_END) - len(self._raw_head)
                self._whole = self._file
            else:
                self.limit_to_document()
                self._whole = BytesIO(b"".join(self._chunks))
        self._whole.seek(0)
        return self._whole

    def limit_to_document(self) -> None:
        """Apply the lower limit of the formats that are held in memory."""

        def limited(chunks: Iterator[bytes]) -> Iterator[bytes]:
            total = 0
            for chunk in chunks:
                self.check_document_size(total := total + len(chunk))
                yield chunk

        self._chunks = limited(self._chunks)

    def check_document_size(self, count: int) -> None:
        if count > MAX_DOCUMENT_BYTES:
            limit = size(MAX_DOCUMENT_BYTES)
            raise self.error(f"the limit for this format is {limit}; export it as CSV")

    def text(self) -> Iterator[Block]:
        """Yield the text in pieces that may end in the middle of a line."""
        decoder = codecs.getincrementaldecoder(self.encoding)(self.errors)
        line, held = 1, b""
        for chunk in chain(self._chunks, [b""]):
            try:
                is_plain = (
                    self.encoding == "utf-8" and chunk.isascii() and not decoder.getstate()[0]
                )
                data = held + (chunk if is_plain else decoder.decode(chunk, not chunk).encode())
            except UnicodeError as error:
                raise self._undecodable(line, held, error) from None
            # Hold back a final carriage return, since the next chunk may begin with its line feed.
            data, held = (data[:-1], b"\r") if chunk and data.endswith(b"\r") else (data, b"")
            ends = data.replace(b"\r\n", b"\0").translate(None, _NO_LINE_END)
            data = _plain_line_ends(data)
            if b"\0" in data:
                raise self.error(
                    "a NUL character, so this is not text; if it is UTF-16, set `encoding`",
                    line + data.count(b"\n", 0, data.index(b"\0")),
                )
            yield Block(line, _FENCE.sub(b"", data) if self._is_fenced else data, ends)
            line += len(ends)

    def blocks(self) -> Iterator[Block]:
        """Yield the text in blocks of whole lines."""
        line, unfinished = 1, b""
        for piece in self.text():
            line = piece.first_line
            first_end, last_end = piece.data.find(b"\n"), piece.data.rfind(b"\n") + 1
            if len(unfinished) + (first_end if last_end else len(piece.data)) > MAX_LINE_BYTES:
                raise self.error(f"the line is longer than the limit, {size(MAX_LINE_BYTES)}", line)
            if last_end:
                whole = unfinished + memoryview(piece.data)[:last_end]
                yield piece._replace(data=_without_boms(whole))
                unfinished = b""
            unfinished += piece.data[last_end:]
        # DOS programs end a file with Ctrl-Z. The last piece is empty, so `line` is right.
        if last := unfinished.removesuffix(b"\x1a"):
            yield Block(line, _without_boms(last + b"\n"))

    def lines(self) -> Iterator[tuple[int, str]]:
        return chain.from_iterable(block.lines() for block in self.blocks())

    def _choose_encoding(self, given: str | None, found: str) -> str:
        head = self._raw_head
        declared = _XML_DECLARATION.match(head)
        name = given or (declared[1].decode() if declared else found)
        try:
            check_encoding(name)
        except ValueError as error:
            raise self.error(str(error)) from None
        name = codecs.lookup(name).name
        if name in ("utf-16", "utf-32"):
            is_big_endian = found.endswith("be") or head.startswith("\ufeff".encode(f"{name}-be"))
            return f"{name}-{'be' if is_big_endian else 'le'}"
        return name

    def _undecodable(self, line: int, held: bytes, error: UnicodeError) -> InputError:
        if b"\0" in self._raw_head and self.encoding == "utf-8":
            return self.error("it is not text, nor in any format that is read; export it as CSV")
        if isinstance(error, UnicodeDecodeError):
            before = error.object[: error.start].decode(self.encoding, "replace").encode()
            line += _plain_line_ends(held + before).count(b"\n")
        return self.error(
            f"the text is not {self.encoding.upper()}; save the file as UTF-8, or set `encoding` "
            "(cp1252 for Windows in western Europe and the Americas)",
            line,
        )


class Text:
    """A stream of lines whose two ends detection can look at.

    `first` holds the start at once. `last` holds the end once `blocks` has been exhausted.
    """

    def __init__(self, source: Source, blocks: Iterator[Block]) -> None:
        self.source = source
        self.has_comments = False
        blocks = map(self._noting_comments, blocks)
        start = [next(blocks, Block(1, b""))]
        while not _MORE_THAN_COMMENT.search(start[-1].data) and (further := next(blocks, None)):
            start = [start[-1], further]
        # A last line without a line feed comes as a block of its own.
        self.first = self.last = _concatenated([*start, *islice(blocks, 1)])
        ahead = list(islice(blocks, 1))
        self.is_short = not ahead
        self._following = chain(ahead, blocks)

    @classmethod
    def of_cells(cls, source: Source, rows: Iterable[Sequence[str]]) -> Self:
        """Write rows of cells as CSV, one line for each, so that they can be read like a file."""

        def blocks() -> Iterator[Block]:
            remaining, line = iter(rows), 1
            while some := list(islice(remaining, _ROWS_PER_BLOCK)):
                texts = (",".join(map(csv_quoted, cells)).replace("\n", " ") for cells in some)
                yield Block(line, "\n".join([*texts, ""]).encode())
                line += len(some)

        return cls(source, blocks())

    def blocks(self) -> Iterator[Block]:
        """Yield all but the end of the text, which is left in `last`."""
        held = [self.first]
        for block in self._following:
            held.append(block)
            if _is_long(later := _concatenated(held[1:])):
                yield held[0]
                held = [later]
        self.last = _concatenated(held)

    def _noting_comments(self, block: Block) -> Block:
        if not self.has_comments and (b"#" in block.data or b"%" in block.data):
            self.has_comments = bool(_COMMENT.search(block.data))
        return block


def _plain_line_ends(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _without_boms(lines: bytes) -> bytes:
    """Remove byte-order marks from the start of any line, as in files joined with `cat`."""
    if lines.isascii():
        return lines
    return lines.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")


def _concatenated(blocks: list[Block]) -> Block:
    first_lines, data, line_ends = zip(*blocks, strict=True)
    return Block(first_lines[0], b"".join(data), b"".join(line_ends))


def _is_long(block: Block) -> bool:
    further_lines = islice(_FILLED_LINE.finditer(block.data), _LAST_LINES, None)
    return len(block.data) > MAX_LINE_BYTES or any(further_lines)
