"""A moment as a user writes it: a date, a time, or how long ago. Without a zone, it is in UTC."""

from contextlib import suppress
from datetime import UTC, date, datetime, time

from pplpd.model.errors import InputError
from pplpd.model.toml_files import Duration


def span_of(text: str, now: float) -> tuple[float, float]:
    """When the day or the second that the text names begins, and when it has ended."""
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
