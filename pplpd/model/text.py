"""Decoding and escaping untrusted text, and formatting numbers and times for people."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from charset_normalizer import CharsetMatch, from_bytes

MAX_ID_BYTES = 1024
DAY = 86400

# Spreadsheets split on more than commas, and readers take # and % for comments.
_NEEDS_QUOTES = re.compile(r'[,;|"\s]|^[#%]')
# The first pattern matches where a spreadsheet may end a cell, the second where a formula starts.
CELL_BORDER, FORMULA = r"([;\t\r\n])", r"""(['" ]*[=+@-])"""
_INNER_FORMULA = re.compile(CELL_BORDER + FORMULA)
_LINES = re.compile(r"[\r\n]|^[ -~]+$")


def as_unicode(data: bytes) -> CharsetMatch | None:
    """Decode bytes in the Unicode encoding that they have, if any.

    Code pages are never tried, since a wrong guess would change ids. The library's test for
    garbled text is off, because ids are not prose. Almost any bytes are valid UTF-16, so without a
    byte-order mark it counts only if there is a NUL, and the text has line ends or is plain ASCII.
    """
    encodings = ["utf_8", "utf_16", "utf_32", *["utf_16_le", "utf_16_be"] * (b"\0" in data)]
    matches = from_bytes(data, cp_isolation=encodings, threshold=math.inf)
    return next((m for m in matches if m.encoding in encodings[:3] or _LINES.search(str(m))), None)


def printable(text: str) -> str:
    """Escape whatever could move a cursor, forge a log line or reorder a terminal's text."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def spreadsheet_safe(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet could see the start of a formula.

    A spreadsheet that splits at semicolons or tabs ignores our quotes, so a cell can also begin
    inside the text. If an apostrophe is added there, one is added in front too. Our readers take
    that as the sign to remove them all.
    """
    guarded, count = _INNER_FORMULA.subn(r"\1'\2", text)
    return "'" + guarded if count or text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def csv_quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 1e-6 <= share < 0.1 else f"{share:.0%}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def duration(seconds: float) -> str:
    for unit, length in (("days", DAY), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.1f} s"


def size(count: float) -> str:
    for unit, length in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= length:
            return f"{count / length:.1f} {unit}"
    return f"{count:.0f} B"


def cause(error: BaseException) -> str:
    """Return the operating system's words for an error, without the number and the path."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
