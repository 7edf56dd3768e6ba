"""Threads for arithmetic: queries on every core at once, and preparation in the gaps."""

import math
import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import trio

T = TypeVar("T")

# After a step of a query, preparation waits a few times as long as the step took: that is about
# when a peer that asks back to back is heard from again.
_QUIET_FACTOR = 4
_SHORTEST_QUIET, _LONGEST_QUIET = 0.01, 0.25
_LONGEST_ANSWER = 0.5
# A chunk takes some 0.2 ms. Waking another core pays only for this many.
_CHUNKS_TO_SHARE = 16


class _Abandoned(Exception):
    """Ends a step that nobody waits for any more."""


class _Step(threading.local):
    cancelled: Sequence[object] = ()


def _pin(core: int) -> None:
    """Left to itself, the scheduler often wakes a helper on the very core that is busy."""
    with suppress(OSError):
        os.sched_setaffinity(0, {core})


def _current_core() -> int | None:
    try:
        return int(Path("/proc/thread-self/stat").read_bytes().rpartition(b")")[2].split()[36])
    except OSError:
        return None


class Workers:
    def __init__(self) -> None:
        cores = sorted(os.sched_getaffinity(0))
        self._cores = len(cores)
        self._lanes = defaultdict[Hashable, trio.Semaphore](lambda: trio.Semaphore(self._cores))
        self._helpers = {core: ThreadPoolExecutor(1, "helper", _pin, (core,)) for core in cores}
        self._step = _Step()
        self._steps = 0
        self._quiet = _SHORTEST_QUIET
        self._quiet_at = -math.inf

    def close(self) -> None:
        for helper in self._helpers.values():
            helper.shutdown()

    def expect_work(self) -> None:
        """Pause the preparation now, before a query's arithmetic starts."""
        self._quiet_at = time.monotonic() + self._quiet

    def expect_answer(self) -> None:
        """Pause it until the next step, too: the peer may be sharing our cores."""
        self._quiet_at = time.monotonic() + _LONGEST_ANSWER

    async def run(self, lane: Hashable, work: Callable[[], T]) -> T:
        """Run a step of a query. Steps queue within a lane, and lanes never wait for each other."""
        slots = self._lanes[lane]
        try:
            slots.acquire_nowait()
        except trio.WouldBlock:
            await slots.acquire()
        self._steps += 1
        started = time.monotonic()
        try:
            return await self._in_thread(work)
        finally:
            slots.release()
            self._steps -= 1
            quiet = _QUIET_FACTOR * (time.monotonic() - started)
            self._quiet = min(max(quiet, _SHORTEST_QUIET), _LONGEST_QUIET)
            self.expect_work()

    async def _in_thread(self, work: Callable[[], T]) -> T:
        """`trio.to_thread.run_sync`, less the extras that cost a query a tenth of its time."""
        task, token = trio.lowlevel.current_task(), trio.lowlevel.current_trio_token()
        cancelled: list[object] = []

        def step() -> T:
            self._step.cancelled = cancelled
            return work()

        def on_cancel(cancellation: object) -> trio.lowlevel.Abort:
            cancelled.append(cancellation)
            return trio.lowlevel.Abort.FAILED  # wait for the thread to notice

        trio.lowlevel.start_thread_soon(
            step, lambda result: token.run_sync_soon(trio.lowlevel.reschedule, task, result)
        )
        try:
            value: T = await trio.lowlevel.wait_task_rescheduled(on_cancel)
        except _Abandoned:
            await trio.lowlevel.checkpoint()  # raises Cancelled
            raise
        return value

    def spread(self, work: Callable[[int, int], T], count: int, step: int, /) -> list[T]:
        """Inside `run`: share the chunks among the cores, unless each has a step of its own."""
        shared = self._steps < self._cores and count > step * (_CHUNKS_TO_SHARE - 1)
        if not shared:  # short chunks only serve to balance the cores, and each has its overhead
            step *= _CHUNKS_TO_SHARE
        starts = range(0, count, step)
        unclaimed, cancelled = iter(starts), self._step.cancelled
        results: dict[int, T] = {}

        def take_chunks() -> None:
            for start in unclaimed:
                if cancelled:
                    raise _Abandoned
                results[start] = work(start, min(start + step, count))

        helpers = []
        if shared:
            others = list(self._helpers.keys() - {_current_core()})[: len(starts) // 8]
            helpers = [self._helpers[core].submit(take_chunks) for core in others]
        try:
            take_chunks()
        finally:
            for _ in unclaimed:  # after a failure, leave the helpers nothing to go on with
                pass
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return [results[start] for start in starts]

    def in_order(self, work: Callable[[int, int], T], count: int, step: int, /) -> list[T]:
        """Inside `run`: for chunks that hold the interpreter's lock, which other steps need too."""
        results = []
        for start in range(0, count, step):
            if self._step.cancelled:
                raise _Abandoned
            started = time.monotonic()
            results.append(work(start, min(start + step, count)))
            if self._steps > 1 and len(results) > _CHUNKS_TO_SHARE:
                time.sleep(min(time.monotonic() - started, _SHORTEST_QUIET))
        return results

    async def until_quiet(self) -> None:
        while wait := self._until_quiet():  # noqa: ASYNC110 (each query moves the moment)
            await trio.sleep(wait)

    def in_gaps(self, work: Callable[[int, int], T], count: int, step: int, /) -> list[T]:
        """Under `trio.to_thread`: do each chunk only while no query needs the processor."""
        results = []
        for start in range(0, count, step):
            trio.from_thread.check_cancelled()
            while wait := self._until_quiet():
                time.sleep(wait)
                trio.from_thread.check_cancelled()
            results.append(work(start, min(start + step, count)))
        return results

    def _until_quiet(self) -> float:
        """Seconds to sleep before looking again, or 0 if it is quiet now."""
        left = math.inf if self._steps else self._quiet_at - time.monotonic()
        return min(max(left, 0), self._quiet)
