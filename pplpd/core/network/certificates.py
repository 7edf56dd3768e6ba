"""Certificates, which peers pin byte for byte, and TLS contexts that trust only the pins."""

import secrets
import ssl
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple, NoReturn

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.x509.oid import NameOID

from pplpd.model.errors import InputError
from pplpd.model.results import CertificateInfo
from pplpd.model.text import cause, printable, timestamp

LIFETIME = timedelta(days=730)
WARNING_DAYS = 30


@dataclass(frozen=True)
class Certificate:
    """An X.509 certificate, in both encodings."""

    der: bytes
    pem: str
    expires: float

    @property
    def fingerprint(self) -> str:
        return "SHA256:" + sha256(self.der).hexdigest()

    @property
    def days_left(self) -> float:
        return (self.expires - time.time()) / 86400

    @property
    def has_expired(self) -> bool:
        return self.days_left <= 0

    @property
    def subject(self) -> str:
        return x509.load_der_x509_certificate(self.der).subject.rfc4514_string()

    @property
    def issuer(self) -> str:
        return x509.load_der_x509_certificate(self.der).issuer.rfc4514_string()

    def expiry_warning(self) -> str | None:
        if self.days_left > WARNING_DAYS:
            return None
        return f"{'expired' if self.has_expired else 'expires'} at {timestamp(self.expires)}"

    def describe(self) -> CertificateInfo:
        return CertificateInfo(self.fingerprint, timestamp(self.expires))


def parse_certificates(pem: str, origin: object) -> list[Certificate]:
    try:
        certificates = [
            Certificate(
                certificate.public_bytes(serialization.Encoding.DER),
                certificate.public_bytes(serialization.Encoding.PEM).decode(),
                certificate.not_valid_after_utc.timestamp(),
            )
            for certificate in x509.load_pem_x509_certificates(pem.encode())
        ]
        # OpenSSL rejects some that parse here. One such pin would keep it from loading the others.
        for each in certificates:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=each.der)
    except (ValueError, x509.InvalidVersion, ssl.SSLError):
        raise InputError(f"{origin} holds no readable PEM certificate; copy it again") from None
    return certificates


class Chain(NamedTuple):
    """A certificate of ours, and its issuers. Peers pin only the first, but check all dates."""

    path: Path
    certificate: Certificate
    authorities: list[Certificate]

    @classmethod
    def parse(cls, pem: str, path: Path) -> "Chain":
        first, *others = parse_certificates(pem, path)
        # If two share a subject, keep the later one, since OpenSSL takes the one that is valid.
        by_subject = {each.subject: each for each in sorted(others, key=lambda each: each.expires)}
        chain = [first]
        while by_subject and (issuer := by_subject.pop(chain[-1].issuer, None)):
            chain.append(issuer)
        return cls(path, first, chain[1:])

    def why_expired(self) -> str | None:
        """Say which certificate has expired and what to do, or return None if none has."""
        if self.certificate.has_expired:
            return (
                f"our certificate {self.path} {self.certificate.expiry_warning()}; run "
                "`pplpd cert renew`, reload, and send each peer the new card"
            )
        return next((self._warning(each) for each in self.authorities if each.has_expired), None)

    def authority_warnings(self) -> list[str]:
        return [self._warning(each) for each in self.authorities if each.expiry_warning()]

    def _warning(self, authority: Certificate) -> str:
        return (
            f"our authority's certificate {printable(authority.subject)} in {self.path} "
            f"{authority.expiry_warning()}; replace it there, or delete it, since peers need only "
            "the first certificate. Then reload"
        )


def generate(name: str) -> tuple[str, str]:
    """Make a new key and its self-signed certificate, both as PEM."""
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
        .not_valid_before(now - timedelta(days=1))  # The peer's clock may be behind.
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, None)
    )
    key_pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return key_pem.decode(), certificate.public_bytes(serialization.Encoding.PEM).decode()


class Contexts(NamedTuple):
    """The TLS contexts for the connections that we accept, and for those that we open."""

    server: ssl.SSLContext
    client: ssl.SSLContext


def make_contexts(key: Path, certificate: Path, pins: Iterable[Certificate]) -> Contexts:
    """Make contexts that present our certificate, and require one that chains to a pin."""

    def refuse_password() -> NoReturn:
        raise InputError(
            f"the key {key} is encrypted, and a daemon cannot ask for a password; "
            "store it without one, in a file of mode 0600"
        )

    trusted = b"".join(pin.der for pin in pins)
    # Avoid `create_default_context`, which would write session keys to SSLKEYLOGFILE.
    contexts = Contexts(
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    )
    contexts.server.num_tickets = 0
    for context in contexts:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags = ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        try:
            context.load_cert_chain(certificate, key, refuse_password)
        except OSError as error:
            raise InputError(
                f"{key} is not a PEM key that belongs to {certificate} ({tls_reason(error)})"
            ) from None
        if trusted:
            context.load_verify_locations(cadata=trusted)
    return contexts


def try_handshake(key: Path, chain: Chain) -> None:
    """Shake hands with ourselves in memory, and raise InputError if peers would reject us."""
    contexts = make_contexts(key, chain.path, [chain.certificate])
    to_server, to_client = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = contexts.client.wrap_bio(to_client, to_server)
    server = contexts.server.wrap_bio(to_server, to_client, server_side=True)
    try:
        for side in (client, server, client, server):
            with suppress(ssl.SSLWantReadError):
                side.do_handshake()
    except ssl.SSLError as error:
        raise InputError(
            chain.why_expired()
            or f"peers would reject {chain.path}: {tls_reason(error)}. It and its authorities must "
            "be valid today, for both server and client use; `pplpd cert renew` makes one that is"
        ) from None


def tls_reason(error: BaseException) -> str:
    words = getattr(error, "verify_message", None) or getattr(error, "reason", None)
    return words.lower().replace("_", " ") if words else cause(error)
