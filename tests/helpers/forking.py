"""Daemons that are forked from a process which has done their imports, and so start sooner.

Such a daemon reads its graph on a thread, since a new Python for the reader would double the cost
of a start. The daemons that the tests start as commands still use the real reader process.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from unittest.mock import Mock

import trio

from pplpd.cli.main import main
from pplpd.daemon import loader
from pplpd.readers.graphs import read_graph
from pplpd.readers.startup import keep_pandas_out

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload([__name__, "tests.helpers.preload"])


def _read_on_this_thread(_child, settings, progress):
    return read_graph(settings, partial(trio.from_thread.run_sync, progress))


def _run(config, log, environment):
    os.environ.clear()
    os.environ.update(environment)
    with log.open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    keep_pandas_out()
    loader._start_child, loader._read_in_child = Mock, _read_on_this_thread
    sys.exit(main(["run", "-c", str(config)]))


class ForkedDaemon:
    """A process that runs `pplpd run`, with the methods of `subprocess.Popen` that tests use."""

    def __init__(self, config, log):
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a process with threads must not fork
        log.touch()
        self._process = _CONTEXT.Process(target=_run, args=(config, log, dict(os.environ)))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("pplpd run", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            # The fork server reaps a daemon a moment before it reports that.
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
