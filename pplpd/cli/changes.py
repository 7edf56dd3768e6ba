"""What differs between two files for one peer, and which of the changes loosen a limit."""

import math
from datetime import date
from typing import Any

import msgspec
import tomlkit

from pplpd.core.policy import PeerSettings
from pplpd.model.text import duration, size
from pplpd.model.values import Duration, Size

# Of each of these, the value that protects us.
_SAFE_CHOICES = {"ask.mode": "blind", "direct_links": "hide"}


class Change(msgspec.Struct, frozen=True):
    """A key's values, in words."""

    before: str
    after: str
    looser: bool


def changes_between(old: PeerSettings, new: PeerSettings) -> dict[str, Change]:
    before, after = _values(old), _values(new)
    return {
        key: Change(_words(before[key]), _words(value), _is_looser(key, before[key], value))
        for key, value in after.items()
        if value != before[key]
    }


def _values(settings: PeerSettings) -> dict[str, Any]:
    ask = {f"ask.{key}": value for key, value in msgspec.structs.asdict(settings.ask).items()}
    return {"address": settings.address, **ask, **msgspec.structs.asdict(settings.answer)}


def _is_looser(key: str, before: Any, after: Any) -> bool:
    if isinstance(after, str):
        return bool(before == _SAFE_CHOICES.get(key))
    if isinstance(after, tuple):
        return not set(after) <= set(before)
    if key == "window":  # budgets renew sooner
        return bool(after < before)
    no_limit = date.max if key == "expires" else math.inf
    before, after = (no_limit if value is None else value for value in (before, after))
    return bool(after > before)


def _words(value: Any) -> str:
    if isinstance(value, Duration | Size):
        return duration(value) if isinstance(value, Duration) else size(value)
    if isinstance(value, str):
        return f'"{value}"'
    return "none" if value is None else tomlkit.item(value).as_string()
