import threading
from contextlib import closing

import pytest
import trio

from pplpd.workers import Workers


async def test_parallel_keeps_order_and_passes_errors_on():
    def work(start, stop):
        if start == 500:
            raise ValueError("the chunk's own")
        return list(range(start, stop))

    with closing(Workers()) as workers:
        chunks = await workers.run("lane", lambda: workers.parallel(work, 495, 10))
        assert [number for chunk in chunks for number in chunk] == list(range(495))
        with pytest.raises(ValueError, match="own"):
            await workers.run("lane", lambda: workers.parallel(work, 1000, 10))


@pytest.mark.parametrize("runner", ["parallel", "serial_yielding"])
async def test_a_cancelled_step_stops_at_its_next_chunk(runner):
    token, scope, started = trio.lowlevel.current_trio_token(), trio.CancelScope(), []
    cancelled = threading.Event()

    def work(start, _stop):
        started.append(start)
        token.run_sync_soon(lambda: scope.cancel() or cancelled.set())
        cancelled.wait(40)

    with closing(Workers()) as workers, scope:
        await workers.run("lane", lambda: getattr(workers, runner)(work, 10**7, 1))
    # A helper goes on until the step's own thread has noticed.
    assert scope.cancelled_caught and len(started) <= (10**6 if runner == "parallel" else 1)


async def test_a_quick_step_may_run_its_chunks_on_the_event_loop():
    with closing(Workers()) as workers:
        assert workers.parallel(lambda start, stop: stop - start, 3, 1) == [3]
