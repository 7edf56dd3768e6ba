"""Threads for arithmetic: queries on every core at once, and precomputation when idle."""

import math
import os
import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import trio

T = TypeVar("T")

# After a step of a query, precomputation waits a few times as long as the step took: that is
# about when a peer that asks back to back is heard from again.
_QUIET_FACTOR = 4
_SHORTEST_QUIET, _LONGEST_QUIET = 0.01, 0.25
_LONGEST_ANSWER = 0.5
# A chunk takes some 0.2 ms. Waking another core pays only for this many.
_CHUNKS_TO_SHARE = 16
# Longer lists take seconds. They have lanes of their own, so that no small query waits for one.
_LONGEST_USUAL = 2048
# Under constant load, a chunk of background work waits this long, and then goes ahead.
_LONGEST_BACKGROUND_WAIT = 0.03
_MOST_BACKGROUND_THREADS = 8  # any more would only queue for the interpreter's lock
_THREAD_STAT = Path("/proc/thread-self/stat")


def _check_cancelled() -> None:
    """Ends a step that nobody waits for any more. A quick step, on the event loop, goes on."""
    with suppress(RuntimeError):
        trio.from_thread.check_cancelled()


def _pin(core: int) -> None:
    """Left to itself, the scheduler often wakes a helper on the very core that is busy."""
    with suppress(OSError):
        os.sched_setaffinity(0, {core})


def _current_core() -> int | None:
    try:
        with _THREAD_STAT.open("rb", buffering=0) as file:
            return int(file.read(4096).rpartition(b")")[2].split()[36])
    except OSError:
        return None


class Workers:
    """Runs the steps of queries on threads. A step is the arithmetic between two messages.

    `parallel`, `serial_yielding`, `when_idle` and `in_background` are its ChunkRunners.
    """

    def __init__(self) -> None:
        cores = sorted(os.sched_getaffinity(0))
        self._cores = len(cores)
        self.background_threads = min(len(cores), _MOST_BACKGROUND_THREADS)
        self.ahead_of_masks = trio.Lock()  # held by precomputation that queries cannot do without
        self._lanes = defaultdict[Hashable, trio.Semaphore](lambda: trio.Semaphore(len(cores)))
        self._unlimited = trio.CapacityLimiter(math.inf)
        self._helpers = {core: ThreadPoolExecutor(1, "helper", _pin, (core,)) for core in cores}
        self._steps = 0
        self._quiet = _SHORTEST_QUIET
        self._quiet_at = -math.inf

    def close(self) -> None:
        for helper in self._helpers.values():
            helper.shutdown()

    def expect_work(self) -> None:
        """Pause the precomputation now, before a query's arithmetic starts."""
        self._quiet_at = time.monotonic() + self._quiet

    def expect_answer(self) -> None:
        """Pause it until the next step, too: the peer may be sharing our cores."""
        self._quiet_at = time.monotonic() + _LONGEST_ANSWER

    async def run(self, lane: Hashable, work: Callable[[], T], longest_list: int = 0) -> T:
        """Run a step of a query. Steps queue within a lane, and lanes never wait for each other."""
        slots = self._lanes[lane, longest_list > _LONGEST_USUAL]
        try:
            slots.acquire_nowait()  # which saves a turn of the event loop
        except trio.WouldBlock:
            await slots.acquire()
        self._steps += 1
        started = time.monotonic()
        try:
            return await trio.to_thread.run_sync(work, limiter=self._unlimited)
        finally:
            slots.release()
            self._steps -= 1
            quiet = _QUIET_FACTOR * (time.monotonic() - started)
            self._quiet = min(max(quiet, _SHORTEST_QUIET), _LONGEST_QUIET)
            self.expect_work()

    def parallel(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """Inside `run`: share the chunks among the cores, unless each has a step of its own."""
        shared = self._steps < self._cores and count > size * (_CHUNKS_TO_SHARE - 1)
        if not shared:  # short chunks only serve to balance the cores, and each has its overhead
            size *= _CHUNKS_TO_SHARE
        starts = range(0, count, size)
        unclaimed = iter(starts)
        results: dict[int, T] = {}

        def take_chunks(before_each: Callable[[], None] = lambda: None) -> None:
            for start in unclaimed:
                before_each()
                results[start] = work(start, min(start + size, count))

        helpers = []
        if shared:
            others = list(self._helpers.keys() - {_current_core()})[: len(starts) // 8]
            helpers = [self._helpers[core].submit(take_chunks) for core in others]
        try:
            take_chunks(_check_cancelled)
        finally:
            for _ in unclaimed:  # after a failure or a cancellation, leave the helpers nothing
                pass
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return [results[start] for start in starts]

    def serial_yielding(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """Inside `run`: for chunks that hold the interpreter's lock, which other steps need too."""
        results = []
        for start in range(0, count, size):
            _check_cancelled()
            started = time.monotonic()
            results.append(work(start, min(start + size, count)))
            if self._steps > 1 and len(results) > _CHUNKS_TO_SHARE:
                time.sleep(min(time.monotonic() - started, _SHORTEST_QUIET))
        return results

    async def until_quiet(self) -> None:
        async with self.ahead_of_masks:
            pass
        while wait := self._until_quiet():  # noqa: ASYNC110 (each query moves the moment)
            await trio.sleep(wait)

    def when_idle(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """Under `trio.to_thread`: do each chunk only while no query needs the processor."""
        return self._between_queries(work, count, size, math.inf)

    def in_background(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """As `when_idle`, but it creeps on even if the queries never stop."""
        return self._between_queries(work, count, size, _LONGEST_BACKGROUND_WAIT)

    def _between_queries(
        self, work: Callable[[int, int], T], count: int, size: int, longest_wait: float
    ) -> list[T]:
        results = []
        for start in range(0, count, size):
            _check_cancelled()
            overdue = time.monotonic() + longest_wait
            while (wait := min(self._until_quiet(), overdue - time.monotonic())) > 0:
                time.sleep(wait)
                _check_cancelled()
            results.append(work(start, min(start + size, count)))
        return results

    def _until_quiet(self) -> float:
        """Seconds to sleep before looking again, or 0 if it is quiet now."""
        left = math.inf if self._steps else self._quiet_at - time.monotonic()
        return min(max(left, 0), self._quiet)
