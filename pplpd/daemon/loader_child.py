"""The child process of `loader`.

It reads the graph's settings from standard input. It writes counts of the rows so far, and then a
graph or an error. Every message is pickled.
"""

import pickle
import sys
from contextlib import suppress
from pathlib import Path

from pplpd.model.errors import PplpdError
from pplpd.model.system import forbid_dumps
from pplpd.readers.startup import keep_pandas_out, without_collection


def _send(message: object) -> None:
    pickle.dump(message, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    with suppress(OSError):  # If memory runs out, the kernel should kill us, not the daemon.
        Path("/proc/self/oom_score_adj").write_text("1000")
    forbid_dumps()  # This comes second, because it makes root the owner of that file.
    with without_collection():
        keep_pandas_out()
        from pplpd.readers.graphs import read_graph
    try:
        _send(read_graph(pickle.load(sys.stdin.buffer), _send))
    except PplpdError as error:
        _send(error)
