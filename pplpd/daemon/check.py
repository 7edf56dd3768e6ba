"""The command `check`: a dry run of the start, which uses the same code but writes nothing."""

import os
import pwd
import subprocess
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import trio

from pplpd.analysis.risk import ending_soon, exposure, policy_warnings
from pplpd.api.replies import CheckReport, GraphSummary, PolicyReport
from pplpd.core.answering.leakage import blind_size_advice, oversized_nodes
from pplpd.core.crypto.libraries import check_arithmetic, choose_backend
from pplpd.core.network.listening import listen, listen_for_peers
from pplpd.core.network.trust_store import TrustStore
from pplpd.daemon import state
from pplpd.daemon.graph_checks import Shrinkage, compare_protected, protection_advice, shrink_advice
from pplpd.daemon.loader import load_graph
from pplpd.model import unit
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.settings import Config, load_config
from pplpd.readers.report import description_changes
from pplpd.storage.sqlite import check_library

# The unit's sandbox hides these, by ProtectHome and PrivateTmp.
_HIDDEN = tuple(map(Path, ("/home", "/root", "/run/user", "/tmp", "/var/tmp")))
_FIRST_UNPRIVILEGED_PORT = 1024
_SYSTEMD_IS_RUNNING = Path("/run/systemd/system")
_DROP_INS = Path("/etc/systemd/system/pplpd.service.d")


def check(
    path: Path,
    graph_in_use: Callable[[], GraphSummary | None],
    protected_in_use: Callable[[], list[str] | None],
) -> CheckReport:
    """Raise the error that `run` would or, if a daemon is running, the one that `reload` would."""
    config = load_config(path)
    trust_store = TrustStore(config)
    check_arithmetic()
    backend, why = choose_backend()
    warnings = check_sandbox(path, config)
    running = trio.run(_check_state_and_ports, config, warnings)
    warnings += trio.run(state.check_database, config)
    graph, report, *_ = trio.run(load_graph, config.graph, lambda _rows: None)
    warnings += _check_size(config, report.summary(), running)
    if running and (in_use := graph_in_use()):
        warnings += description_changes(in_use, report.summary())

    before = protected_in_use() if running else None
    protected, doubts = compare_protected(graph.protected, before, config.graph)
    warnings += [*trust_store.expiry_warnings(), *trust_store.peer_warnings()]
    warnings += doubts + report.warnings
    peers, advice = [], protection_advice(config.graph) + shrink_advice(config.graph)
    for name, policy in trust_store.policies.items():
        warnings += [*policy_warnings(name, policy, graph), *ending_soon(name, policy)]
        peers.append(PolicyReport(name, exposure(policy, graph), oversized_nodes(policy, graph)))
        advice += blind_size_advice(name, policy, graph)
    return CheckReport(
        name=config.name,
        running=running,
        backend=backend.name,
        backend_reason=why,
        graph=report.summary(),
        certificate=trust_store.own.certificate.describe(),
        peers=peers,
        warnings=warnings,
        protected=protected,
        advice=advice,
    )


def _check_size(config: Config, graph: GraphSummary, running: bool) -> list[str]:
    sizes = Shrinkage(config.state)
    sizes.recall()
    if running:
        sizes.check(graph, config.graph)
    warning = sizes.out_of_service(graph, config.graph) or sizes.warning_for(graph)
    return [warning] if warning else []


async def _check_state_and_ports(config: Config, warnings: list[str]) -> bool:
    """Tell whether a daemon is running here. If none is, check the state folder and the ports."""
    check_library()
    if config.state.exists():
        try:
            with state.lock_state(config.state):
                state.check_files(config)
        except state.AlreadyRunningError:
            return True
        if not os.access(config.state, os.W_OK):
            raise PplpdError(f"cannot write to {config.state}; check its owner, or `state`")
    state.check_socket_is_free(config.socket)
    listeners = await listen_for_peers(config.listen, warnings.append)
    if config.metrics.listen:
        listeners += await listen(config.metrics.listen, "metrics.listen")
    for listener in listeners:
        await listener.aclose()
    return False


def check_sandbox(path: Path, config: Config) -> list[str]:
    """Find the settings that work for root, but would fail in the sandbox of our systemd unit.

    Raise the first as an error if systemd runs the unit unchanged. Otherwise the sandbox may
    differ, so return them as warnings.
    """
    problems = list(_sandbox_problems(path, config)) if unit.runs_on(config.socket) else []
    if problems and _SYSTEMD_IS_RUNNING.exists() and not _DROP_INS.exists():
        raise InputError(problems[0])
    return problems


def _sandbox_problems(path: Path, config: Config) -> Iterator[str]:
    files = [path, config.graph.path, config.graph.protected, config.key, config.certificate]
    files += [config.peers, *sorted(config.peers.glob("[!.]*.toml"))]
    for file in filter(None, files):
        if folder := _hiding(file):
            yield (
                f"the service cannot see {file}, as its sandbox hides {folder}; "
                "move it, for example to /srv/pplpd"
            )
        elif file.exists() and not _service_can_read(file):
            yield (
                f"the user {unit.USER} cannot read {file}; "
                f"open it, and the folders above it, to the group {unit.USER}"
            )
    if config.allow_group_readable_key:
        yield unit.KEY_MUST_BE_PRIVATE
    if not config.state.is_relative_to(unit.STATE):
        yield f"the service can write only in {unit.STATE}, not in {config.state}; change `state`"
    for key, address in (("listen", config.listen), ("metrics.listen", config.metrics.listen)):
        if address and address.port < _FIRST_UNPRIVILEGED_PORT:
            yield f"the service may not use a port under {_FIRST_UNPRIVILEGED_PORT}; change `{key}`"


def _hiding(file: Path) -> Path | None:
    """Find the hidden folder, if any, that holds a file or the target of its symbolic link."""
    ends = (file, file.resolve())
    return next((folder for folder in _HIDDEN for end in ends if end.is_relative_to(folder)), None)


def _service_can_read(file: Path) -> bool:
    """Test the file as the service's user, so that ACLs count. Return True if we cannot."""
    with suppress(KeyError, OSError):
        user = pwd.getpwnam(unit.USER)
        groups = os.getgrouplist(user.pw_name, user.pw_gid)
        test = ["test", "-r", str(file)]
        return not subprocess.call(test, user=user.pw_uid, group=user.pw_gid, extra_groups=groups)
    return True
