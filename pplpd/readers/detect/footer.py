"""Whether the last rows of a table are a footer.

A stray link changes no other pair's count, but a lost one does. So a last row that fits the table
is a link, unless its numbers prove it a total. One that does not fit is a footer only if it reads
like a remark. Else it is a bad row, and so a file that was cut short is refused.
"""

import re
from typing import Literal

from pplpd.readers.detect.columns import NUMBERS, columns_of, is_word, kind_of
from pplpd.readers.detect.remarks import (
    CLOSING_WORD,
    TOTAL,
    counts_rows,
    follows_gap,
    summed_columns,
)
from pplpd.readers.parse.description import Description, Note
from pplpd.readers.parse.dialect import Row

_THOUSANDS = re.compile(r"(?<=\d)[,. ](?=\d{3})")

Verdict = Literal["footer", "probably a footer", "probably a link", "link"]


def describe_footer(
    rows: list[Row], remarks: int, described: Description, *, is_whole: bool
) -> Description:
    """`rows` are the first and the last of the table, or all of them. So many are `remarks`."""
    for count in range(min(remarks, len(rows) - 1), 0, -1):
        verdict = _verdict(rows[: len(rows) - count + 1], described, is_whole=is_whole)
        is_footer = verdict.endswith("footer")
        if verdict != "link":
            text = "was read as the start of a footer" if is_footer else "was read as a link"
            text += f"; set `footer` to {count - 1} if it is a link, and else to {count}"
            described = described.with_notes(Note(rows[-count].line, text, verdict != "footer"))
        if is_footer:
            return described.with_options(footer=count)
    return described


def _verdict(rows: list[Row], described: Description, *, is_whole: bool) -> Verdict:
    """On the last of the rows."""
    *above, fields = (row.fields for row in rows)
    new = {*fields}.difference(*above, [""])
    is_total = any(map(TOTAL.fullmatch, new))
    names_a_node = any(cell and cell not in new and kind_of(cell) not in NUMBERS for cell in fields)
    if not (described.admits(len(fields)) and all(fields[end] for end in described.ends)):
        return "footer" if not names_a_node else "probably a footer" if is_total else "link"

    count = len(above) if is_whole else rows[-2].line - rows[0].line + 1
    # A header may have been taken for a link.
    counts = f"{count}" if described.names else f"({count}|{count - 1})"
    if counts_rows(fields):
        is_true = re.search(rf"\b{counts}\b|^\(\d+ row", _THOUSANDS.sub("", " ".join(fields)))
        return "footer" if is_true else "probably a link"
    summed = summed_columns(fields, above, is_whole=is_whole) if is_whole or is_total else []
    numbers = [_THOUSANDS.sub("", fields[end]).lstrip("0") for end in described.ends]
    is_proved = any(re.fullmatch(counts, n) for n in numbers) or {*summed} & {*described.ends}
    if is_proved and any(map(TOTAL.match, new)):
        return "footer" if is_total and (is_whole or not summed) else "probably a footer"

    # Words that stand apart from the table, or are nothing like its ids, do not fit it either.
    columns = columns_of(above, max(described.ends) + 1)
    is_foreign = all(kind_of(fields[end]) != columns[end].kind for end in described.ends)
    is_apart = follows_gap(rows, len(above)) or len(fields) < len(above[-1]) == described.width
    is_sentence = _is_sentence(fields, is_spaced=described.dialect.separator == "space")
    is_closing = is_sentence or any(map(CLOSING_WORD.fullmatch, new))
    is_misfit = (is_closing and is_apart) or (is_sentence and is_foreign)
    if (summed or is_misfit) and not names_a_node:
        return "probably a footer"
    return "probably a link" if summed or is_total or is_sentence else "link"


def _is_sentence(fields: list[str], *, is_spaced: bool) -> bool:
    if is_spaced:
        return len(fields) > 2 and is_word(fields[1])
    return len(fields[0].split()) > 3 or kind_of("".join(fields[1:2])) == "times"
