"""Id schemes: the one spelling of an id that both sides agree on.

Errors here never repeat the id, since they may end up in a log.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import Self

from pplpd.config.graph import GraphSettings, Scheme
from pplpd.errors import InputError
from pplpd.graph import phones
from pplpd.text import MAX_ID_BYTES

_INTEGER = re.compile(r"[+-]?[0-9]+")
_EMAIL = re.compile(r'[^\s@<>,;:"]+@[^\s@<>,;:".]+(\.[^\s@<>,;:".]+)*')


@dataclass(frozen=True)
class IdScheme:
    name: Scheme = "exact"
    region: str | None = None
    prefixes: tuple[str, ...] = ()

    @classmethod
    def of(cls, settings: GraphSettings) -> Self:
        region = settings.region and settings.region.upper()
        if region:
            from phonenumbers import SUPPORTED_REGIONS

            if region not in SUPPORTED_REGIONS:
                raise InputError(f"`region` {region} is unknown; use a code such as DK, GB or US")
        return cls(settings.ids, region, settings.prefixes or ())

    def normalise(self, text: str) -> str:
        """The agreed spelling of an id that may already carry one of the prefixes."""
        for spelling in (text.lstrip(), _composed(text.lstrip())):
            for prefix in self.prefixes:
                if spelling.startswith(prefix):
                    return self.with_prefix(prefix, spelling.removeprefix(prefix))
        return self.with_prefix("", text)

    def with_prefix(self, prefix: str, text: str) -> str:
        """The agreed spelling of a bare id, as it stands in a graph file, behind `prefix`."""
        text = _composed(text.strip())
        _check(text)
        match self.name:
            case "integer":
                text = _integer(text)
            case "email":
                text = _email(text)
            case "phone":
                text = phones.normalise(text, self.region)
        _check(prefix + text)
        return prefix + text


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _check(text: str) -> None:
    if not text:
        raise InputError("the id is missing")
    if "\0" in text:
        raise InputError("the id holds a NUL character")
    try:
        length = len(text.encode())
    except UnicodeEncodeError:
        raise InputError("the id is not valid Unicode") from None
    if length > MAX_ID_BYTES:
        raise InputError(f"the id is longer than {MAX_ID_BYTES} bytes")


def _integer(text: str) -> str:
    if not _INTEGER.fullmatch(text):
        raise InputError("the id is not a whole number, as the id scheme `integer` requires")
    return str(int(text))


def _email(text: str) -> str:
    text = _composed(text.lower())
    if not (_EMAIL.fullmatch(text) and text.isprintable()):
        raise InputError("the id is not a bare address, as the id scheme `email` requires")
    return text
