"""A holder that runs one installation of pplpd, and is set up by that installation's commands."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import networkx as nx
import tomlkit

from pplpd import Client, PplpdError
from pplpd.cli.loopback import free_port
from tests.helpers.holders import NO_LIMITS
from tests.helpers.support import eventually, split_graph, write_links
from tests.system.common import building, run, source_of

_PATIENCE_SECONDS = 600


class Side:
    def __init__(self, name: str, python: Path, graph: nx.Graph, top: Path) -> None:
        self.name, self.python, self.graph = name, python, graph
        self.folder = top / name
        self.socket = self.folder / "pplpd.sock"
        self._log = top / f"{name}.log"
        self._pplpd = (python, "-I", "-m", "pplpd", "-c", self.folder)
        file, address = write_links(top / f"{name}.csv", graph), f"127.0.0.1:{free_port()}"
        run(*self._pplpd, "init", self.folder, "--name", name, "--graph", file, "--listen", address)

    @property
    def has_strict(self) -> bool:
        """It came with the command `pair`, after version 0.1."""
        return self.command(self, "pair", "--help").returncode == 0

    @property
    def has_blind(self) -> bool:
        return "--blind" in self.command(self, "pair", "--help").stdout

    def add(self, other: "Side", policy: str | None = None) -> None:
        command = ("pair", "--policy", policy) if policy else ("peer", "add")
        run(*self._pplpd, *command, other.folder / f"{other.name}.card")
        self._peer_file = self.folder / "peers" / f"{other.name}.toml"
        self._as_added = self._peer_file.read_text()

    def command(self, daemon: "Side", *words: object) -> subprocess.CompletedProcess[str]:
        """Our command line, on the configuration and the socket of `daemon`."""
        command = [self.python, "-I", "-m", "pplpd", "-c", daemon.folder, *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE_SECONDS)

    def ask(self, daemon: "Side", order: dict) -> list[dict]:
        """Our client library, on the socket of `daemon`."""
        caller = Path(__file__).with_name("caller.py")
        text = json.dumps(order | {"socket": str(daemon.socket)})
        return json.loads(run(self.python, "-I", caller, input=text, timeout=_PATIENCE_SECONDS))

    @contextmanager
    def running(self) -> Iterator[None]:
        with (
            self._log.open("w") as log,
            subprocess.Popen([*self._pplpd, "run"], stderr=log) as daemon,
        ):
            try:
                eventually(
                    lambda: self.events("daemon.ready") or daemon.poll() is not None,
                    _PATIENCE_SECONDS,
                )
                if daemon.poll() is not None:
                    raise SystemExit(f"{self.name} did not start: {self._log.read_text()}")
                yield
            finally:
                daemon.terminate()

    def events(self, *names: str) -> list[str]:
        lines = self._log.read_text().splitlines()
        return [line for line in lines if any(f'"{name}"' in line for name in names)]

    def charged(self) -> int:
        """The pairs that our one peer has paid for."""
        with Client(self.socket) as client:
            return client.call("budget")[0]["pairs"]["used"]

    def set(self, table: str, **keys: object) -> None:
        """Edit the peer's file as an operator would, in place of any earlier edit, and reload."""
        document = tomlkit.parse(self._as_added)
        document.setdefault("answer", {}).update(NO_LIMITS)
        document.setdefault(table, {}).update(keys)
        self._peer_file.write_text(tomlkit.dumps(document))
        with Client(self.socket) as client:
            client.call("reload")

    def knows(self, suite: str) -> bool:
        try:
            self.set("ask", suite=suite)
        except PplpdError as error:
            if "suite" not in str(error):
                raise
            return False
        return True


@contextmanager
def old_and_new(earlier: Path, policy: str | None) -> Iterator[tuple[Side, Side]]:
    """Both run. The new side has paired under `policy`, or else used `peer add` as the old has."""
    first, second = split_graph()
    with tempfile.TemporaryDirectory() as top:
        old = Side("old", earlier, first, Path(top))
        new = Side("new", Path(sys.executable), second, Path(top))
        old.add(new)
        new.add(old, policy)
        with old.running(), new.running():
            yield old, new


def install(revision: str) -> Path:
    source = source_of(revision)
    environment = source.with_name("environment")
    with building(environment) as needed:
        if needed:
            run(sys.executable, "-m", "venv", environment)
            run(environment / "bin/pip", "install", source)
    return environment / "bin/python"
