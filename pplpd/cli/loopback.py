"""Real daemons on the loopback interface, for the demo, the tests and the benchmarks."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pplpd.api.client import Client
from pplpd.cli.holder import initialise
from pplpd.model.errors import DaemonDownError, PplpdError

_START_SECONDS = 600
_STOP_SECONDS = 20


class LoopbackDaemon:
    """A folder as `pplpd init` makes it, and the daemon that runs in it."""

    def __init__(self, folder: Path, name: str, graph: Path) -> None:
        self.name = name
        self.folder = folder.absolute()
        self.config = self.folder / "pplpd.toml"
        self.log = self.folder / "log"
        self.port = free_port()
        self.process: subprocess.Popen[bytes] | None = None
        listen, source = f"127.0.0.1:{self.port}", {"path": str(graph.absolute())}
        settings: dict[str, object] = {"name": name, "listen": listen, "graph": source}
        _, self.card = initialise(self.folder, settings, None, for_service=False)
        self.client = Client(config=self.config)

    def launch(self, environment: Mapping[str, str] | None = None) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "pplpd", "run", "-c", self.config],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **(environment or {})},
            )

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.process and self.process.poll() is None and time.monotonic() < deadline:
            with suppress(DaemonDownError):
                self.client.call("status")
                return
            time.sleep(0.02)
        last_line = self.log.read_text().strip().rpartition("\n")[2]
        raise PplpdError(f"the daemon {self.name} did not start: {last_line}")

    def stop(self) -> None:
        self.client.close()
        if self.process:
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_STOP_SECONDS)
            self.process.kill()
            self.process.wait()


@contextmanager
def running(
    *daemons: LoopbackDaemon, environment: Mapping[str, str] | None = None
) -> Iterator[None]:
    """Start the daemons, wait until they are ready, and stop them on exit."""
    try:
        for daemon in daemons:
            daemon.launch(environment)
        for daemon in daemons:
            daemon.wait_until_ready()
        yield
    finally:
        for daemon in daemons:
            daemon.stop()


def free_port() -> int:
    """Return a port that a daemon can bind, and that the kernel holds back for a minute."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port: int = listener.getsockname()[1]
        # Closing our end of a connection first leaves the port in TIME_WAIT.
        with socket.create_connection(("127.0.0.1", port)):
            listener.accept()[0].close()
        return port
