"""Noticing that the peer files or the protected list have changed since they were loaded.

An operator who removes a peer, or lists an opt-out, may forget to reload.
"""

from collections.abc import Iterator
from pathlib import Path

from pplpd.core.network.trust_store import TrustStore
from pplpd.core.policy import load_peer_settings
from pplpd.daemon.loader import LoadedGraph, fingerprint
from pplpd.model.errors import PplpdError
from pplpd.model.settings import Config, load_config
from pplpd.model.text import listed

_NAMES_SHOWN = 5
_UNTIL = "until `pplpd reload`"


def changed_files(
    path: Path, config: Config, trust_store: TrustStore, loaded: LoadedGraph
) -> list[str]:
    """Warn of each change that awaits a reload. This reads files, so call it on a thread."""
    warnings = []
    for compare in (_protection(path, config, loaded), _peers(config, trust_store)):
        try:
            warnings += list(compare)
        except PplpdError as error:
            warnings.append(
                f"a file has changed since it was loaded, and a reload would fail: {error}"
            )
    return warnings


def _protection(path: Path, config: Config, loaded: LoadedGraph) -> Iterator[str]:
    if (file := config.graph.protected) and fingerprint(file) != loaded.protected_file:
        yield f"the protected list {file} has changed, but the old one is in force {_UNTIL}"
    old, new = config.graph, load_config(path).graph
    for key in ("protected", "protect_queries"):
        if getattr(old, key) != getattr(new, key):
            yield f"`{key}` has changed in {path}, but the old value is in force {_UNTIL}"


def _peers(config: Config, trust_store: TrustStore) -> Iterator[str]:
    old = {name: peer.settings for name, peer in trust_store.peers.items()}
    new = load_peer_settings(config.peers)
    changed = {name for name in old.keys() & new.keys() if old[name] != new[name]}
    for names, sentence in (
        (old.keys() - new.keys(), "we have removed {}, but go on answering"),
        (changed, "our file for {} has changed, but the old one is in force"),
        (new.keys() - old.keys(), "we have added {}, but do not answer"),
    ):
        if names:
            shown, rest = sorted(names)[:_NAMES_SHOWN], len(names) - _NAMES_SHOWN
            yield f"{sentence.format(listed(shown + [f'{rest:,} more'] * (rest > 0)))} {_UNTIL}"
