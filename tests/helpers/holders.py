"""Real daemons on loopback, whose settings and policies the tests and benchmarks can change."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit

from pplpd import Client
from pplpd.cli.loopback import LoopbackDaemon, running
from pplpd.cli.peer_files import PendingPeer
from pplpd.core.answering.presets import PLAIN_POLICY
from pplpd.model.settings import load_config

Settings = Mapping[str, Any]

NO_LIMITS: Settings = {
    "pairs_per_second": 10**9,
    "pairs": 10**12,
    "pairs_per_node": 10**12,
    "probes": 10**15,
}


class Holder(LoopbackDaemon):
    def __init__(self, folder: Path, name: str, graph: Path, settings: Settings | None = None):
        super().__init__(folder, name, graph)
        self.configure(settings or {})
        self.client = Client(config=self.config)  # the settings may move the socket

    def configure(self, settings: Settings) -> None:
        """Merge settings into pplpd.toml."""
        _merge_into(self.config, settings)

    def trust(self, other: "Holder", settings: Settings | None = None) -> None:
        """Add the other's card if it is new, and merge settings into its file."""
        path = self.folder / "peers" / f"{other.name}.toml"
        if not path.exists():
            PendingPeer.of(load_config(self.config), other.card).write(PLAIN_POLICY)
        _merge_into(path, settings or {})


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


def _merge_into(path: Path, settings: Settings) -> None:
    document: Any = tomlkit.parse(path.read_text())
    for key, value in settings.items():
        if isinstance(value, Mapping):
            document.setdefault(key, {}).update(value)
        else:
            document[key] = value
    path.write_text(tomlkit.dumps(document))
