"""Our own files: the folder that `init` makes, our key and certificate, and our card.

A card gives a holder's name, its address if it has one, and its certificates. It is public, and two
holders pair by swapping their cards.
"""

import os
import pwd
import socket
import tomllib
from pathlib import Path

import tomlkit

from pplpd.core.network.certificates import Certificate, parse_certificates
from pplpd.core.network.trust_store import Credential, credentials, next_credential
from pplpd.model import unit
from pplpd.model.errors import InputError
from pplpd.model.settings import Config, load_config
from pplpd.model.system import write_atomically
from pplpd.model.toml_files import FORMAT_VERSION, Settings, load, read_small_text, validate
from pplpd.model.values import Address, check_name

_SERVICE_PATHS = {"state": str(unit.STATE), "socket": str(unit.SOCKET)}


class Card(Settings, frozen=True, kw_only=True):
    name: str
    address: Address | None = None
    certificate: str

    def __post_init__(self) -> None:
        check_name(self.name)


def _card_version(address: str | None) -> int:
    """A card with an address keeps version 1, which every release reads."""
    return 1 if address else 2


def own_certificates(config: Config) -> list[Certificate]:
    return [credential.read_certificate() for credential in credentials(config)]


def advertised_address(config: Config) -> str | None:
    if not config.advertise and config.listen and config.listen.host in ("0.0.0.0", "::"):
        return f"{socket.gethostname()}:{config.listen.port}"
    return str(config.advertise or config.listen or "") or None


def write_card(config: Config, folder: Path) -> Path:
    path, address = folder / f"{config.name}.card", advertised_address(config)
    write_atomically(
        path,
        "# A pplpd card. It holds no secret. Add it with `pplpd pair`.\n"
        f"version = {_card_version(address)}\n"
        f'name = "{config.name}"\n' + contact_lines(address, own_certificates(config)),
    )
    return path


def read_card(path: Path) -> tuple[Card, list[Certificate]]:
    """Return a peer's card and the certificates on it, of which at least one has not expired."""
    if (text := read_small_text(path)).lstrip().startswith("-----BEGIN"):
        raise InputError(f"{path} is a PEM file, not a card; ask the peer for its NAME.card")
    card = load(path, Card, newest=_card_version(None))
    if tomllib.loads(text).get("version", FORMAT_VERSION) != _card_version(card.address):
        raise InputError(
            f"{path} must have version 1 and an `address`, or version 2 and none; ask for a new "
            "card, or upgrade pplpd"
        )
    pins = parse_certificates(card.certificate, path)
    if all(pin.has_expired for pin in pins):
        raise InputError(f"the certificate on {path} has expired; ask for a new card")
    return card, pins


def contact_lines(address: str | None, certificates: list[Certificate]) -> str:
    """Return the keys that a card and a peer's file share, as TOML."""
    pem = "".join(certificate.pem for certificate in certificates)
    return f'address = "{address}"\n' * bool(address) + f'certificate = """\n{pem}"""\n'


def initialise(
    folder: Path, settings: dict[str, object], given: Credential | None, *, for_service: bool
) -> tuple[Config, Path]:
    """Set up a folder, and return its configuration and its card's path. Overwrite nothing."""
    path = folder / "pplpd.toml"
    table = settings | (_SERVICE_PATHS if for_service else {})
    draft = validate(table, Config, path, source="an option of init")
    if draft.graph.path and not draft.graph.path.is_file():
        raise InputError(f"there is no graph file at {draft.graph.path}")
    credential = Credential(folder / draft.key, folder / draft.certificate)
    for file in (path, *credential, folder / f"{draft.name}.card"):
        if os.path.lexists(file):
            raise InputError(f"{file} exists, and init never overwrites; choose another folder")
    owner = _service_user() if for_service else None

    folder.mkdir(parents=True, exist_ok=True)
    credential.create(draft.name, given)
    (folder / draft.peers).mkdir(exist_ok=True)
    if owner:
        os.chown(credential.key, owner.pw_uid, owner.pw_gid)
        # The service and the analysts must read the configuration, whatever root's umask is.
        folder.chmod(0o755)
        (folder / draft.peers).chmod(0o755)
    write_atomically(path, tomlkit.dumps({"version": FORMAT_VERSION} | table))
    config = load_config(path)
    return config, write_card(config, folder)


def _service_user() -> pwd.struct_passwd:
    if os.geteuid() != 0:
        raise InputError("only root can set up the service; use sudo, or choose another folder")
    try:
        return pwd.getpwnam(unit.USER)
    except KeyError:
        raise InputError(
            f"the user {unit.USER} does not exist; run `make install`, or `systemd-sysusers`"
        ) from None


def renew(config: Config, given: Credential | None) -> None:
    """Make our next key and certificate, or copy the `given` ones, beside those in use."""
    following = next_credential(config)
    if following.certificate.exists():
        raise InputError(
            "a renewal is under way; finish it with `pplpd cert activate`, or give it up by "
            f"deleting {following.certificate}"
        )
    following.create(config.name, given)
    # Root renews, and the daemon's user must be able to read the result.
    if os.geteuid() == 0 and config.key.exists():
        owner = config.key.stat()
        os.chown(following.key, owner.st_uid, owner.st_gid)


def activate(config: Config) -> None:
    """Replace our key and certificate with the next ones."""
    following = next_credential(config)
    if not following.certificate.exists():
        raise InputError("no renewal is under way; start one with `pplpd cert renew`")
    if following.key.exists():
        following.key.replace(config.key)
    following.certificate.replace(config.certificate)
