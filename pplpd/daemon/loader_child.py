"""The child process of `loader`: settings in; row counts out, then a graph or an error."""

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
    with suppress(OSError):  # if memory runs out, the kernel is to kill us and not the daemon
        Path("/proc/self/oom_score_adj").write_text("1000")
    forbid_dumps()  # second, as it gives that file to root
    with without_collection():
        keep_pandas_out()
        from pplpd.readers.graphs import read_graph
    try:
        _send(read_graph(pickle.load(sys.stdin.buffer), _send))
    except PplpdError as error:
        _send(error)
