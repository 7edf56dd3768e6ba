"""The daemon's settings in pplpd.toml, and where that file is found."""

import os
from pathlib import Path
from typing import Literal

import msgspec

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.toml_files import Settings, load, read_table
from pplpd.model.values import Address, DatabaseUrl, Duration, Size, check_name

SYSTEM_FOLDER = Path("/etc/pplpd")
_SOCKET = "pplpd.sock"


class MaskSettings(Settings, frozen=True):
    """The table `[masks]`."""

    memory: Size = Size(2**30)


class MetricsSettings(Settings, frozen=True):
    """The table `[metrics]`."""

    listen: Address | None = None


class AuditSettings(Settings, frozen=True):
    """The table `[audit]`."""

    retention: Duration = Duration(90 * 86400)


class LogSettings(Settings, frozen=True):
    """The table `[log]`."""

    format: Literal["auto", "json", "text"] = "auto"
    level: Literal["info", "warning", "error"] = "info"


class Config(Settings, frozen=True, kw_only=True):
    """The whole file. After `load_config`, every path is absolute."""

    name: str
    listen: Address | None = None
    advertise: Address | None = None
    state: Path = Path()
    database: DatabaseUrl | None = None
    database_may_disable: tuple[Literal["fsync", "full_page_writes"], ...] = ()
    socket: Path = Path(_SOCKET)
    key: Path = Path("pplpd.key")
    allow_group_readable_key: bool = False
    certificate: Path = Path("pplpd.crt")
    peers: Path = Path("peers")
    graph: GraphSettings
    masks: MaskSettings = MaskSettings()
    metrics: MetricsSettings = MetricsSettings()
    audit: AuditSettings = AuditSettings()
    log: LogSettings = LogSettings()

    def __post_init__(self) -> None:
        check_name(self.name)


def config_path(given: str | os.PathLike[str] | None = None) -> Path:
    path = Path(given or os.environ.get("PPLPD_CONFIG") or SYSTEM_FOLDER / "pplpd.toml")
    return (path / "pplpd.toml" if path.is_dir() else path).absolute()


def load_config(path: Path) -> Config:
    if not path.exists():
        raise InputError(
            f"there is no configuration at {path}; name one with -c FILE or PPLPD_CONFIG, "
            "or make one with `pplpd init`"
        )
    config = load(path, Config)
    paths = ("state", "socket", "key", "certificate", "peers")
    folder = path.absolute().parent
    return msgspec.structs.replace(config, **{key: folder / getattr(config, key) for key in paths})


def socket_path(path: Path) -> Path:
    """Find the daemon's socket from the configuration file at `path`.

    A mistake elsewhere in the file is ignored if the socket exists, so that clients can still
    reach a daemon that is running.
    """
    try:
        return load_config(path).socket
    except InputError:
        name = read_table(path).get("socket", _SOCKET) if path.exists() else None
        if isinstance(name, str) and (socket := path.parent / name).is_socket():
            return socket
        raise
