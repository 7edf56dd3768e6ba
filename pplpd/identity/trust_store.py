"""Who we are and whom we know, as read at one start or reload."""

from typing import NamedTuple

from pplpd.config.daemon import Config
from pplpd.config.peers import PeerSettings, Policy, load_peer_settings
from pplpd.errors import InputError
from pplpd.identity.certificates import Certificate, Chain, Contexts, make_contexts
from pplpd.identity.holder import credentials, is_due
from pplpd.identity.pairing import check_modes, pinned, unknown_peer


class Peer(NamedTuple):
    """Another holder: its file in peers/, and the certificates that we pin for it."""

    name: str
    settings: PeerSettings
    pins: list[Certificate]

    @property
    def latest_pin(self) -> Certificate:
        return max(self.pins, key=lambda pin: pin.expires)

    def accepts(self, der: bytes) -> bool:
        # A pinned authority would admit whatever it signs, so the bytes must match too.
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
        self.own_name = config.name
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
            credential.check()
            self._own.append(
                LocalIdentity(
                    credential.read_chain(),
                    make_contexts(credential.key, credential.certificate, owners),
                )
            )

    @property
    def own(self) -> LocalIdentity:
        return self._own[-1] if is_due(self._own[0].certificate) else self._own[0]

    @property
    def policies(self) -> dict[str, Policy]:
        return {name: peer.settings.answer for name, peer in self.peers.items()}

    def peer(self, name: str) -> Peer:
        if name not in self.peers:
            raise unknown_peer(name, list(self.peers))
        return self.peers[name]

    def identify(self, der: bytes) -> Peer | None:
        return next((peer for peer in self.peers.values() if peer.accepts(der)), None)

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
