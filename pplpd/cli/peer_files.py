"""Write, edit, compare and remove the files in peers/."""

import math
import os
import re
import tomllib
from collections.abc import MutableMapping, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple, get_args

import msgspec
import tomlkit

from pplpd.cli.holder import Card, contact_lines, own_certificates, read_card
from pplpd.core.answering.presets import Tables, mode_changes, preset
from pplpd.core.network.certificates import Certificate, parse_certificates
from pplpd.core.network.trust_store import check_modes, peer_file, pinned, unknown_peer
from pplpd.core.policy import (
    PRESETS,
    AskSettings,
    Mode,
    PeerSettings,
    Policy,
    hides_pair,
    load_peer_settings,
)
from pplpd.model.errors import InputError
from pplpd.model.settings import Config
from pplpd.model.system import rewrite, write_atomically
from pplpd.model.text import duration, size
from pplpd.model.toml_files import (
    FORMAT_VERSION,
    parse_table,
    read_small_text,
    read_table,
    validate,
)
from pplpd.model.values import Duration, Size

_LONGEST_VALUE = 1000
_DEFAULTS = {
    prefix + field.name: field.default
    for prefix, table in (("", PeerSettings), ("ask.", AskSettings), ("answer.", Policy))
    for field in msgspec.structs.fields(table)
}
_TOP_KEYS = ("address", "proxy", "dial")
_OWN_RULES = ("modes", "pairs_per_user")  # the keys of [ask] that no preset overwrites
_HEADINGS = {
    "ask": "How we ask this peer.",
    "answer": "What this peer may ask of us. `pplpd check` says what that can give away.",
}


class PendingPeer(NamedTuple):
    """A card that has been checked against the peers that we have."""

    card: Card
    pins: list[Certificate]
    path: Path
    known: PeerSettings | None  # These are its settings, if it is a peer already.
    twin: str | None  # This is an existing peer whose name differs only in case.

    @classmethod
    def of(cls, config: Config, card_path: Path) -> "PendingPeer":
        card, pins = read_card(card_path)
        if not set(pins).isdisjoint(own_certificates(config)):
            raise InputError(f"{card_path} is our own card; send it to the peer, and add theirs")
        if not (card.address or config.listen):
            raise InputError(
                f"{card.name} accepts no connections, and neither do we; one of you must set "
                "`listen`, and send a new card"
            )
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

    def text_with(self, policy: Tables) -> str:
        """Make the peer's whole file. A known peer keeps its route, and our rules for asking it."""
        text = f"version = {FORMAT_VERSION}\n{contact_lines(self.card.address, self.pins)}"
        if self.known:
            old = read_table(self.path)
            text += tomlkit.dumps({key: old[key] for key in ("proxy", "dial") if key in old})
            ask = {k: v for k, v in old.get("ask", {}).items() if k in _OWN_RULES} | policy["ask"]
            if ask["mode"] not in ask.get("modes", [ask["mode"]]):
                ask["mode"] = self.known.ask.mode
            policy = policy | {"ask": ask}
        for table, heading in _HEADINGS.items():
            text += f"\n# {heading}\n{tomlkit.dumps({table: policy[table]})}"
        return text

    def settings_of(self, text: str) -> PeerSettings:
        return validate(parse_table(text, self.path), PeerSettings, self.path)

    def write(self, policy: Tables) -> PeerSettings:
        return self._save(self.text_with(policy))

    def take_card(self, changes: Tables, *, replace: bool) -> PeerSettings:
        """Update a known peer's address, certificates and some keys, and keep the rest."""
        assert self.known
        old = self.known.address, parse_certificates(self.known.certificate, self.path)
        is_new = old != (self.card.address, self.pins)
        if is_new and not replace:
            raise InputError(
                f"the peer {self.card.name} exists, with another address or certificate; "
                "to take this card and keep the policy and budgets, add --replace"
            )
        document = tomlkit.parse(read_small_text(self.path))
        if is_new:
            document.update(tomlkit.parse(contact_lines(self.card.address, self.pins)))
        if not self.card.address:
            document.pop("address", None)
        for table, values in changes.items():
            document.setdefault(table, {}).update(values)
        return self._save(tomlkit.dumps(document)) if is_new or changes else self.known

    def _save(self, text: str) -> PeerSettings:
        settings = self.settings_of(text)
        self.path.parent.mkdir(exist_ok=True)
        # A known peer's file may hold the proxy's password, and so keeps its permissions.
        (rewrite if self.known else write_atomically)(self.path, text)
        return settings


def existing_file(config: Config, name: str) -> Path:
    # Listing the folder finds a broken file too, and keeps a name from leading outside it.
    files = {file.stem: file for file in config.peers.glob("*.toml")}
    if name not in files:
        raise unknown_peer(name, list(files))
    return files[name]


def check_pairing(
    config: Config, card: Path, *, replace: bool, blind: bool = False, ask_only: bool = False
) -> PendingPeer:
    """Check a card for `pair`. A mistyped name must not make a new peer, with fresh budgets."""
    pending = PendingPeer.of(config, card)
    pending.refuse_twin()
    tables, known = preset(PRESETS[0], 0, blind=blind, ask_only=ask_only), pending.known
    check_modes(config, pending.card.name, tables["answer"]["modes"])
    if blind and not ask_only and known and (why := known.ask.why_forbidden(tables["ask"]["mode"])):
        raise InputError(f"our file for {pending.card.name} {why}; add blind there first")
    if replace and not pending.known:
        raise InputError(
            f"there is no peer {pending.card.name} to replace; `pplpd peer list` shows their "
            "names. To add a new peer, with fresh budgets, drop --replace"
        )
    return pending


def pair(
    pending: PendingPeer,
    policy: str | None,
    links: int,
    *,
    replace: bool,
    blind: bool = False,
    suggest: bool = False,
    ask_only: bool = False,
) -> PeerSettings:
    """Write a peer's file, with budgets that suit a graph of so many `links`.

    A known peer keeps its policy unless one is named, and always keeps its `expires`.
    """
    modes, known = {"blind": blind, "suggest": suggest, "ask_only": ask_only}, pending.known
    tables = preset(policy or PRESETS[0], links, **modes)
    if known is None:
        return pending.write(tables)
    if known.answer.expires:
        tables["answer"]["expires"] = known.answer.expires
    if policy and replace:
        return pending.write(tables)
    wanted = pending.settings_of(pending.text_with(tables))
    if policy and (wanted.ask, wanted.answer) != (known.ask, known.answer):
        raise InputError(
            f"the peer {pending.card.name} exists, with another policy; to write {policy} over "
            "it, add --replace"
        )
    changes = mode_changes(known, links, **modes)
    if changes and not replace:
        raise InputError(
            f"the peer {pending.card.name} exists, and is not set up for that mode; to set "
            "it up, add --replace"
        )
    return pending.take_card(changes, replace=replace)


class Change(msgspec.Struct, frozen=True):
    """A setting's value before and after a new pairing, and whether it now protects us less."""

    before: str
    after: str
    looser: bool


def changes_between(old: PeerSettings, new: PeerSettings) -> dict[str, Change]:
    before, after = _values(old), _values(new)
    return {
        key: Change(_as_text(before[key]), _as_text(value), _is_looser(key, before[key], value))
        for key, value in after.items()
        if value != before[key]
    }


def _values(settings: PeerSettings) -> dict[str, Any]:
    ask = {f"ask.{key}": value for key, value in msgspec.structs.asdict(settings.ask).items()}
    return {"address": settings.address, **ask, **msgspec.structs.asdict(settings.answer)}


def _is_looser(key: str, before: Any, after: Any) -> bool:
    if key == "ask.mode":
        return hides_pair(before) and not hides_pair(after)
    if key == "ask.modes":
        before, after = (get_args(Mode) if modes is None else modes for modes in (before, after))
    if key == "address" or isinstance(after, str):
        return key == "direct_links" and after == "disclose"
    if isinstance(after, tuple):
        return not set(after) <= set(before)
    if key == "window":  # A shorter window renews the budgets sooner.
        return bool(after < before)
    no_limit = date.max if key == "expires" else math.inf
    before, after = (no_limit if value is None else value for value in (before, after))
    return bool(after > before)


def _as_text(value: Any) -> str:
    if isinstance(value, Duration | Size):
        return duration(value) if isinstance(value, Duration) else size(value)
    if isinstance(value, str):
        return f'"{value}"'
    return _as_toml(value) or "none"


class KeyEdit(msgspec.Struct, frozen=True):
    """A key's value before and after `peer set`, as TOML. None means that the key is absent."""

    before: str | None
    after: str | None


class PeerEdit:
    """The assignments of one `peer set`, which are checked together before any is saved."""

    def __init__(self, config: Config, name: str, assignments: Sequence[str]) -> None:
        self.path: Path = existing_file(config, name)
        self._key = config.key
        self.changes: dict[str, KeyEdit] = {}
        text = read_small_text(self.path)
        parse_table(text, self.path)  # This reports broken TOML in our own words.
        self._document = tomlkit.parse(text)
        for key, value in dict(map(_split, assignments)).items():
            self._assign(key, _value_of(key, value))
        table = parse_table(self._document.as_string(), self.path)
        self.settings = validate(table, PeerSettings, self.path, "nothing was changed")
        pinned(config, name, self.settings)
        check_modes(config, name, self.settings.answer.modes)

    def save(self) -> None:
        if "proxy" in self.changes and self.settings.proxy and self.settings.proxy.login:
            # Hide the password from analysts. The key's group is one that the daemon is in.
            with suppress(OSError):
                os.chown(self.path, -1, self._key.stat().st_gid)
                self.path.chmod(0o640)
        if self.changes:
            rewrite(self.path, self._document.as_string())

    def _assign(self, key: str, value: object) -> None:
        section, _, name = key.rpartition(".")
        table = self._document.setdefault(section, {}) if section else self._document
        if not isinstance(table, MutableMapping):
            raise InputError(f"{self.path}: `{section}` is not a table")
        before = _as_toml(table.get(name))
        if value is None:
            table.pop(name, None)
        else:
            table[name] = value
        if before != (after := _as_toml(value)):
            shown = (text and re.sub("://.*@", "://***@", text) for text in (before, after))
            self.changes[key] = KeyEdit(*shown)


def _split(assignment: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in assignment.partition("="))
    if not value:
        raise InputError(f"{assignment[:64]} has no value; write it like answer.pairs=5000")
    if len(value) > _LONGEST_VALUE:
        raise InputError(f"the value of {key[:64]} has over {_LONGEST_VALUE:,} characters")
    if key not in _TOP_KEYS and key.rpartition(".")[0] not in ("ask", "answer"):
        guess = f"did you mean answer.{key}?" if f"answer.{key}" in _DEFAULTS else None
        remedy = (
            guess or "a key is `address`, `proxy` or `dial`, or begins with `ask.` or `answer.`"
        )
        raise InputError(f"cannot set {key[:64]}; {remedy}")
    return key, value


def _value_of(key: str, text: str) -> object:
    """Parse a value as TOML. Also accept unquoted text, and a list written as a,b."""
    default = _DEFAULTS.get(key, "")
    if default is None and text == "none":
        return None
    if re.fullmatch(r"[1-9][0-9]{0,2}(,[0-9]{3}){1,6}", text):  # We print numbers with commas.
        return int(text.replace(",", ""))
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        if (table := tomllib.loads(f"value = {text}")).keys() == {"value"}:
            return table["value"]
    if isinstance(default, tuple) or key == "ask.modes":
        return [item.strip() for item in text.strip("[]").split(",")]
    return text


def _as_toml(value: Any) -> str | None:
    return None if value is None else tomlkit.item(value).as_string()
