"""Cards, the one public thing that two holders swap, and the peer files made from them."""

import socket
from pathlib import Path

import tomlkit

from pplpd.config.daemon import Config
from pplpd.config.files import FORMAT_VERSION, Table, load, read_small_text, write_atomically
from pplpd.config.policy import PeerSettings, load_peer_settings
from pplpd.config.values import Address, check_name
from pplpd.errors import InputError
from pplpd.identity.certificates import Certificate, parse_certificates
from pplpd.identity.credentials import credentials

_DEFAULT_POLICY = """
# How we ask this peer.
[ask]
mode = "psi"
suite = "x25519"

# What this peer may ask of us. `pplpd check` says what that can give away.
[answer]
modes = ["psi", "sealed"]
direct_links = "disclose"
degrees = false
pairs_per_second = 100
window = "24h"
pairs = 5000
pairs_per_node = 250
probes = 1000000
max_list = 16384
max_sealed_list = 1024
"""


class Card(Table, frozen=True):
    name: str
    address: Address
    certificate: str

    def __post_init__(self) -> None:
        check_name(self.name)


def own_certificates(config: Config) -> list[Certificate]:
    return [credential.read_certificate() for credential in credentials(config)]


def advertised_address(config: Config) -> str:
    if config.advertise is None and config.listen.host in ("0.0.0.0", "::"):
        return f"{socket.gethostname()}:{config.listen.port}"
    return config.advertise or config.listen


def write_card(config: Config, folder: Path) -> Path:
    path = folder / f"{config.name}.card"
    write_atomically(
        path,
        "# A pplpd card. It holds no secret. Add it with `pplpd peer add`.\n"
        f'version = {FORMAT_VERSION}\nname = "{config.name}"\n'
        + _contact(advertised_address(config), own_certificates(config)),
    )
    return path


def add_peer(config: Config, card_path: Path, *, replace: bool) -> tuple[Card, list[Certificate]]:
    """Write the peer's file. With `replace`, its policy and comments stay as they are."""
    if read_small_text(card_path).lstrip().startswith("-----BEGIN"):
        raise InputError(f"{card_path} is a PEM file, not a card; ask the peer for its NAME.card")
    card = load(card_path, Card)
    pins = parse_certificates(card.certificate, card_path)
    if all(pin.days_left <= 0 for pin in pins):
        raise InputError(f"the certificate on {card_path} has expired; ask for a new card")
    if not set(pins).isdisjoint(own_certificates(config)):
        raise InputError(f"{card_path} is our own card; send it to the peer, and add theirs")
    peers = load_peer_settings(config.peers)
    for name, settings in peers.items():
        if name != card.name and not set(pins).isdisjoint(pinned(config, name, settings)):
            raise InputError(f"that certificate is already pinned for the peer {name}")

    path = peer_file(config, card.name)
    if (known := peers.get(card.name)) is None:
        config.peers.mkdir(exist_ok=True)
        contact = _contact(card.address, pins)
        write_atomically(path, f"version = {FORMAT_VERSION}\n{contact}{_DEFAULT_POLICY}")
    elif (known.address, pinned(config, card.name, known)) != (card.address, pins):
        if not replace:
            raise InputError(
                f"the peer {card.name} exists, with another address or certificate; "
                "to take this card and keep the policy and budgets, add --replace"
            )
        document = tomlkit.parse(read_small_text(path))
        document.update(tomlkit.parse(_contact(card.address, pins)))
        write_atomically(path, tomlkit.dumps(document))
    return card, pins


def remove_peer(config: Config, name: str) -> None:
    # By listing, so that a broken file can be removed and a name cannot reach outside.
    files = {file.stem: file for file in config.peers.glob("*.toml")}
    if name not in files:
        raise unknown_peer(name, list(files))
    files[name].unlink()


def unknown_peer(name: str, known: list[str]) -> InputError:
    peers = f"the peers are {', '.join(sorted(known))}" if known else "there are no peers yet"
    return InputError(
        f"unknown peer {name[:64]}: {peers}. Add one with `pplpd peer add CARD` and `pplpd reload`"
    )


def peer_file(config: Config, name: str) -> Path:
    return config.peers / f"{name}.toml"


def pinned(config: Config, name: str, settings: PeerSettings) -> list[Certificate]:
    return parse_certificates(settings.certificate, peer_file(config, name))


def _contact(address: str, certificates: list[Certificate]) -> str:
    pem = "".join(certificate.pem for certificate in certificates)
    return f'address = "{address}"\ncertificate = """\n{pem}"""\n'
