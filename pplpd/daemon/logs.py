"""The log, with one line for each event: JSON for machines, and text for terminals and journald."""

import json
import os
import sys
import traceback
from contextlib import suppress
from datetime import UTC, datetime

import structlog
from structlog.typing import EventDict, Processor

from pplpd.core.snapshot import QueryEvent
from pplpd.model import unit
from pplpd.model.settings import LogSettings
from pplpd.model.text import printable

log = structlog.get_logger()

# A logger keeps the list that it was first used with, so this one is changed in place.
_PROCESSORS: list[Processor] = []


def configure_logging(settings: LogSettings) -> None:
    """Set the log up. A further call, as at a reload, changes it for every logger."""
    in_journal, style = unit.in_journal(), settings.format
    if style == "auto":
        style = "text" if in_journal or sys.stderr.isatty() else "json"

    def render(_logger: object, _method: str, event: EventDict) -> str:
        if unit.SYSLOG_PRIORITY[event["level"]] > unit.SYSLOG_PRIORITY[settings.level]:
            raise structlog.DropEvent
        if event.pop("exc_info", None):
            event["error"] = _describe_exception()
        now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        level, name = event.pop("level"), event.pop("event")
        if style == "json":
            line = json.dumps({"timestamp": now, "level": level, "event": name, **event})
        else:
            fields = (f"{key}={_word(value)}" for key, value in event.items() if value is not None)
            # The journal keeps the time and the level by itself.
            line = " ".join([*(() if in_journal else (now, f"{level:7}")), name, *fields])
        return unit.with_priority(line, level) if in_journal else line

    _PROCESSORS[:] = structlog.processors.add_log_level, render
    structlog.configure(
        processors=_PROCESSORS,
        logger_factory=lambda *_: _StandardError(),
        cache_logger_on_first_use=True,
    )


def log_query(event: QueryEvent) -> None:
    if event.outcome != "slowed":  # The guard sums those up, since a peer can cause any number.
        log.info(
            f"query.{event.role}",
            peer=event.peer,
            request=event.request,
            mode=event.mode,
            outcome=event.outcome,
            duration_ms=round(1000 * event.seconds, 2),
            **({"queries": event.queries} if event.queries > 1 else {}),
        )


class _StandardError:
    def info(self, line: str) -> None:
        # A full disk or a closed pipe under the log must not end a query.
        with suppress(OSError):
            os.write(2, f"{line}\n".encode(errors="backslashreplace"))

    warning = error = exception = info


def _word(value: object) -> str:
    if isinstance(value, str) and value and not set(value) & set(' "='):
        return printable(value)
    return printable(json.dumps(value, ensure_ascii=False))


def _describe_exception() -> str:
    """Give the current exception's type and origin. Its message could quote a key or an id."""
    error = sys.exception()
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[-1]
    frames = traceback.extract_tb(error.__traceback__ if error else None)[-6:]
    places = (f"{frame.filename.rpartition('/')[2]}:{frame.lineno}" for frame in reversed(frames))
    return f"{type(error).__name__} at {' < '.join(places)}"
