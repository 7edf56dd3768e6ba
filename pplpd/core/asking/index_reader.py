"""Reading a pair's rows from a peer's index, in a processor time that does not depend on them.

A peer can make the rows of one node slow to decode. So the time is fixed before the reading begins,
above that of the slowest rows, and the thread stays busy until it is used up. A sleep would not do,
since the peer's own queries would then find the processor free.

A reading that takes longer still, as under a sudden load, may show something of its pair. Looking
the two ids up in our graph beforehand is not padded, but the peer cannot influence that time.
"""

import hashlib
import time
from collections import deque
from collections.abc import Callable, Hashable
from functools import partial
from statistics import median
from typing import TypeVar

import trio

from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol import blind
from pplpd.core.protocol.index import Index
from pplpd.core.protocol.interface import PairTests
from pplpd.model.graph import Graph

T = TypeVar("T")

_SAMPLES_KEPT = 15
# A sample that takes more than this many times the median was disturbed, and is capped.
_WORST_LOAD = 3
_PADDING_STEPS = 10


class IndexReader:
    """Reads the indexes of all peers. `overruns` counts the readings that exceeded their time."""

    def __init__(self, workers: Workers) -> None:
        self.overruns = 0
        self._workers = workers
        self._samples: deque[float] = deque(maxlen=_SAMPLES_KEPT)

    async def read(
        self, graph: Graph, index: Index, pair: tuple[str, str] | None, lane: Hashable
    ) -> PairTests:
        ends: dict[int, blind.EndRows] = {}

        async def read_end(end: int) -> None:
            work = partial(blind.read_end, graph, index, pair, end)
            ends[end] = await self._workers.run(lane, partial(self.in_fixed_time, work, index.size))

        async with trio.open_nursery() as nursery:
            for end in (0, 1):
                nursery.start_soon(read_end, end)
        return await self._workers.run(lane, partial(blind.tests_of, index, ends[0], ends[1]))

    def in_fixed_time(self, read_end: Callable[[], T], size: int) -> T:
        tick = _wait_for_tick()
        seconds = blind.samples_per_end(size) * self._sample_seconds(tick)
        deadline = time.thread_time() + tick + seconds
        result = read_end()
        self.overruns += time.thread_time() > deadline
        _stay_busy_until(deadline, tick)
        return result

    def _sample_seconds(self, tick: float) -> float:
        """Time a sample for each reading. A peer could exceed a constant by loading our CPU."""
        started, count, elapsed = time.thread_time(), 0, 0.0
        while not elapsed:
            blind.read_sample()
            count, elapsed = count + 1, time.thread_time() - started
        self._samples.append(seconds := (elapsed + tick) / count)
        usual = median(self._samples.copy())
        return min(max(seconds, usual), _WORST_LOAD * usual)


def _wait_for_tick() -> float:
    """Wait until the thread's clock moves, and return its step. Any reading may lag by that much.

    The step is usually under a microsecond, but under gVisor it is 10 ms: longer than a sample.
    """
    before = time.thread_time()
    while (now := time.thread_time()) == before:
        pass
    return now - before


def _stay_busy_until(deadline: float, tick: float) -> None:
    # Each step uses half of the time that is left. With a fixed number of steps, the interpreter's
    # lock is released equally often, however long the reading took.
    rounds = 100
    for _ in range(_PADDING_STEPS):
        began = time.perf_counter()
        hashlib.pbkdf2_hmac("sha256", b"", b"", rounds)
        per_round = (time.perf_counter() - began) / rounds
        rounds = max(1, int((deadline - tick - time.thread_time()) / per_round / 2))
    while time.thread_time() < deadline:
        pass
