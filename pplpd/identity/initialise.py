"""A new holder's folder: configuration, key, certificate and card."""

import os
import pwd
from pathlib import Path

import tomlkit

from pplpd.config import unit
from pplpd.config.daemon import Config, load_config
from pplpd.config.files import FORMAT_VERSION, validate, write_atomically
from pplpd.errors import InputError
from pplpd.identity.cards import write_card
from pplpd.identity.credentials import Credential

SERVICE_USER = unit.USER
_SERVICE_PATHS = {"state": str(unit.STATE), "socket": str(unit.SOCKET)}


def initialise(
    folder: Path,
    settings: dict[str, object],
    brought: Credential | None,
    *,
    for_service: bool,
) -> tuple[Config, Path]:
    """Returns the configuration and the card's path. On any error, nothing is overwritten."""
    path = folder / "pplpd.toml"
    table = settings | (_SERVICE_PATHS if for_service else {})
    draft = validate(table, Config, path, source="an option of init")
    if not draft.graph.path.is_file():
        raise InputError(f"there is no graph file at {draft.graph.path}")
    credential = Credential(folder / draft.key, folder / draft.certificate)
    for file in (path, *credential, folder / f"{draft.name}.card"):
        if os.path.lexists(file):
            raise InputError(f"{file} exists, and init never overwrites; choose another folder")
    owner = _service_user() if for_service else None

    folder.mkdir(parents=True, exist_ok=True)
    credential.create(draft.name, brought)
    (folder / draft.peers).mkdir(exist_ok=True)
    if owner:
        os.chown(credential.key, owner.pw_uid, owner.pw_gid)
        # Whatever root's umask: the service and the analysts read the configuration.
        folder.chmod(0o755)
        (folder / draft.peers).chmod(0o755)
    write_atomically(path, tomlkit.dumps({"version": FORMAT_VERSION} | table))
    config = load_config(path)
    return config, write_card(config, folder)


def _service_user() -> pwd.struct_passwd:
    if os.geteuid() != 0:
        raise InputError("only root can set up the service; use sudo, or choose another folder")
    try:
        return pwd.getpwnam(SERVICE_USER)
    except KeyError:
        raise InputError(
            f"the user {SERVICE_USER} does not exist; run `make install`, or `systemd-sysusers`"
        ) from None
