"""Cards, the one public thing that two holders swap."""

import socket
from pathlib import Path

from pplpd.config.daemon import Config
from pplpd.config.files import FORMAT_VERSION, Table, load, read_small_text, write_atomically
from pplpd.config.values import Address, check_name
from pplpd.errors import InputError
from pplpd.identity.certificates import Certificate, parse_certificates
from pplpd.identity.credentials import credentials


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
        "# A pplpd card. It holds no secret. Add it with `pplpd pair`.\n"
        f'version = {FORMAT_VERSION}\nname = "{config.name}"\n'
        + contact_lines(advertised_address(config), own_certificates(config)),
    )
    return path


def read_card(path: Path) -> tuple[Card, list[Certificate]]:
    if read_small_text(path).lstrip().startswith("-----BEGIN"):
        raise InputError(f"{path} is a PEM file, not a card; ask the peer for its NAME.card")
    card = load(path, Card)
    pins = parse_certificates(card.certificate, path)
    if all(pin.days_left <= 0 for pin in pins):
        raise InputError(f"the certificate on {path} has expired; ask for a new card")
    return card, pins


def contact_lines(address: str, certificates: list[Certificate]) -> str:
    pem = "".join(certificate.pem for certificate in certificates)
    return f'address = "{address}"\ncertificate = """\n{pem}"""\n'
