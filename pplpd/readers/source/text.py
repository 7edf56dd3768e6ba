"""Lines of text whose start can be looked at before they are read, and whose end comes whole."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Self

from pplpd.model.text import csv_quoted
from pplpd.readers.limits import MAX_LINE_BYTES
from pplpd.readers.source.source import Block, Source

_ROWS_PER_BLOCK = 2**14
# Enough for the longest footer, and some rows above it.
_LAST_LINES = 600
_FILLED_LINE = re.compile(rb"[\w\x80-\xff].*\n")
_COMMENT = re.compile(rb"(?m)^[ \t]*[#%]|[ \t]#([ \t]|$)")
_MORE_THAN_COMMENT = re.compile(rb"(?m)^[ \t]*+(?![#%]++\s)\S")


class Text:
    """`first` may be looked at freely. `blocks` reads on, and then `last` is known."""

    def __init__(self, source: Source, blocks: Iterator[Block]) -> None:
        self.source = source
        self.has_comments = False
        blocks = map(self._noting_comments, blocks)
        start = [next(blocks, Block(1, b""))]
        while not _MORE_THAN_COMMENT.search(start[-1].data) and (further := next(blocks, None)):
            start = [start[-1], further]
        # A last line without a line feed comes as a block of its own.
        self.first = self.last = _joined([*start, *islice(blocks, 1)])
        ahead = list(islice(blocks, 1))
        self.is_short = not ahead
        self._following = chain(ahead, blocks)

    @classmethod
    def of_cells(cls, source: Source, rows: Iterable[Sequence[str]]) -> Self:
        """As CSV, with a line for each row."""

        def blocks() -> Iterator[Block]:
            remaining, line = iter(rows), 1
            while some := list(islice(remaining, _ROWS_PER_BLOCK)):
                texts = (",".join(map(csv_quoted, cells)).replace("\n", " ") for cells in some)
                yield Block(line, "\n".join([*texts, ""]).encode())
                line += len(some)

        return cls(source, blocks())

    def blocks(self) -> Iterator[Block]:
        """All but the end of the text, which is left in `last`."""
        held = [self.first]
        for block in self._following:
            held.append(block)
            if _is_long(later := _joined(held[1:])):
                yield held[0]
                held = [later]
        self.last = _joined(held)

    def _noting_comments(self, block: Block) -> Block:
        if not self.has_comments and (b"#" in block.data or b"%" in block.data):
            self.has_comments = bool(_COMMENT.search(block.data))
        return block


def _joined(blocks: list[Block]) -> Block:
    first_lines, data, line_ends = zip(*blocks, strict=True)
    return Block(first_lines[0], b"".join(data), b"".join(line_ends))


def _is_long(block: Block) -> bool:
    further_lines = islice(_FILLED_LINE.finditer(block.data), _LAST_LINES, None)
    return len(block.data) > MAX_LINE_BYTES or any(further_lines)
