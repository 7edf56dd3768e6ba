"""What programs put round a value so that a spreadsheet keeps it as text: `="007"` and `'+44`."""

import re
from collections.abc import Iterable
from functools import cache

_GUARDED_NUMBER = re.compile(r"""(^|[\t,;| "])'[0-9]+($|[\t,;| "])""")


@cache
def guard_pattern(*, numbers: bool) -> str:
    """The value is in group 1 or 2. Python and Arrow read the pattern alike."""
    digits = "|[0-9]+" if numbers else ""
    return rf"""^[ \t]*(?:'([=+@-](?:.*[^' \t])?{digits})|="([^"]*)")[ \t]*$"""


def unguarded(value: str, *, numbers: bool = False) -> str:
    if not value.startswith(("'", "=")):
        return value
    return re.sub(guard_pattern(numbers=numbers), r"\1\2", value)


def guards_numbers(lines: Iterable[str]) -> bool:
    """A lone `'90` may be an id, so this guard counts only where most lines have it."""
    found = [bool(_GUARDED_NUMBER.search(line)) for line in lines if line]
    return 2 * sum(found) >= len(found) > 0
