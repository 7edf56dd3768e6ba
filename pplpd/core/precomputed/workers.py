"""Threads for arithmetic: queries on every core at once, and precomputation when idle."""

import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import loky
import structlog
import trio

log = structlog.get_logger()

T = TypeVar("T")

# After a step of a query, precomputation waits a few times as long as the step took. By then, a
# peer that asks one pair after another has usually sent its next query.
_QUIET_FACTOR = 4
_SHORTEST_QUIET, _LONGEST_QUIET = 0.01, 0.25
_LONGEST_ANSWER = 0.5
# A chunk takes some 0.2 ms. Waking another core pays only for this many.
_CHUNKS_TO_SHARE = 8
_CHUNKS_AT_ONCE = 32  # between two looks at whether the step is still wanted
# Longer lists take seconds. They have lanes of their own, so that no small query waits for one.
LONGEST_USUAL = 2048
# Under constant load, a chunk of background work waits this long, and then goes ahead.
_LONGEST_BACKGROUND_WAIT = 0.03
_MOST_BACKGROUND_THREADS = 8  # any more would only queue for the interpreter's lock
_RESTART_SECONDS = 5
# A group of steps goes back to the event loop once it is this large.
_STEPS_PER_GROUP, _ENTRIES_PER_GROUP = 8, 1024

_this_thread = threading.local()  # `step` is the one that the thread is running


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

    def __init__(self, work: Callable[[], object], longest_list: int) -> None:
        self.is_cancelled = False
        self.size = longest_list or _ENTRIES_PER_GROUP  # Work without lists may take any time.
        self._work = work
        self._task = trio.lowlevel.current_task()
        self._value: object = None
        self._error: Exception | None = None

    def perform(self) -> None:
        """Do the work, on one of the lane's threads."""
        _this_thread.step = self
        try:
            _check_cancelled()
            self._value = self._work()
        except Exception as error:
            self._error = error
        _this_thread.step = None

    async def outcome(self) -> Any:
        """Wait for the result. If the wait is cancelled, the work stops at its next chunk."""
        await trio.lowlevel.wait_task_rescheduled(self._cancel)
        if self._error:
            raise self._error
        return self._value

    def _cancel(self, _: object) -> trio.lowlevel.Abort:
        self.is_cancelled = True
        return trio.lowlevel.Abort.SUCCEEDED

    def wake(self) -> None:
        if not self.is_cancelled:
            trio.lowlevel.reschedule(self._task)


class _Lane:
    """A queue of steps. A thread goes from one to the next, with no hop back to the event loop.

    While more are queued, small steps go back in groups. Their queries then stay together, and
    share the turns of the event loop, the writes to the socket and the commits of both ledgers.
    """

    def __init__(self, most_threads: int) -> None:
        self._steps: deque[_Step] = deque()
        self._performed: list[_Step] = []
        self._spare_threads = most_threads
        self._lock = threading.Lock()
        self._token = trio.lowlevel.current_trio_token()

    def add(self, step: _Step) -> None:
        with self._lock:
            if self._spare_threads:
                trio.lowlevel.start_thread_soon(self._drain, lambda _: None)
                self._spare_threads -= 1
            # If no thread could start, nobody waits for the step, so it must not be queued.
            self._steps.append(step)

    def _drain(self) -> None:
        performed: list[_Step] = []
        while step := self._exchange(performed):
            step.perform()
            performed = [step]

    def _exchange(self, performed: list[_Step]) -> _Step | None:
        """Hand in what a thread has performed, and return its next step, or None to end it."""
        with self._lock:
            group = self._performed = self._performed + performed
            step = self._steps.popleft() if self._steps else None
            self._spare_threads += step is None
            has_room = step and sum(each.size for each in (*group, step)) <= _ENTRIES_PER_GROUP
            if not group or (has_room and len(group) < _STEPS_PER_GROUP):
                return step
            self._performed = []
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(_wake_all, group)
        return step


def _wake_all(steps: list[_Step]) -> None:
    for step in steps:
        step.wake()


def _check_cancelled() -> None:
    """End the current thread's step, if nobody waits for it any more."""
    if (step := getattr(_this_thread, "step", None)) and step.is_cancelled:
        raise CancelledError


def _bounds(count: int, size: int, threads: int) -> list[tuple[int, int]]:
    """Split `count` items into ranges of whole chunks, for the threads to share.

    Long ranges come first, since each has an overhead. Short ones let the threads end together.
    """
    bounds, start = [], 0
    shortest = min(_CHUNKS_TO_SHARE, math.ceil(count / size / threads))
    while start < count:
        chunks = math.ceil((count - start) / size / (2 * threads - 1))
        stop = min(count, start + size * min(max(chunks, shortest), _CHUNKS_AT_ONCE))
        bounds.append((start, start := stop))
    return bounds


class Workers:
    """Runs the steps of queries on threads. A step is the arithmetic between two messages.

    The methods `parallel`, `serial_yielding`, `when_idle` and `in_background` are ChunkRunners:
    each calls `work(start, stop)` for `count` items, in chunks of `size`.
    """

    def __init__(self) -> None:
        self._cores: int = loky.cpu_count()  # This obeys a container's processor quota.
        self.background_threads = min(self._cores, _MOST_BACKGROUND_THREADS)
        self.ahead_of_masks = trio.Lock()  # held by precomputation that queries cannot do without
        self._lanes = defaultdict[Hashable, _Lane](lambda: _Lane(self._cores))
        self._helpers = ThreadPoolExecutor(self._cores, "helper")
        self._steps = 0
        self._quiet = _SHORTEST_QUIET
        self._quiet_at = -math.inf

    def close(self) -> None:
        self._helpers.shutdown()

    def expect_work(self) -> None:
        """Pause the precomputation now, before a query's arithmetic starts."""
        self._quiet_at = time.monotonic() + self._quiet

    def expect_answer(self) -> None:
        """Pause the precomputation until the next step, since the peer may share our cores."""
        self._quiet_at = time.monotonic() + _LONGEST_ANSWER

    async def run(self, lane: Hashable, work: Callable[[], T], longest_list: int = 0) -> T:
        """Run a step of a query. Steps queue within a lane, and lanes never wait for each other."""
        self._steps += 1
        started = time.monotonic()
        try:
            self._lanes[lane, longest_list > LONGEST_USUAL].add(step := _Step(work, longest_list))
            value: T = await step.outcome()
            return value
        finally:
            self._steps -= 1
            quiet = _QUIET_FACTOR * (time.monotonic() - started)
            self._quiet = min(max(quiet, _SHORTEST_QUIET), _LONGEST_QUIET)
            self.expect_work()

    def parallel(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """Share a step's chunks with the cores that have no step of their own."""
        idle_cores = max(0, self._cores - self._steps)
        helpers = min(idle_cores, count // (size * _CHUNKS_TO_SHARE))
        bounds = _bounds(count, size, helpers + 1)
        unclaimed = deque(bounds)  # An iterator would not be safe in a free-threaded Python.
        results: dict[int, T] = {}

        def take_chunks() -> None:
            while True:
                try:
                    start, stop = unclaimed.popleft()
                except IndexError:
                    return
                _check_cancelled()
                results[start] = work(start, stop)

        helping = []
        try:
            for _ in range(helpers):
                helping.append(self._helpers.submit(take_chunks))
            take_chunks()
        finally:
            unclaimed.clear()  # After a failure or a cancellation, leave the helpers nothing.
            for helper in helping:
                if not helper.cancel():
                    helper.result()
        return [results[start] for start, _ in bounds]

    def serial_yielding(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """Do a step's chunks in turn, and pause so that others get the interpreter's lock."""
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

    def when_idle(
        self, work: Callable[[int, int], T], count: int, size: int, longest_wait: float = math.inf
    ) -> list[T]:
        """Do each chunk only while no query needs the processor. Call this on a trio thread."""
        results = []
        for start in range(0, count, size):
            trio.from_thread.check_cancelled()
            overdue = time.monotonic() + longest_wait
            while (wait := min(self._until_quiet(), overdue - time.monotonic())) > 0:
                time.sleep(wait)
                trio.from_thread.check_cancelled()
            results.append(work(start, min(start + size, count)))
        return results

    def in_background(self, work: Callable[[int, int], T], count: int, size: int, /) -> list[T]:
        """Work as `when_idle` does, but go on slowly even if the queries never stop."""
        return self.when_idle(work, count, size, _LONGEST_BACKGROUND_WAIT)

    def _until_quiet(self) -> float:
        """Return the seconds to sleep before looking again, or 0 if it is quiet now."""
        left = math.inf if self._steps else self._quiet_at - time.monotonic()
        return min(max(left, 0), self._quiet)
