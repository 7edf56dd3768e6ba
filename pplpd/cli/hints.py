"""Making the commands that a message suggests ready to paste.

A message puts a command in backticks if its reader should run it, and in double quotes if a
peer's holder should. Only the first kind gets our `-c`.
"""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_HINT = re.compile(r"(?<=`pplpd )[a-z]+")
_with_option = ContextVar[Mapping[str, str]]("with_option")


@contextmanager
def hinting(config: str | None, commands: list[str]) -> Iterator[None]:
    """`config` is what `-c` was given, and `commands` are those that take it."""
    words = {name: f"-c {shlex.quote(config)} {name}" for name in commands} if config else {}
    token = _with_option.set(words)
    try:
        yield
    finally:
        _with_option.reset(token)


def complete_hints(text: str) -> str:
    words = _with_option.get({})
    return _HINT.sub(lambda command: words.get(command[0], command[0]), text)
