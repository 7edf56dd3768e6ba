"""Reading the graph in a child process.

That way the event loop never waits for the reader, a shutdown can kill it, and its libraries and
scratch memory are freed when it exits.
"""

import hashlib
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio

from pplpd.model.errors import PplpdError
from pplpd.model.graph import Graph
from pplpd.model.graph_settings import DAEMON_KEYS, GraphSettings
from pplpd.model.text import cause
from pplpd.readers.report import GraphReport
from pplpd.readers.source.parts import stamp


class LoadedGraph(NamedTuple):
    """A graph, what reading it found, and which files it came from."""

    graph: Graph
    report: GraphReport
    source: object  # equal for two loads only if they would give the same graph
    protected_file: object  # the `fingerprint` of the list that was read
    written: float  # when the file was last written to, or when the database was read


def fingerprint(path: Path) -> object:
    """Return a value that changes with a file's content, but not if the same is written again."""
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    return stamp(path)


def source_of(settings: GraphSettings) -> object:
    options = msgspec.structs.replace(settings, **dict.fromkeys(DAEMON_KEYS))
    paths = filter(None, (settings.path, settings.protected))
    # A database gives no sign of a change, and so is read every time.
    return options, [stamp(path) or object() for path in paths], settings.url and object()


async def load_graph(settings: GraphSettings, progress: Callable[[int], None]) -> LoadedGraph:
    source, files = source_of(settings), settings.path and stamp(settings.path)
    written = max((file.written_ns / 1e9 for file in files or ()), default=time.time())
    listed = settings.protected
    protected = await trio.to_thread.run_sync(fingerprint, listed) if listed else None
    try:
        child = await trio.to_thread.run_sync(_start_child)
    except OSError as error:
        raise PplpdError(f"cannot start the graph reader: {cause(error)}") from None
    try:
        graph, report = await trio.to_thread.run_sync(
            _read_in_child, child, settings, progress, abandon_on_cancel=True
        )
    finally:
        child.kill()
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(child.wait)
    return LoadedGraph(graph, report, source, protected, written)


def _start_child() -> "subprocess.Popen[bytes]":
    # -P keeps the working folder off the import path. In a session of its own, the child does
    # not get the terminal's Ctrl-C.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "pplpd.daemon.loader_child"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


def _read_in_child(
    child: "subprocess.Popen[bytes]", settings: GraphSettings, progress: Callable[[int], None]
) -> tuple[Graph, GraphReport]:
    assert child.stdin and child.stdout
    try:
        with child.stdin:
            pickle.dump(settings, child.stdin)
        with child.stdout:
            while isinstance(message := pickle.load(child.stdout), int):
                trio.from_thread.run_sync(progress, message)
    except (EOFError, OSError, pickle.UnpicklingError):
        raise PplpdError(
            f"the reader of {settings.source} died, perhaps for lack of memory; "
            "try `pplpd graph` on it"
        ) from None
    if isinstance(message, PplpdError):
        raise message
    graph, report = message
    return graph, report
