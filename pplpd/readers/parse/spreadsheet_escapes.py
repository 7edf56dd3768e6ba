"""What programs put round a value so that a spreadsheet keeps it as text: `="007"` and `'+44`."""

import re
from functools import cache


@cache
def escape_pattern(*, numbers: bool) -> str:
    """The value is in group 1 or 2. Python and Arrow read the pattern alike."""
    digits = "|[0-9]+" if numbers else ""
    return rf"""^[ \t]*(?:'([=+@-](?:.*[^' \t])?{digits})|="([^"]*)")[ \t]*$"""


def unescaped(value: str, *, numbers: bool) -> str:
    if not value.startswith(("'", "=")):
        return value
    return re.sub(escape_pattern(numbers=numbers), r"\1\2", value)
