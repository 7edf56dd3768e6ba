"""TLS 1.3 contexts that trust the pinned certificates and nothing else."""

import ssl
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

from pplpd.errors import InputError
from pplpd.identity.certificates import Certificate
from pplpd.text import cause


class Contexts(NamedTuple):
    server: ssl.SSLContext
    client: ssl.SSLContext


def make_contexts(key: Path, certificate: Path, pins: Iterable[Certificate]) -> Contexts:
    def refuse_password() -> NoReturn:
        raise InputError(
            f"the key {key} is encrypted, and a daemon cannot ask for a password; "
            "store it without one, in a file of mode 0600"
        )

    trusted = b"".join(pin.der for pin in pins)
    # Bare contexts: `create_default_context` would write session keys to SSLKEYLOGFILE.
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


def rehearse(key: Path, path: Path, certificate: Certificate) -> None:
    """Shake hands with ourselves, to find now what peers would reject later."""
    contexts = make_contexts(key, path, [certificate])
    to_server, to_client = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = contexts.client.wrap_bio(to_client, to_server)
    server = contexts.server.wrap_bio(to_server, to_client, server_side=True)
    try:
        for side in (client, server, client, server):
            with suppress(ssl.SSLWantReadError):
                side.do_handshake()
    except ssl.SSLError as error:
        raise InputError(
            f"peers would reject {path}: {tls_reason(error)}. It must be valid today, for both "
            "server and client use; `pplpd cert renew` makes one that is"
        ) from None


def tls_reason(error: BaseException) -> str:
    words = getattr(error, "verify_message", None) or getattr(error, "reason", None)
    return words.lower().replace("_", " ") if words else cause(error)
