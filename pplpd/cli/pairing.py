"""The files in peers/: made from a card and a policy, renewed and removed."""

from pathlib import Path
from typing import NamedTuple

import tomlkit

from pplpd.cli.holder import Card, contact_lines, own_certificates, read_card
from pplpd.core.answering.presets import Tables, blind_changes, preset
from pplpd.core.network.certificates import Certificate, parse_certificates
from pplpd.core.network.trust_store import check_modes, peer_file, pinned, unknown_peer
from pplpd.core.policy import PRESETS, PeerSettings, load_peer_settings
from pplpd.model.errors import InputError
from pplpd.model.settings import Config
from pplpd.model.system import write_atomically
from pplpd.model.toml_files import (
    FORMAT_VERSION,
    load,
    parse_table,
    read_small_text,
    rewrite,
    validate,
)
from pplpd.storage.locks import locked

_HEADINGS = {
    "ask": "How we ask this peer.",
    "answer": "What this peer may ask of us. `pplpd check` says what that can give away.",
}


class PendingPeer(NamedTuple):
    """A card that has been checked against the peers that we have."""

    card: Card
    pins: list[Certificate]
    path: Path
    known: PeerSettings | None
    twin: str | None  # a peer whose name differs only in case

    @classmethod
    def of(cls, config: Config, card_path: Path) -> "PendingPeer":
        card, pins = read_card(card_path)
        if not set(pins).isdisjoint(own_certificates(config)):
            raise InputError(f"{card_path} is our own card; send it to the peer, and add theirs")
        others = load_peer_settings(config.peers)
        known = others.pop(card.name, None)
        for name, settings in others.items():
            if not set(pins).isdisjoint(pinned(config, name, settings)):
                raise InputError(f"that certificate is already pinned for the peer {name}")
        twin = next((name for name in others if name.lower() == card.name.lower()), None)
        return cls(card, pins, peer_file(config, card.name), known, None if known else twin)

    def twin_problem(self) -> str:
        return (
            f"the card's name {self.card.name} differs only in case from the peer {self.twin}, "
            "and a new name is a new peer, with fresh budgets"
        )

    def refuse_twin(self) -> None:
        if self.twin:
            raise InputError(
                f"{self.twin_problem()}. If they are one holder, ask for a card under the name "
                f"{self.twin}"
            )

    def write(self, policy: Tables) -> PeerSettings:
        """A whole new file."""
        text = f"version = {FORMAT_VERSION}\n{contact_lines(self.card.address, self.pins)}"
        for table, heading in _HEADINGS.items():
            text += f"\n# {heading}\n{tomlkit.dumps({table: policy[table]})}"
        settings = self.under(policy)
        self.path.parent.mkdir(exist_ok=True)
        write_atomically(self.path, text)
        return settings

    def under(self, policy: Tables) -> PeerSettings:
        contact = {"address": str(self.card.address), "certificate": self.card.certificate}
        return validate({**contact, **policy}, PeerSettings, self.path)

    def take_card(self, *, replace: bool) -> None:
        """For a known peer. Its policy and the comments in its file stay as they are."""
        assert self.known
        old = self.known.address, parse_certificates(self.known.certificate, self.path)
        if old == (self.card.address, self.pins):
            return
        if not replace:
            raise InputError(
                f"the peer {self.card.name} exists, with another address or certificate; "
                "to take this card and keep the policy and budgets, add --replace"
            )
        document = tomlkit.parse(read_small_text(self.path))
        document.update(tomlkit.parse(contact_lines(self.card.address, self.pins)))
        rewrite(self.path, tomlkit.dumps(document))

    def change(self, changes: Tables) -> PeerSettings:
        """For a known peer. The rest of its file stays as it is."""
        document = tomlkit.parse(read_small_text(self.path))
        for table, values in changes.items():
            document.setdefault(table, {}).update(values)
        text = tomlkit.dumps(document)
        settings = validate(parse_table(text, self.path), PeerSettings, self.path)
        rewrite(self.path, text)
        return settings


def remove_peer(config: Config, name: str) -> None:
    with locked(config.peers):
        existing_file(config, name).unlink()


def existing_file(config: Config, name: str) -> Path:
    # By listing, so that a broken file is found too, and a name cannot reach outside.
    files = {file.stem: file for file in config.peers.glob("*.toml")}
    if name not in files:
        raise unknown_peer(name, list(files))
    return files[name]


def check_pairing(config: Config, card: Path, *, replace: bool, blind: bool = False) -> PendingPeer:
    """A slip in a name must not make a new peer, since that would get fresh budgets."""
    pending = PendingPeer.of(config, card)
    pending.refuse_twin()
    check_modes(config, pending.card.name, ["blind"] * blind)
    if replace and not pending.known:
        raise InputError(
            f"there is no peer {pending.card.name} to replace; `pplpd peer list` shows their "
            "names. To add a new peer, with fresh budgets, drop --replace"
        )
    return pending


def pair(
    pending: PendingPeer, policy: str | None, links: int, *, replace: bool, blind: bool = False
) -> PeerSettings:
    """A known peer keeps its policy unless one is named, and always keeps its `expires`."""
    tables, known = preset(policy or PRESETS[0], links, blind=blind), pending.known
    if known is None:
        return pending.write(tables)
    if known.answer.expires:
        tables["answer"]["expires"] = known.answer.expires
    if policy and replace:
        return pending.write(tables)
    wanted = pending.under(tables)
    if policy and (wanted.ask, wanted.answer) != (known.ask, known.answer):
        raise InputError(
            f"the peer {pending.card.name} exists, with another policy; to write {policy} over "
            "it, add --replace"
        )
    changes = blind_changes(known, links) if blind else {}
    if changes and not replace:
        raise InputError(
            f"the peer {pending.card.name} exists, and is not set up for mode blind; to add that "
            "to its policy, add --replace"
        )
    pending.take_card(replace=replace)
    return pending.change(changes) if changes else load(pending.path, PeerSettings)
