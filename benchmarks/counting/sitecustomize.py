"""Has a daemon count its work for `fixed_cost.py`, into the folder that PPLPD_COUNTS names."""

import mmap
import os
import sys
import threading
from pathlib import Path

HOPS, TURNS, CALLS = range(3)
EVENT_LOOP = threading.get_ident()


def count(frame, event, _):
    if event == "call":
        name = frame.f_code.co_qualname
        comes_back = name == "TrioToken.run_sync_soon" and threading.get_ident() != EVENT_LOOP
        counts[HOPS] += comes_back or name == "ThreadPoolExecutor.submit"
        counts[TURNS] += name == "EpollIOManager.process_events"
        counts[CALLS] += 1


if "run" in sys.orig_argv:  # and not in the child that reads the graph
    with Path(os.environ["PPLPD_COUNTS"], str(os.getpid())).open("w+b") as file:
        file.truncate(3 * 8)
        counts = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
    threading.setprofile(count)
    sys.setprofile(count)
