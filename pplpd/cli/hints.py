"""Making the commands that a message suggests ready to paste.

A message puts a command in backticks if its reader should run it, and in double quotes if a
peer's holder should. Only the first kind gets our `-c`.
"""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_HINT = re.compile(r"(?<=`pplpd )([a-z]+)[^`]*(?=`)")
_options = ContextVar[Mapping[str, str]]("options")


@contextmanager
def hinting(config: str | None, commands: list[str]) -> Iterator[None]:
    """`config` is what `-c` was given, and `commands` are those that take it."""
    options = dict.fromkeys(commands, f" -c {shlex.quote(config)}") if config else {}
    token = _options.set(options)
    try:
        yield
    finally:
        _options.reset(token)


def complete_hints(text: str) -> str:
    options = _options.get({})
    return _HINT.sub(lambda hint: hint[0] + options.get(hint[1], ""), text)
