"""Real daemons on loopback, for the demo, the tests and the benchmarks."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tomlkit

from pplpd.client import Client
from pplpd.config.daemon import load_config
from pplpd.errors import DaemonDownError, PplpdError
from pplpd.identity.initialise import initialise
from pplpd.identity.peer_files import PLAIN_POLICY, Newcomer

Settings = Mapping[str, Any]

NO_LIMITS: Settings = {
    "pairs_per_second": 10**9,
    "pairs": 10**12,
    "pairs_per_node": 10**12,
    "probes": 10**15,
}

_START_SECONDS = 600
_STOP_SECONDS = 20


class Holder:
    """A folder as `pplpd init` makes it, and the daemon that runs in it."""

    def __init__(
        self, folder: Path, name: str, graph: Path, settings: Settings | None = None
    ) -> None:
        self.name = name
        self.folder = folder.absolute()
        self.config = self.folder / "pplpd.toml"
        self.log = self.folder / "log"
        self.port = free_port()
        self.process: subprocess.Popen[bytes] | None = None
        table = {"name": name, "listen": f"127.0.0.1:{self.port}"}
        _, self.card = initialise(
            self.folder,
            {**table, "graph": {"path": str(graph.absolute())}},
            None,
            for_service=False,
        )
        self.configure(settings or {})
        self.client = Client(config=self.config)

    def configure(self, settings: Settings) -> None:
        """Merge settings into pplpd.toml."""
        _merge_into(self.config, settings)

    def trust(self, other: "Holder", settings: Settings | None = None) -> None:
        """Add the other's card if it is new, and merge settings into its file."""
        path = self.folder / "peers" / f"{other.name}.toml"
        if not path.exists():
            Newcomer.of(load_config(self.config), other.card).write(PLAIN_POLICY)
        _merge_into(path, settings or {})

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
        last_words = self.log.read_text().strip().rpartition("\n")[2]
        raise PplpdError(f"the daemon {self.name} did not start: {last_words}")

    def stop(self) -> None:
        self.client.close()
        if self.process:
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_STOP_SECONDS)
            self.process.kill()
            self.process.wait()


@contextmanager
def two_holders(
    folder: Path,
    first_graph: Path,
    second_graph: Path,
    *,
    peer: Settings | None = None,
    settings: Settings | None = None,
    environment: Mapping[str, str] | None = None,
) -> Iterator[tuple[Holder, Holder]]:
    """Two paired, running daemons called `abc` and `xyz`.

    `peer` is merged into both peer files and `settings` into both configurations. For example:

        with two_holders(folder, a, b, peer={"answer": NO_LIMITS}) as (abc, xyz):
            abc.client.query("xyz", "ann", "bo")
    """
    abc = Holder(folder / "abc", "abc", first_graph, settings)
    xyz = Holder(folder / "xyz", "xyz", second_graph, settings)
    abc.trust(xyz, peer)
    xyz.trust(abc, peer)
    with running(abc, xyz, environment=environment):
        yield abc, xyz


@contextmanager
def running(*holders: Holder, environment: Mapping[str, str] | None = None) -> Iterator[None]:
    try:
        for holder in holders:
            holder.launch(environment)
        for holder in holders:
            holder.wait_until_ready()
        yield
    finally:
        for holder in holders:
            holder.stop()


def free_port() -> int:
    """A port that the kernel will hand to nobody else for a minute, but that a daemon can bind."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port: int = listener.getsockname()[1]
        # Closing our end of a connection first leaves the port in TIME_WAIT.
        with socket.create_connection(("127.0.0.1", port)):
            listener.accept()[0].close()
        return port


def _merge_into(path: Path, settings: Settings) -> None:
    document: Any = tomlkit.parse(path.read_text())
    for key, value in settings.items():
        if isinstance(value, Mapping):
            document.setdefault(key, {}).update(value)
        else:
            document[key] = value
    path.write_text(tomlkit.dumps(document))
