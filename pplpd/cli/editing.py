"""Changing some keys of a peer's file, as `peer set` does."""

import re
import tomllib
from collections.abc import MutableMapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import tomlkit

from pplpd.cli.pairing import existing_file
from pplpd.core.network.trust_store import check_modes, pinned
from pplpd.core.policy import PeerSettings, Policy
from pplpd.model.errors import InputError
from pplpd.model.settings import Config
from pplpd.model.toml_files import parse_table, read_small_text, rewrite, validate

_LONGEST_VALUE = 1000
_DEFAULTS = {f"answer.{field.name}": field.default for field in msgspec.structs.fields(Policy)}


class Change(msgspec.Struct, frozen=True):
    """A key's values, as TOML. None stands for a key that is absent."""

    before: str | None
    after: str | None


class PeerEdit:
    """Checks all the changes together, before any is saved."""

    def __init__(self, config: Config, name: str, assignments: Sequence[str]) -> None:
        self.path: Path = existing_file(config, name)
        self.changes: dict[str, Change] = {}
        text = read_small_text(self.path)
        parse_table(text, self.path)
        self._document = tomlkit.parse(text)
        for key, value in dict(map(_split, assignments)).items():
            self._assign(key, _value_of(key, value))
        table = parse_table(self._document.as_string(), self.path)
        self.settings = validate(table, PeerSettings, self.path, "nothing was changed")
        pinned(config, name, self.settings)
        check_modes(config, name, self.settings.answer.modes)

    def save(self) -> None:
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
            self.changes[key] = Change(before, after)


def _split(assignment: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in assignment.partition("="))
    if not value:
        raise InputError(f"{assignment[:64]} has no value; write it like answer.pairs=5000")
    if len(value) > _LONGEST_VALUE:
        raise InputError(f"the value of {key[:64]} has over {_LONGEST_VALUE:,} characters")
    if key != "address" and key.rpartition(".")[0] not in ("ask", "answer"):
        guess = f"did you mean answer.{key}?" if f"answer.{key}" in _DEFAULTS else None
        remedy = guess or "a key is `address`, or begins with `ask.` or `answer.`"
        raise InputError(f"cannot set {key[:64]}; {remedy}")
    return key, value


def _value_of(key: str, text: str) -> object:
    """TOML, or what a shell leaves of it: text without quotes, and a list as a,b."""
    default = _DEFAULTS.get(key, "")
    if default is None and text == "none":
        return None
    if re.fullmatch(r"[1-9][0-9]{0,2}(,[0-9]{3}){1,6}", text):  # as we print numbers
        return int(text.replace(",", ""))
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        if (table := tomllib.loads(f"value = {text}")).keys() == {"value"}:
            return table["value"]
    if isinstance(default, tuple):
        return [item.strip() for item in text.strip("[]").split(",")]
    return text


def _as_toml(value: Any) -> str | None:
    return None if value is None else tomlkit.item(value).as_string()
