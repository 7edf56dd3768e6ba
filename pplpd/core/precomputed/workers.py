"""Threads for arithmetic: queries on every core at once, and precomputation when idle."""

import math
import os
import threading
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import structlog
import trio

from pplpd.model.rate import TokenBucket

log = structlog.get_logger()

T = TypeVar("T")

# After a step of a query, precomputation waits a few times as long as the step took: that is
# about when a peer that asks back to back is heard from again.
_QUIET_FACTOR = 4
_SHORTEST_QUIET, _LONGEST_QUIET = 0.01, 0.25
_LONGEST_ANSWER = 0.5
# A chunk takes some 0.2 ms. Waking another core pays only for this many.
_CHUNKS_TO_SHARE = 8
_CHUNKS_AT_ONCE = 32  # between two looks at whether the step is still wanted
# Small steps take up to some 4 ms, and may not keep the event loop busy for long.
_STEPS_ON_THE_LOOP_PER_SECOND, _STEPS_ON_THE_LOOP_IN_A_ROW = 150, 4
# Longer lists take seconds. They have lanes of their own, so that no small query waits for one.
_LONGEST_USUAL = 2048
# Under constant load, a chunk of background work waits this long, and then goes ahead.
_LONGEST_BACKGROUND_WAIT = 0.03
_MOST_BACKGROUND_THREADS = 8  # any more would only queue for the interpreter's lock
_RESTART_SECONDS = 5
_THREAD_STAT = Path("/proc/thread-self/stat")

_this_thread = threading.local()  # has the `step` that it is running


async def restarting(upkeep: Callable[[], Awaitable[object]]) -> None:
    """Run background work, and again after a failure such as a thread that could not start.

    An exception from such work would otherwise end the daemon.
    """
    while True:
        try:
            await upkeep()
        except Exception:
            log.exception("internal_error")
            await trio.sleep(_RESTART_SECONDS)
        else:
            return


class _Step:
    """Work on its way through a lane, and the task that waits for it."""

    def __init__(self, work: Callable[[], object]) -> None:
        self.is_cancelled = False
        self._work = work
        self._task, self._token = trio.lowlevel.current_task(), trio.lowlevel.current_trio_token()
        self._value: object = None
        self._error: Exception | None = None

    def perform(self) -> None:
        """On the lane's thread."""
        _this_thread.step = self
        try:
            _check_cancelled()
            self._value = self._work()
        except Exception as error:
            self._error = error
        _this_thread.step = None
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._wake)

    async def outcome(self) -> Any:
        """If this is cancelled, the work stops at its next chunk."""
        await trio.lowlevel.wait_task_rescheduled(self._cancel)
        if self._error:
            raise self._error
        return self._value

    def _cancel(self, _: object) -> trio.lowlevel.Abort:
        self.is_cancelled = True
        return trio.lowlevel.Abort.SUCCEEDED

    def _wake(self) -> None:
        if not self.is_cancelled:
            trio.lowlevel.reschedule(self._task)


class _Lane:
    """A queue of steps. A thread goes from one to the next, with no hop back to the event loop."""

    def __init__(self, most_threads: int) -> None:
        self._steps: deque[_Step] = deque()
        self._spare_threads = most_threads
        self._lock = threading.Lock()

    def add(self, step: _Step) -> None:
        with self._lock:
            if self._spare_threads:
                trio.lowlevel.start_thread_soon(self._drain, lambda _: None)
                self._spare_threads -= 1
            # If no thread could start, nobody waits for the step, so it must not be queued.
            self._steps.append(step)

    def _drain(self) -> None:
        while True:
            with self._lock:
                if not self._steps:
                    self._spare_threads += 1
                    return
                step = self._steps.popleft()
            step.perform()


def _check_cancelled() -> None:
    """Ends a step that nobody waits for any more. One on the event loop goes on."""
    if (step := getattr(_this_thread, "step", None)) and step.is_cancelled:
        raise CancelledError


def _bounds(count: int, size: int, threads: int) -> list[tuple[int, int]]:
    """Long ones come first, as each has its overhead. Short ones let the threads end together."""
    bounds, start = [], 0
    shortest = min(_CHUNKS_TO_SHARE, math.ceil(count / size / threads))
    while start < count:
        chunks = math.ceil((count - start) / size / (2 * threads - 1))
        stop = min(count, start + size * min(max(chunks, shortest), _CHUNKS_AT_ONCE))
        bounds.append((start, start := stop))
    return bounds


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
        self._lanes = defaultdict[Hashable, _Lane](lambda: _Lane(len(cores)))
        self._on_the_loop = TokenBucket(_STEPS_ON_THE_LOOP_PER_SECOND, _STEPS_ON_THE_LOOP_IN_A_ROW)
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

    async def run(
        self, lane: Hashable, work: Callable[[], T], longest_list: int = 0, *, small: bool = False
    ) -> T:
        """Run a step of a query. Steps queue within a lane, and lanes never wait for each other.

        A `small` step runs on the event loop, unless many come at once.
        """
        self._steps += 1
        started = time.monotonic()
        try:
            if small and not self._on_the_loop.take():
                return work()
            self._lanes[lane, longest_list > _LONGEST_USUAL].add(step := _Step(work))
            value: T = await step.outcome()
            return value
        finally:
            self._steps -= 1
            quiet = _QUIET_FACTOR * (time.monotonic() - started)
            self._quiet = min(max(quiet, _SHORTEST_QUIET), _LONGEST_QUIET)
            self.expect_work()

    def parallel(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """Inside `run`: share the chunks among the cores, unless each has a step of its own."""
        idle_cores = max(0, self._cores - self._steps)
        helpers = min(idle_cores, count // (size * _CHUNKS_TO_SHARE))
        bounds = _bounds(count, size, helpers + 1)
        unclaimed = iter(bounds)
        results: dict[int, T] = {}

        def take_chunks() -> None:
            for start, stop in unclaimed:
                _check_cancelled()
                results[start] = work(start, stop)

        others = list(self._helpers.keys() - {_current_core()})[:helpers] if helpers else []
        helping = []
        try:
            for core in others:
                helping.append(self._helpers[core].submit(take_chunks))
            take_chunks()
        finally:
            for _ in unclaimed:  # after a failure or a cancellation, leave the helpers nothing
                pass
            for helper in helping:
                if not helper.cancel():
                    helper.result()
        return [results[start] for start, _ in bounds]

    def serial_yielding(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """Inside `run`: for chunks that hold the interpreter's lock, which other steps need too."""
        results = []
        for start in range(0, count, size):
            _check_cancelled()
            started = time.monotonic()
            results.append(work(start, min(start + size, count)))
            if self._steps > 1 and len(results) > _CHUNKS_AT_ONCE // 2:
                time.sleep(min(time.monotonic() - started, _SHORTEST_QUIET))
        return results

    async def until_quiet(self) -> None:
        if self.ahead_of_masks.locked():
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
            trio.from_thread.check_cancelled()
            overdue = time.monotonic() + longest_wait
            while (wait := min(self._until_quiet(), overdue - time.monotonic())) > 0:
                time.sleep(wait)
                trio.from_thread.check_cancelled()
            results.append(work(start, min(start + size, count)))
        return results

    def _until_quiet(self) -> float:
        """Seconds to sleep before looking again, or 0 if it is quiet now."""
        left = math.inf if self._steps else self._quiet_at - time.monotonic()
        return min(max(left, 0), self._quiet)
