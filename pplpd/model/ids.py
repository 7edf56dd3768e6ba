"""Id schemes: the one spelling of an id that both sides agree on.

Errors here never repeat the id, since they may end up in a log.
"""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings, Scheme
from pplpd.model.text import MAX_ID_BYTES

_INTEGER = re.compile(r"[+-]?[0-9]+")
_EMAIL = re.compile(r'[^\s@<>,;:"]+@[^\s@<>,;:".]+(\.[^\s@<>,;:".]+)*')
_HEX = re.compile(r"(?:0x|\\x|urn:uuid:)?([0-9a-f]+(?:-[0-9a-f]+)*)")

# This is checked first, because phonenumbers would turn letters into digits, and drop extensions.
_PHONE = re.compile(r"(tel:)?[\d\s+()./\u2010-\u2015\u2212-]+")
_SAVED_AS_FLOAT = re.compile(r"\+?\d+\.0")
_INTERNATIONAL = re.compile(r"[^\d+]*\+[^+]*")
_MAX_DIGITS = 15
# Up to this length, a national number may begin with its country's code by chance.
_NATIONAL_DIGITS = 10


@dataclass(frozen=True)
class IdScheme:
    """How ids are normalised."""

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
        """Return the agreed spelling of an id, which may already carry one of the prefixes."""
        for spelling in (text.lstrip(), _composed(text.lstrip())):
            for prefix in self.prefixes:
                if spelling.startswith(prefix):
                    return self.with_prefix(prefix, spelling.removeprefix(prefix))
        return self.with_prefix("", text)

    def spellings(self, text: str) -> list[str]:
        """List the spellings under which an id may be stored: normalised, and as it is given.

        Both are needed, because the ids in a peer's queries are stored as the peer sent them.
        """
        _check(text)
        with suppress(InputError):
            return list(dict.fromkeys([self.normalise(text), text]))
        return [text]

    def with_prefix(self, prefix: str, text: str) -> str:
        """Normalise an id that has no prefix, as in a graph file, and put `prefix` before it."""
        text = _composed(text.strip())
        _check(text)
        match self.name:
            case "integer":
                text = _integer(text)
            case "email":
                text = _email(text)
            case "phone":
                text = _phone(text, self.region)
            case "hex":
                text = _hex(text)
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


def _hex(text: str) -> str:
    bare = text[1:-1] if text[0] + text[-1] == "{}" else text
    if not (match := _HEX.fullmatch(bare.lower())):
        raise InputError("the id is not hexadecimal, as the id scheme `hex` requires")
    return match[1].replace("-", "")


def _phone(text: str, region: str | None) -> str:
    """Normalise a phone number to E.164.

    phonenumbers is slow to import, so the functions below import it only when they are called.
    """
    text = _visible(text)
    if _PHONE.fullmatch(text) and not _SAVED_AS_FLOAT.fullmatch(text):
        if region and _lacks_only_plus(text, region):
            text = "+" + _digits(text)
        number = _e164(text, region)
        # A number that changes when it is read again could never be queried.
        if number and (number == text or _e164(number, None) == number):
            return number
        # Accept any length, since two holders' releases of phonenumbers may allow different ones.
        if _INTERNATIONAL.fullmatch(text) and 0 < len(_digits(text)) <= _MAX_DIGITS:
            return _of_any_length(text)
    advice = "" if region or "+" in text else " (a number without + needs `region`)"
    raise InputError(
        f"the id is not a whole phone number, as the id scheme `phone` requires{advice}"
    )


def could_be_foreign(text: str, region: str) -> bool:
    """Tell whether a number without +, which was read as one of `region`, is likely foreign."""
    from phonenumbers import ndd_prefix_for_region

    ours, foreign = _phone(text, region), "+" + _digits(text)
    if ours == foreign or _e164(foreign, None) != foreign:
        return False
    lacks_trunk_zero = ndd_prefix_for_region(region, True) == "0"
    excess = len(_digits(text)) - _NATIONAL_DIGITS
    is_long = excess > 1 or (excess == 1 and _is_in_use(foreign))
    return (lacks_trunk_zero and is_long) or not _is_in_use(ours)


def _visible(text: str) -> str:
    """Remove invisible characters, such as the direction marks that contact lists add."""
    if text.isascii():
        return text
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return visible.replace("\N{FULLWIDTH PLUS SIGN}", "+").strip()


def _digits(text: str) -> str:
    return "".join(str(int(c)) for c in text if c.isdecimal())


def _lacks_only_plus(text: str, region: str) -> bool:
    """Tell whether a number has the region's country code but no +, as in call records.

    In countries whose numbers vary in length, phonenumbers would add the code a second time.
    """
    from phonenumbers import country_code_for_region

    if "+" in text or len(digits := _digits(text)) <= _NATIONAL_DIGITS:
        return False
    return digits.startswith(str(country_code_for_region(region))) and _is_in_use("+" + digits)


def _is_in_use(number: str) -> bool:
    import phonenumbers

    try:
        return phonenumbers.is_valid_number(phonenumbers.parse(number))
    except phonenumbers.NumberParseException:
        return False


def _of_any_length(text: str) -> str:
    """Normalise a number whose length phonenumbers rejects, removing any trunk prefix."""
    number = "+" + _digits(text)
    for _ in range(_MAX_DIGITS):
        shorter = _e164(number, None, any_length=True) or number
        if len(shorter) >= len(number):
            break
        number = shorter
    return _e164(number, None) or number


def _e164(text: str, region: str | None, *, any_length: bool = False) -> str | None:
    import phonenumbers

    try:
        number = phonenumbers.parse(text, region)
    except phonenumbers.NumberParseException:
        return None
    # Judge by length alone: the lists of ranges in use differ from release to release.
    verdict = phonenumbers.is_possible_number_with_reason(number)
    if verdict != phonenumbers.ValidationResult.IS_POSSIBLE and not any_length:
        return None
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)
