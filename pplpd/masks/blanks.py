"""Keys and encrypted cells for mode `sealed`, made before the pair is known."""

from collections import deque

import numpy as np
import trio

from pplpd.crypto.batches import in_turn
from pplpd.crypto.elgamal import BLANK_CELL_SIZE, Blank
from pplpd.graph.store import Graph
from pplpd.protocol.once import Once
from pplpd.protocol.padding import ladder
from pplpd.protocol.sealed import filter_cells
from pplpd.workers import Workers

_BLANKS = 4
_BATCH_CELLS = 2048
_LARGEST_GUESS = 128


class Blanks:
    """Each is made as long as the longest of the last few filters. A short one still helps."""

    def __init__(self, graph: Graph, workers: Workers, memory: int, *, in_use: bool) -> None:
        self._workers = workers
        self._most_cells = memory // _BLANKS // BLANK_CELL_SIZE
        self._blanks: list[Blank] = []
        self._recent: deque[int] = deque(maxlen=16)
        if in_use:
            guess = ladder(min(int(graph.degrees().max(initial=0)), _LARGEST_GUESS))
            self._recent.append(filter_cells((guess, guess)))

    @property
    def memory_used(self) -> int:
        return sum(blank.cells.nbytes for blank in self._blanks)

    @property
    def ready(self) -> int:
        return sum(len(blank.cells) >= self._target for blank in self._blanks)

    @property
    def _target(self) -> int:
        return min(max(self._recent, default=0), self._most_cells)

    def take(self, cells: int) -> tuple[Once[Blank], bool]:
        """A blank, and whether it has all the cells asked for."""
        self._recent.append(cells)
        blank = self._blanks.pop(0) if self._blanks else Blank.make(0, in_turn)
        return Once(blank), len(blank.cells) >= cells

    async def fill_some(self) -> bool:
        if not self._target:
            return False
        blank = next((each for each in self._blanks if len(each.cells) < self._target), None)
        if blank is None:
            if len(self._blanks) == _BLANKS:
                return False
            blank = Blank.make(0, in_turn)
            self._blanks.append(blank)
        count = min(_BATCH_CELLS, self._target - len(blank.cells))

        def extend() -> Blank:
            more = blank.key.encrypt_zero_and_one(count, self._workers.in_gaps)
            return Blank(blank.key, np.concatenate([blank.cells, more]))

        longer = await trio.to_thread.run_sync(extend)
        # A query may have taken the blank meanwhile. Its key is then spent, and stays out.
        self._blanks = [longer if each is blank else each for each in self._blanks]
        return True
