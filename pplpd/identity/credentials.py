"""Our own key and certificate and, during a renewal, the next ones."""

import os
import stat
from pathlib import Path
from typing import NamedTuple

from pplpd.config.daemon import Config
from pplpd.config.files import read_small_text, write_atomically
from pplpd.errors import InputError
from pplpd.identity.certificates import Certificate, generate, parse_certificates
from pplpd.identity.contexts import rehearse
from pplpd.text import cause

# A renewal that nobody activated takes over by itself this long before the old one expires.
_TAKE_OVER_DAYS = 1


class Credential(NamedTuple):
    key: Path
    certificate: Path

    def read_certificate(self) -> Certificate:
        """The first in the file; an authority's chain may follow it."""
        return parse_certificates(read_small_text(self.certificate), self.certificate)[0]

    def check(self) -> None:
        try:
            with self.key.open("rb") as file:
                mode = stat.S_IMODE(os.fstat(file.fileno()).st_mode)
        except OSError as error:
            raise InputError(
                f"cannot read the key {self.key}: {cause(error)}; it must exist, and belong to "
                "the user that runs pplpd"
            ) from None
        if mode & 0o077:
            raise InputError(
                f"others can read or change the key (mode {mode:04o}); run `chmod 600 {self.key}`"
            )
        rehearse(self.key, self.certificate, self.read_certificate())

    def create(self, name: str, brought: "Credential | None") -> None:
        """Write a new key and certificate, or copies of those that the holder brings."""
        if brought:
            rehearse(brought.key, brought.certificate, brought.read_certificate())
        key, certificate = map(read_small_text, brought) if brought else generate(name)
        write_atomically(self.key, key, 0o600)
        write_atomically(self.certificate, certificate)


def current_credential(config: Config) -> Credential:
    return Credential(config.key, config.certificate)


def _next_credential(config: Config) -> Credential:
    key, certificate = (path.with_name(path.name + ".next") for path in current_credential(config))
    return Credential(key, certificate)


def credentials(config: Config) -> list[Credential]:
    """The ones that we may present, in the order of their turn."""
    current, following = current_credential(config), _next_credential(config)
    if not following.certificate.exists():
        return [current]
    if not following.key.exists():
        raise InputError("a change of certificate was cut short; run `pplpd cert activate`")
    return [following] if is_due(current.read_certificate()) else [current, following]


def is_due(certificate: Certificate) -> bool:
    return certificate.days_left < _TAKE_OVER_DAYS


def renew(config: Config, brought: Credential | None) -> None:
    following = _next_credential(config)
    if following.certificate.exists():
        raise InputError(
            "a renewal is under way; finish it with `pplpd cert activate`, or give it up by "
            f"deleting {following.certificate}"
        )
    following.create(config.name, brought)
    # Root renews, and the daemon's user must be able to read the result.
    if os.geteuid() == 0 and config.key.exists():
        owner = config.key.stat()
        os.chown(following.key, owner.st_uid, owner.st_gid)


def activate(config: Config) -> None:
    following = _next_credential(config)
    if not following.certificate.exists():
        raise InputError("no renewal is under way; start one with `pplpd cert renew`")
    if following.key.exists():
        following.key.replace(config.key)
    following.certificate.replace(config.certificate)
