"""What `status` and `budget` show."""

import os
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import msgspec
import trio

from pplpd.daemon import id_checks
from pplpd.daemon.service import Service
from pplpd.errors import StorageError
from pplpd.guard.exposure import exposure_report
from pplpd.identity.directory import Peer
from pplpd.replicas.roster import Roster
from pplpd.text import timestamp
from pplpd.version import VERSION


async def budget(service: Service, peer: Peer) -> dict[str, Any]:
    policy = peer.settings.answer
    usage, frees_in = await service.guard.ledger.usage(peer.name, policy)
    report: dict[str, Any] = {"peer": peer.name, "window_seconds": float(policy.window)}
    for key, left in usage.left(policy).items():
        report[key] = {"used": getattr(usage, key), "limit": getattr(policy, key), "left": left}
    report["expires"] = policy.expires and policy.expires.isoformat()
    report["frees_at"] = None if frees_in is None else timestamp(time.time() + frees_in)
    report["exposure"] = exposure_report(policy, service.view().graph)
    return report


def queue_depth(service: Service) -> dict[str, int]:
    runs = service.queue.runs.values()
    states = Counter(run.state for run in runs)
    depth = {state: states[state] for state in ("queued", "running", "waiting")}
    return depth | {"pairs_left": sum(run.pairs_left for run in runs)}


async def status(service: Service) -> dict[str, Any]:
    checks, view = await id_checks.last_checks(service), service.view()
    peers = [
        _peer(service, peer) | {"ids": id_checks.describe(checks.get(name))}
        for name, peer in view.directory.peers.items()
    ]
    jobs = queue_depth(service)
    warnings = view.directory.expiry_warnings() + service.ending_policies()
    warnings += await _spent_policies(service)
    if service.ledger_error:
        warnings.append(f"peers are being refused: {service.ledger_error}")
    if service.roster:
        warnings += service.roster.warnings()
    if service.reload_error:
        warnings.append(f"the last reload failed: {service.reload_error}")
    if jobs["waiting"]:
        warnings.append(f"jobs waiting: {jobs['waiting']}; `pplpd jobs` says why")
    warnings += [
        f"{name} was out of reach at our last try (`pplpd peer ping {name}` tries again): {error}"
        for name, error in ((peer["name"], peer["error"]) for peer in peers)
        if error
    ]
    for name in view.directory.peers:
        warnings += id_checks.id_warnings(service, name, checks.get(name))
    warnings += service.file_warnings()
    return {
        "name": service.config.name,
        "version": VERSION,
        "pid": os.getpid(),
        "state": "ready",
        "started": timestamp(service.started),
        "listen": str(service.config.listen),
        "backend": service.backend.name,
        "graph": service.loaded.report.summary() | {"loaded": timestamp(service.loaded_at)},
        "masks": view.masks.status(),
        "certificate": view.directory.own.certificate.describe(),
        "jobs": jobs,
        "peers": peers,
        "replicas": _replicas(service.roster) if service.roster else [],
        "warnings": warnings,
    }


async def _spent_policies(service: Service) -> list[str]:
    spent = []
    with trio.move_on_after(id_checks.READ_SECONDS), suppress(StorageError):
        for name, peer in service.view().directory.peers.items():
            if limit := peer.settings.answer.total_pairs:
                usage, _ = await service.guard.ledger.usage(name, peer.settings.answer)
                if usage.total_pairs >= limit:
                    spent.append(f"{name} has spent its total_pairs = {limit}; to go on, raise it")
    return spent


def _peer(service: Service, peer: Peer) -> dict[str, Any]:
    return {
        "name": peer.name,
        "address": str(peer.settings.address),
        "outgoing": service.asker.links.connected(peer.name),
        "incoming": sum(session.name == peer.name for session in service.server.sessions),
        "error": service.asker.links.failure(peer.name),
        "certificate": peer.latest_pin.describe(),
    }


def _replicas(roster: Roster) -> list[dict[str, Any]]:
    return [
        msgspec.structs.asdict(replica) | {"this": replica.id == roster.own_id}
        for replica in roster.replicas
    ]
