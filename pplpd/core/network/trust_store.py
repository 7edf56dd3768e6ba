"""Our own certificates and keys, and the peers that we trust, as read at one start or reload."""

import os
import stat
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pplpd.core.network.certificates import (
    Certificate,
    Chain,
    Contexts,
    generate,
    make_contexts,
    parse_certificates,
    try_handshake,
)
from pplpd.core.policy import PeerSettings, Policy, load_peer_settings
from pplpd.model import unit
from pplpd.model.errors import InputError
from pplpd.model.settings import Config
from pplpd.model.system import write_atomically
from pplpd.model.text import cause
from pplpd.model.toml_files import load, read_small_text

# A renewal that nobody activated takes over by itself this long before the old one expires.
_TAKE_OVER_DAYS = 1
_FOR_A_MOUNTED_KEY = (
    ". In a container, mount it for the daemon's group with the mode 0440, and set "
    "`allow_group_readable_key = true`"
)


class Peer(NamedTuple):
    """Another holder of a graph: its file in peers/, and the certificates that we pin for it."""

    name: str
    settings: PeerSettings
    pins: list[Certificate]

    @property
    def latest_pin(self) -> Certificate:
        return max(self.pins, key=lambda pin: pin.expires)

    def accepts(self, der: bytes) -> bool:
        # TLS would also admit whatever a pinned certificate has signed, so compare the bytes.
        return any(pin.der == der and not pin.has_expired for pin in self.pins)


class LocalIdentity(NamedTuple):
    """A certificate of ours, and the TLS contexts that present it."""

    chain: Chain
    contexts: Contexts

    @property
    def certificate(self) -> Certificate:
        return self.chain.certificate


class TrustStore:
    """The peers that we trust, and the identity that we show them."""

    def __init__(self, config: Config) -> None:
        self.own_name, self._config = config.name, config
        self.is_shared = bool(config.database)  # with other replicas
        # The stamps come first, so that a change while we read is noticed later.
        self._stamps = {file: _stamp(file) for file in config.peers.glob("*.toml")}
        self.peers = {
            name: Peer(name, settings, pinned(config, name, settings))
            for name, settings in load_peer_settings(config.peers).items()
        }
        owners: dict[Certificate, str] = {}
        for peer in self.peers.values():
            check_modes(config, peer.name, peer.settings.answer.modes)
            for pin in peer.pins:
                if (other := owners.setdefault(pin, peer.name)) != peer.name:
                    raise InputError(
                        f"the peers {other} and {peer.name} have the same certificate; remove one"
                    )
        self._own = []
        for credential in credentials(config):
            credential.check(group_may_read=config.allow_group_readable_key)
            self._own.append(
                LocalIdentity(
                    credential.read_chain(),
                    make_contexts(credential.key, credential.certificate, owners),
                )
            )

    @property
    def own(self) -> LocalIdentity:
        """The identity to present now: a renewal, if the old certificate is about to expire."""
        return self._own[-1] if _is_about_to_expire(self._own[0].certificate) else self._own[0]

    @property
    def policies(self) -> dict[str, Policy]:
        return {name: peer.settings.answer for name, peer in self.peers.items()}

    def peer(self, name: str) -> Peer:
        if name not in self.peers:
            raise unknown_peer(name, list(self.peers))
        return self.peers[name]

    def changed_settings(self, name: str) -> PeerSettings | None:
        """Read a peer's file only if it has changed since it was loaded, and is valid."""
        file = peer_file(self._config, name)
        if _stamp(file) != self._stamps.get(file):
            with suppress(InputError):  # `status` reports a file that cannot be loaded
                return load(file, PeerSettings)
        return None

    def identify(self, der: bytes) -> Peer | None:
        return next((peer for peer in self.peers.values() if peer.accepts(der)), None)

    def peer_warnings(self) -> Iterator[str]:
        for name, peer in self.peers.items():
            yield from peer_warnings(self._config, name, peer.settings)

    def expiry_warnings(self) -> list[str]:
        warnings = [
            f"the certificate of {peer.name} {warning}; ask for a new card"
            for peer in self.peers.values()
            if (warning := peer.latest_pin.expiry_warning())
        ]
        if warning := self.own.certificate.expiry_warning():
            step = "renew" if self.own is self._own[-1] else "activate"
            warnings.insert(0, f"our certificate {warning}; run `pplpd cert {step}`")
        return warnings + self.own.chain.authority_warnings()


class Credential(NamedTuple):
    """The files of a private key and its certificate."""

    key: Path
    certificate: Path

    def read_chain(self) -> Chain:
        return Chain.parse(read_small_text(self.certificate), self.certificate)

    def read_certificate(self) -> Certificate:
        return self.read_chain().certificate

    def check(self, *, group_may_read: bool) -> None:
        """Raise InputError unless the key is private, and peers would accept the certificate."""
        advice = "" if unit.is_service() else _FOR_A_MOUNTED_KEY
        try:
            with self.key.open("rb") as file:
                mode = stat.S_IMODE(os.fstat(file.fileno()).st_mode)
        except OSError as error:
            raise InputError(
                f"cannot read the key {self.key}: {cause(error)}; it must exist, and belong to "
                f"the user that runs pplpd{advice}"
            ) from None
        if group_may_read and unit.is_service():
            raise InputError(unit.KEY_MUST_BE_PRIVATE)
        if mode & (0o037 if group_may_read else 0o077):
            raise InputError(
                f"others can read or change the key (mode {mode:04o}); run `chmod 600 {self.key}`"
                + advice
            )
        try_handshake(self.key, self.read_chain())

    def create(self, name: str, brought: "Credential | None") -> None:
        """Write a new key and certificate, or copy the operator's own from `brought`."""
        if brought:
            try_handshake(brought.key, brought.read_chain())
        key, certificate = map(read_small_text, brought) if brought else generate(name)
        write_atomically(self.key, key, 0o600)
        write_atomically(self.certificate, certificate)


def next_credential(config: Config) -> Credential:
    return Credential(Path(f"{config.key}.next"), Path(f"{config.certificate}.next"))


def credentials(config: Config) -> list[Credential]:
    """Return the credentials that we may present: the current one, and then any renewal."""
    current, following = Credential(config.key, config.certificate), next_credential(config)
    if not following.certificate.exists():
        return [current]
    if not following.key.exists():
        raise InputError("a change of certificate was cut short; run `pplpd cert activate`")
    return [following] if _is_about_to_expire(current.read_certificate()) else [current, following]


def _is_about_to_expire(certificate: Certificate) -> bool:
    return certificate.days_left < _TAKE_OVER_DAYS


def unknown_peer(name: str, known: list[str]) -> InputError:
    peers = f"the peers are {', '.join(sorted(known))}" if known else "there are no peers yet"
    return InputError(
        f"unknown peer {name[:64]}: {peers}. Add one with `pplpd pair CARD` and `pplpd reload`"
    )


def peer_file(config: Config, name: str) -> Path:
    return config.peers / f"{name}.toml"


def pinned(config: Config, name: str, settings: PeerSettings) -> list[Certificate]:
    return parse_certificates(settings.certificate, peer_file(config, name))


def check_modes(config: Config, name: str, modes: Collection[str]) -> None:
    if config.database and "blind" in modes:
        raise InputError(
            f"with `database`, {name} cannot be answered in mode blind: each replica would have an "
            "index of its own, and a balancer would send queries to the wrong one. Leave blind out "
            "of `modes` under [answer] in its file. We can still ask in that mode"
        )


def peer_warnings(config: Config, name: str, settings: PeerSettings) -> Iterator[str]:
    """Warn of settings in a peer's file that are valid, but probably not meant."""
    if settings.ask.modes and (why := settings.ask.why_forbidden(settings.ask.mode)):
        yield f"our file for {name} {why}, so a query without --mode is refused; set ask.mode"
    if settings.answer.modes and not (config.listen or settings.dial):
        yield (
            f"we accept no connections, so {name} cannot ask us. To let it, run `pplpd peer set "
            f"{name} dial=true`; or else set answer.modes=[]"
        )
    if settings.proxy and settings.proxy.login:
        with suppress(OSError):
            if (file := peer_file(config, name)).stat().st_mode & stat.S_IROTH:
                yield (
                    f"every user can read the proxy's password in {file}; let only the daemon "
                    "read that file"
                )


def _stamp(file: Path) -> tuple[int, int, int] | None:
    with suppress(OSError):
        status = file.stat()
        return status.st_ino, status.st_size, status.st_ctime_ns
    return None
