"""Sizes, durations, addresses and names, as an operator writes them."""

import re
from typing import Self

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,39}")
_QUANTITY = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,9})?)\s*([A-Za-z]*)\s*")
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%\w+)?)\]|([A-Za-z0-9._-]{1,253})):([0-9]{1,5})")


def check_name(name: str) -> None:
    """Names become file names, log fields and metric labels, so they are kept plain."""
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
    @classmethod
    def parse(cls, value: object) -> Self:
        units: dict[str, float] = {"": 1, "b": 1}
        for power, letter in enumerate("kmgt", 1):
            units |= {f"{letter}b": 1000**power, f"{letter}ib": 1024**power}
        return cls(_quantity(value, units, 'a size such as "512MiB" or "1GiB"'))


class Duration(float):
    """Seconds."""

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


class DatabaseUrl(str):
    """libpq reads the rest. It may hold a password, so no message may quote it."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str) or not re.fullmatch(r"postgres(ql)?://[^\0]*", value):
            raise ValueError('expected a URL such as "postgresql://pplpd@db.example.org/pplpd"')
        return cls(value)

    def __repr__(self) -> str:
        return "<DatabaseUrl>"
