"""What works for root's `check`, and would fail in the unit's sandbox."""

import os
import pwd
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pplpd.config import unit
from pplpd.config.daemon import Config
from pplpd.errors import InputError

# By ProtectHome and PrivateTmp.
_HIDDEN = tuple(map(Path, ("/home", "/root", "/run/user", "/tmp", "/var/tmp")))
_FIRST_UNPRIVILEGED_PORT = 1024
_SYSTEMD_IS_RUNNING = Path("/run/systemd/system")
_DROP_INS = Path("/etc/systemd/system/pplpd.service.d")


def check_sandbox(path: Path, config: Config) -> list[str]:
    """Raises if the unit as installed would fail. Where it may differ, returns warnings."""
    obstacles = list(_obstacles(path, config)) if unit.runs_on(config.socket) else []
    if obstacles and _SYSTEMD_IS_RUNNING.exists() and not _DROP_INS.exists():
        raise InputError(obstacles[0])
    return obstacles


def _obstacles(path: Path, config: Config) -> Iterator[str]:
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
    if not config.state.is_relative_to(unit.STATE):
        yield f"the service can write only in {unit.STATE}, not in {config.state}; change `state`"
    for key, address in (("listen", config.listen), ("metrics.listen", config.metrics.listen)):
        if address and address.port < _FIRST_UNPRIVILEGED_PORT:
            yield f"the service may not use a port under {_FIRST_UNPRIVILEGED_PORT}; change `{key}`"


def _hiding(file: Path) -> Path | None:
    """A link is of no use if either of its ends is hidden."""
    ends = (file, file.resolve())
    return next((folder for folder in _HIDDEN for end in ends if end.is_relative_to(folder)), None)


def _service_can_read(file: Path) -> bool:
    """The kernel is asked, as that user, so that ACLs count. True if we cannot ask."""
    with suppress(KeyError, OSError):
        user = pwd.getpwnam(unit.USER)
        groups = os.getgrouplist(user.pw_name, user.pw_gid)
        test = ["test", "-r", str(file)]
        return not subprocess.call(test, user=user.pw_uid, group=user.pw_gid, extra_groups=groups)
    return True
