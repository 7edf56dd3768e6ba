"""The child process of `loader`: settings in; row counts out, then a graph or an error."""

import pickle
import sys

from pplpd.errors import PplpdError
from pplpd.readers.graphs import read_graph


def _send(message: object) -> None:
    pickle.dump(message, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    try:
        _send(read_graph(pickle.load(sys.stdin.buffer), _send))
    except PplpdError as error:
        _send(error)
