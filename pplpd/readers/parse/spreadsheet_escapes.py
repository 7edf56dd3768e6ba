"""What programs put round a value so that a spreadsheet keeps it as text: `="007"` and `'+44`."""

import re
from functools import cache

from pplpd.model.text import CELL_BORDER, FORMULA

# Our own results also have an apostrophe before each formula within an id.
INNER_GUARD = f"{CELL_BORDER}'{FORMULA}"


@cache
def escape_pattern(*, numbers: bool) -> str:
    """The value is in group 1 or 2. Python and Arrow read the pattern alike."""
    digits = "|[0-9]+" if numbers else ""
    return rf"""(?s)^[ \t]*(?:'([=+@-](?:.*[^' \t])?{digits})|="([^"]*)")[ \t]*$"""


def unescaped(value: str, *, numbers: bool) -> str:
    if not value.startswith(("'", "=")):
        return value
    if value[0] == "'" and re.search(INNER_GUARD, value):
        return re.sub(INNER_GUARD, r"\1\2", value[1:])
    return re.sub(escape_pattern(numbers=numbers), r"\1\2", value)
