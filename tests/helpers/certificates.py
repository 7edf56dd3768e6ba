"""Certificates that pplpd would not make: short-lived, expired, or from an authority."""

import secrets
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def write_key(path, key, password=None):
    encryption = (
        serialization.BestAvailableEncryption(password)
        if password
        else serialization.NoEncryption()
    )
    path.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
    )
    path.chmod(0o600)


def issue(folder, *, days=90, authority=False, issuer=None, uses=None):
    """Write pplpd.key and pplpd.crt into the folder."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string(f"CN={secrets.token_hex(4)}")
    signer = issuer or SimpleNamespace(key=key, name=name, pem="")
    builder = x509.CertificateBuilder(
        signer.name,
        name,
        key.public_key(),
        x509.random_serial_number(),
        now - timedelta(10),
        now + timedelta(days),
    )
    for extension in (
        x509.BasicConstraints(ca=authority, path_length=None),
        x509.KeyUsage(True, False, False, False, False, authority, False, False, False),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.key.public_key()),
        *([x509.ExtendedKeyUsage(uses)] if uses else []),
    ):
        builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
    pem = (
        builder.sign(signer.key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()
    )
    write_key(folder / "pplpd.key", key)
    (folder / "pplpd.crt").write_text(pem + signer.pem)
    return SimpleNamespace(key=key, name=name, pem=pem)
