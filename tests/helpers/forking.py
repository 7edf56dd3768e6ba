"""Daemons that are forked from a process which has done their imports, and so start sooner.

Such a daemon reads its graph on a thread, since a new Python for the reader would double the cost
of a start. The daemons that the tests start as commands still use the real reader process.
"""

import marshal
import multiprocessing
import os
import shlex
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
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


def _main(words, environment):
    os.environ.clear()
    os.environ.update(environment)
    keep_pandas_out()
    loader._start_child, loader._read_in_child = Mock, _read_on_this_thread
    return main(words)


def _run(config, log, environment):
    with log.open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    sys.exit(_main(["run", "-c", str(config)], environment))


def _run_for(caller):
    """Run a command with the streams, folder and environment of a `forked_command.py`."""
    stdin, stdout, stderr = socket.recv_fds(caller, 1, 3)[1]
    sys.stdin, sys.stdout = os.fdopen(stdin), os.fdopen(stdout, "w")
    sys.stderr = os.fdopen(stderr, "w", buffering=1)
    with caller.makefile("rb") as stream:
        words, folder, environment = marshal.load(stream)
    os.chdir(folder)
    caller.sendall(marshal.dumps(os.getpid()))
    status = _main(words, environment)
    sys.stdout.flush()
    caller.sendall(marshal.dumps(status))


def _fork(target, *arguments):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a process with threads must not fork
    process = _CONTEXT.Process(target=target, args=arguments)
    process.start()
    return process


@contextmanager
def forked_commands(folder):
    """Put a `pplpd` into the folder, for a shell's PATH, whose commands are all forked."""
    address, script = str(folder / "socket"), Path(__file__).with_name("forked_command.py")
    command = shlex.join([sys.executable, "-I", "-S", str(script), address])
    (folder / "pplpd").write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    (folder / "pplpd").chmod(0o755)
    processes = []

    def serve():
        with suppress(OSError):  # The shutdown below ends the wait with an error.
            while True:
                with listener.accept()[0] as caller:
                    processes.append(_fork(_run_for, caller))

    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        (thread := threading.Thread(target=serve)).start()
        try:
            yield
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()
            for process in filter(_CONTEXT.Process.is_alive, processes):
                process.kill()


class ForkedDaemon:
    """A process that runs `pplpd run`, with the methods of `subprocess.Popen` that tests use."""

    def __init__(self, config, log):
        log.touch()
        self._process = _fork(_run, config, log, dict(os.environ))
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
