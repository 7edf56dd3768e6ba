"""A dry run of the start, through the same code, that writes nothing."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import trio

from pplpd.config.daemon import Config, load_config
from pplpd.crypto.avx512 import choose_backend
from pplpd.daemon import places
from pplpd.daemon.loader import load_graph
from pplpd.daemon.sandbox import check_sandbox
from pplpd.daemon.shrink import Summary, check_shrink
from pplpd.daemon.stores import check_database, check_files
from pplpd.database.sqlite import check_library
from pplpd.errors import PplpdError
from pplpd.guard.advice import ending_soon, oversized_nodes, policy_warnings
from pplpd.guard.exposure import exposure_report
from pplpd.identity.directory import Directory
from pplpd.transport.listening import listen, listen_for_peers


def check(path: Path, graph_in_use: Callable[[], Summary | None]) -> dict[str, Any]:
    """Raises what `run` would raise or, if a daemon is running, what `reload` would."""
    config = load_config(path)
    directory = Directory(config)
    backend, why = choose_backend()
    warnings = check_sandbox(path, config)
    running = trio.run(_check_places, config, warnings)
    warnings += trio.run(check_database, config)
    graph, report, _ = trio.run(load_graph, config.graph, lambda _rows: None)
    if running and (in_use := graph_in_use()):
        check_shrink(in_use, report.summary(), config.graph)

    warnings += directory.expiry_warnings() + report.warnings
    peers = []
    for name, peer in directory.peers.items():
        policy = peer.settings.answer
        warnings += [*policy_warnings(name, policy, graph), *ending_soon(name, policy)]
        peers.append(
            {
                "name": name,
                "exposure": exposure_report(policy, graph),
                "oversized_nodes": oversized_nodes(policy, graph),
            }
        )
    return {
        "name": config.name,
        "running": running,
        "backend": backend.name,
        "backend_reason": why,
        "graph": report.summary(),
        "certificate": directory.own.certificate.describe(),
        "peers": peers,
        "warnings": warnings,
    }


async def _check_places(config: Config, warnings: list[str]) -> bool:
    """Whether a daemon is running here. If so, it rightly holds the ports and the state."""
    check_library()
    if config.state.exists():
        try:
            with places.lock_state(config.state):
                check_files(config)
        except places.AlreadyRunningError:
            return True
        if not os.access(config.state, os.W_OK):
            raise PplpdError(f"cannot write to {config.state}; check its owner, or `state`")
    places.check_socket_is_free(config.socket)
    listeners = await listen_for_peers(config.listen, warnings.append)
    if config.metrics.listen:
        listeners += await listen(config.metrics.listen, "metrics.listen")
    for listener in listeners:
        await listener.aclose()
    return False
