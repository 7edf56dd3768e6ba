"""Certificates, which peers pin byte for byte."""

import secrets
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from hashlib import sha256

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.x509.oid import NameOID

from pplpd.errors import InputError
from pplpd.text import timestamp

LIFETIME = timedelta(days=730)
WARNING_DAYS = 30


@dataclass(frozen=True)
class Certificate:
    der: bytes
    pem: str
    expires: float

    @property
    def fingerprint(self) -> str:
        return "SHA256:" + sha256(self.der).hexdigest()

    @property
    def days_left(self) -> float:
        return (self.expires - time.time()) / 86400

    def expiry_warning(self) -> str | None:
        if self.days_left > WARNING_DAYS:
            return None
        return f"{'expires' if self.days_left > 0 else 'expired'} at {timestamp(self.expires)}"

    def describe(self) -> dict[str, str]:
        return {"fingerprint": self.fingerprint, "expires": timestamp(self.expires)}


def parse_certificates(pem: str, origin: object) -> list[Certificate]:
    try:
        return [
            Certificate(
                certificate.public_bytes(serialization.Encoding.DER),
                certificate.public_bytes(serialization.Encoding.PEM).decode(),
                certificate.not_valid_after_utc.timestamp(),
            )
            for certificate in x509.load_pem_x509_certificates(pem.encode())
        ]
    except (ValueError, x509.InvalidVersion):
        raise InputError(f"{origin} holds no readable PEM certificate; copy it again") from None


def generate(name: str) -> tuple[str, str]:
    """A new key and its self-signed certificate, as PEM."""
    key = Ed25519PrivateKey.generate()
    # OpenSSL looks pins up by subject, so no two may share one.
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, name),
            x509.NameAttribute(NameOID.SERIAL_NUMBER, secrets.token_hex(16)),
        ]
    )
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # the peer's clock may be behind
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, None)
    )
    key_pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return key_pem.decode(), certificate.public_bytes(serialization.Encoding.PEM).decode()
