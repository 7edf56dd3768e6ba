"""The kinds of value that a user writes in a settings file or a flag, and their parsers."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time
from typing import Self
from urllib.parse import unquote

from pplpd.model.errors import InputError

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,39}")
_QUANTITY = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,9})?)\s*([A-Za-z]*)\s*")
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%\w+)?)\]|([A-Za-z0-9._-]{1,253})):([0-9]{1,5})")


def check_name(name: str) -> None:
    """Refuse a name that is unfit to be a file name, a log field or a metric label."""
    if not _NAME.fullmatch(name):
        raise ValueError(
            "a name has 1 to 40 letters, digits, `.`, `_` or `-`, and starts with a letter or digit"
        )


def _quantity(value: object, units: dict[str, float], example: str) -> float:
    match = _QUANTITY.fullmatch(str(value))
    if not match or match[2].lower() not in units:
        raise ValueError(f"expected {example}")
    return float(match[1]) * units[match[2].lower()]


class Size(int):
    """A number of bytes."""

    @classmethod
    def parse(cls, value: object) -> Self:
        units: dict[str, float] = {"": 1, "b": 1}
        for power, letter in enumerate("kmgt", 1):
            units |= {f"{letter}b": 1000**power, f"{letter}ib": 1024**power}
        return cls(_quantity(value, units, 'a size such as "512MiB" or "1GiB"'))


class Duration(float):
    """A number of seconds."""

    @classmethod
    def parse(cls, value: object) -> Self:
        units = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
        return cls(_quantity(value, units, 'a duration such as "90s", "15m", "24h" or "7d"'))


class Address(str):
    """HOST:PORT, with an IPv6 host in brackets."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: object) -> Self:
        match = _ADDRESS.fullmatch(str(value))
        if not match or not 0 < int(match[3]) < 2**16:
            raise ValueError('expected HOST:PORT, such as "abc.example:7450" or "[::1]:7450"')
        try:
            (match[1] or match[2]).encode("idna")
        except UnicodeError:
            raise ValueError("the host has an empty or overlong part between its dots") from None
        return cls(value)

    @property
    def host(self) -> str:
        return self.rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.rpartition(":")[2])


class _Url(str):
    """A URL that may hold a password, so no message may quote it."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class ProxyUrl(_Url):
    """SCHEME://[USER:PASSWORD@]HOST:PORT, where the scheme is http or socks5."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str) or not re.match("(http|socks5h?)://", value):
            raise ValueError(
                'the scheme must be http or socks5, as in "http://proxy.example:3128" or '
                '"socks5://USER:PASSWORD@proxy.example:1080"'
            )
        url = cls(value)
        Address.parse(url.address)
        if not all(re.fullmatch("[ -~]{,255}", part) for part in url.login or ()):
            raise ValueError(
                "its user name and password may each have 255 printable ASCII characters"
            )
        return url

    @property
    def is_http(self) -> bool:
        return self.startswith("http:")

    @property
    def address(self) -> Address:
        return Address(self.partition("://")[2].rpartition("@")[2].removesuffix("/"))

    @property
    def login(self) -> tuple[str, str] | None:
        user, _, password = self.partition("://")[2].rpartition("@")[0].partition(":")
        return (unquote(user), unquote(password)) if user or password else None


class DatabaseUrl(_Url):
    """A URL for libpq."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str) or not re.fullmatch(r"postgres(ql)?://[^\0]*", value):
            raise ValueError(
                'expected a URL with the scheme postgresql, as in "postgresql://pplpd@db.example.org/pplpd"'
            )
        return cls(value)


class Share(float):
    """A fraction from 0 to 1, which is written as a percentage."""

    @classmethod
    def parse(cls, value: object) -> Self:
        match = re.fullmatch(r"\s*([0-9]{1,3}(?:\.[0-9]{1,9})?)\s*%\s*", str(value))
        if not match or float(match[1]) > 100:
            raise ValueError('expected a share from "0%" to "100%", such as "20%"')
        return cls(float(match[1]) / 100)


def span_of(text: str, now: float) -> tuple[float, float]:
    """Parse a date, a time or a duration ago, and return the start and end of what it names.

    A date spans a day, and a time a second. A time without a zone is in UTC.
    """
    with suppress(ValueError):
        return (now - Duration.parse(text),) * 2
    with suppress(ValueError):
        start = datetime.combine(date.fromisoformat(text), time(), UTC).timestamp()
        return start, start + 86400
    today = datetime.fromtimestamp(now, UTC).date()
    for written in (text, f"{today}T{text}" if ":" in text else ""):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(written)
            start = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
            return start, start + (0 if moment.microsecond else 1)
    raise InputError(
        f"{text[:64]!r} is not a date such as 2026-01-31, a time such as 2026-01-31T12:00:00Z, or "
        "a duration such as 24h"
    )
