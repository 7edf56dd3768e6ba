"""Guessing whether the last rows of a table are a footer.

`count_remarks` finds the last rows that read like remarks, and the table is described without
them. Once the whole text has been read, `describe_ending` decides which of them are a footer.

A stray link changes no other pair's count, but a lost one does. So a last row that fits the table
is a link, unless its numbers prove it a total. One that does not fit is a footer only if it reads
like a remark. Otherwise it is a bad row, so that a file which was cut short is refused.
"""

import re
from collections.abc import Iterator
from math import isclose
from typing import Literal

from pplpd.readers.detect.columns import NUMBERS, columns_of, is_word, kind_of
from pplpd.readers.detect.dialect import ROW_COUNT, start_of
from pplpd.readers.detect.request import Request
from pplpd.readers.parse.description import Description, Note, doubt
from pplpd.readers.parse.dialect import Dialect, Row, WholeLines, last_rows, unmarked_rows
from pplpd.readers.source.source import Text

_THOUSANDS = re.compile(r"(?<=\d)[,. ](?=\d{3})")

Verdict = Literal["footer", "probably a footer", "probably a link", "link"]

_MAX_REMARKS = 6

_TOTAL = re.compile(
    r"(?i)\W*((grand|sub|overall)[ -]?)?(total[ste]?|totaal|totaux|sum|summe|summa|suma|somme|"
    r"summary|gesamt\w*|insgesamt|i alt|razem|toplam|celkem|yhteensä|итого|всего|合计|合計|总计|"
    r"總計|합계|all|average|mean|count|number of|rows?|records?|trailer)\b:?"
)
_CLOSING_WORD = re.compile(
    rf"{_TOTAL.pattern}|\W*(end|eof|footer|page|time|elapsed|completion|generated|exported|"
    r"printed|created|source|note|only showing)\b:?"
)
_MENTIONS_ROWS = re.compile(r"(?i)\b\d+ (row|record)s?\b(?! \w)|^\d+ (edge|link)s$|^total: \d+$")


def describe_ending(text: Text, request: Request, described: Description) -> Description:
    """Add what is known only at the end: the footer, the comments, and a first row of sizes."""
    options, dialect = request.options, described.dialect
    last = last_rows(text.last, dialect, 2 * _MAX_REMARKS)
    first = unmarked_rows(start_of(text.first), dialect)
    rows = [row for row in first if not last or row.line < last[0].line] + last
    if described.options.separator and options.comments is None:
        described = described.with_options(comments=text.has_comments)
    if options.header is None and described.numeric and not described.names:
        described = described.with_notes(*_doubt_sizes(rows, described))
    # A protected id that is taken for a footer would stay in the graph.
    may_have_footer = request.purpose != "protected" or described.announced == "table"
    if options.footer is None and may_have_footer and (remarks := count_remarks(rows, dialect)):
        rows = unmarked_rows(text.first, dialect) if text.is_short else rows
        rows = [row for row in rows if row.line >= described.first_line]
        return _describe_footer(rows, remarks, described, is_whole=text.is_short)
    return described


def _doubt_sizes(rows: list[Row], described: Description) -> Iterator[Note]:
    """Warn if the first row seems to give the numbers of nodes and links, as in many files."""
    top, *body = [row for row in rows if row.line >= described.first_line] or rows
    sizes = [int(field) for field in top.fields if field.isdecimal() and len(field) < 20]
    nodes = {cell for row in body for cell in row.fields[:2]}
    counts = {len(body), body[-1].line - top.line} if len(body) > 2 else set()
    for links in counts.intersection(sizes):
        others = [*sizes]
        others.remove(links)
        if others and max(others) >= len(nodes):
            option = "`header = true`" if len(top.fields) == described.width else "`title = 1`"
            text = f"counts the rows below it; use {option}, or `header = false` if it is a link"
            yield doubt(top.line, text)


def count_remarks(rows: list[Row], dialect: Dialect) -> int:
    """Count the rows at the end that read like remarks, such as a total or a number of rows."""
    # The first third is never a remark, or a title could pass for the whole table.
    for start in range(max(len(rows) - _MAX_REMARKS, len(rows) // 3 + 1), len(rows)):
        for index in range(start, len(rows)):
            if not _is_remark(rows[index].fields, rows[:start], _follows_gap(rows, start), dialect):
                break
            # A shell's next prompt may follow its count.
            is_prompt = all(len(row.fields) == 1 < len(rows[0].fields) for row in rows[index + 1 :])
            if index + 1 == len(rows) or (is_prompt and _counts_rows(rows[index].fields)):
                return len(rows) - start
    return 0


def _is_remark(fields: list[str], above: list[Row], is_apart: bool, dialect: Dialect) -> bool:
    filled, width = [cell for cell in fields if cell], len(above[-1].fields)
    if not filled or _counts_rows(fields):
        return bool(filled)
    if isinstance(dialect, WholeLines) or (len(above) < 2 and len(filled) == width):
        return False
    new = {*filled}.difference(*(row.fields for row in above))
    if all(len(row.fields) == 1 for row in above) and (len(fields) > 1 or not is_apart):
        return False
    if any(map(_TOTAL.fullmatch, new)) or not (any(fields[:2]) or any(map(is_word, filled))):
        return True
    label = fields[0]
    if label not in new or not is_word(label):
        return False
    if _CLOSING_WORD.match(label):
        return True
    # The first row may be a header.
    table = [row.fields for row in above]
    (ids,) = columns_of(table[1:] or table, 1)
    if (ids.kind != "text" or not all(fields[:2])) and _summed_columns(fields, table):
        return True
    is_prose = " " in label or (dialect.separator == "space" and len(filled) > 2)
    if len(filled) == width or (len(fields) == width > 2 and all(fields[:2])):
        return is_prose and ids.kind != "text" and all(map(is_word, filled[:2]))
    if ids.kind != "text":
        return is_prose or (len(filled) == 1 and ids.kind in NUMBERS)
    is_unlike = len(filled) == 1 < len(above) and " " not in "".join(ids.values)
    return is_prose and (is_apart or is_unlike)


def _describe_footer(
    rows: list[Row], remarks: int, described: Description, *, is_whole: bool
) -> Description:
    """Decide how many of the last `remarks` rows are a footer, and add a note on each guess.

    `rows` is the whole table if `is_whole`, and otherwise its first and its last rows.
    """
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
    """Judge whether the last of the rows is a link, or the start of a footer."""
    *above, fields = (row.fields for row in rows)
    new = {*fields}.difference(*above, [""])
    is_total = any(map(_TOTAL.fullmatch, new))
    names_a_node = any(cell and cell not in new and kind_of(cell) not in NUMBERS for cell in fields)
    if not (described.admits(len(fields)) and all(fields[end] for end in described.ends)):
        return "footer" if not names_a_node else "probably a footer" if is_total else "link"

    count = len(above) if is_whole else rows[-2].line - rows[0].line + 1
    # A header may have been taken for a link.
    counts = f"{count}" if described.names else f"({count}|{count - 1})"
    if _counts_rows(fields):
        is_true = re.search(rf"\b{counts}\b|^\(\d+ row", _THOUSANDS.sub("", " ".join(fields)))
        return "footer" if is_true else "probably a link"
    summed = _summed_columns(fields, above, is_whole=is_whole) if is_whole or is_total else []
    numbers = [_THOUSANDS.sub("", fields[end]).lstrip("0") for end in described.ends]
    is_proved = any(re.fullmatch(counts, n) for n in numbers) or {*summed} & {*described.ends}
    if is_proved and any(map(_TOTAL.match, new)):
        return "footer" if is_total and (is_whole or not summed) else "probably a footer"

    # Words that stand apart from the table, or are nothing like its ids, do not fit it either.
    columns = columns_of(above, max(described.ends) + 1)
    is_foreign = all(kind_of(fields[end]) != columns[end].kind for end in described.ends)
    is_apart = _follows_gap(rows, len(above)) or len(fields) < len(above[-1]) == described.width
    is_sentence = _is_sentence(fields, is_spaced=described.dialect.separator == "space")
    is_closing = is_sentence or any(map(_CLOSING_WORD.fullmatch, new))
    is_misfit = (is_closing and is_apart) or (is_sentence and is_foreign)
    if (summed or is_misfit) and not names_a_node:
        return "probably a footer"
    return "probably a link" if summed or is_total or is_sentence else "link"


def _is_sentence(fields: list[str], *, is_spaced: bool) -> bool:
    if is_spaced:
        return len(fields) > 2 and is_word(fields[1])
    return len(fields[0].split()) > 3 or kind_of("".join(fields[1:2])) == "times"


def _counts_rows(fields: list[str]) -> bool:
    text = " ".join(filter(None, fields))
    return bool(ROW_COUNT.match(text) or _MENTIONS_ROWS.search(text))


def _follows_gap(rows: list[Row], index: int) -> bool:
    """Tell whether more blank lines than usual precede a row. Some files are double-spaced."""
    before, previous, line = (rows[max(index - back, 0)].line for back in (2, 1, 0))
    return line - previous > max(previous - before, 1)


def _summed_columns(
    fields: list[str], rows: list[list[str]], *, is_whole: bool = True
) -> list[int]:
    """List the columns in which `fields` holds the sum of `rows`.

    If `rows` is not the whole table, any value that reaches their sum counts.
    """
    found = []
    for column, total in enumerate(map(_number, fields)):
        numbers = [n for cells in rows if total and (n := _number("".join(cells[column:][:1])))]
        is_sum = total and (isclose(total, sum(numbers)) if is_whole else total >= sum(numbers))
        if is_sum and len(numbers) > 2 and total not in numbers:
            found.append(column)
    return found


def _number(cell: str) -> float | None:
    return float(cell.replace(",", ".")) if re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", cell) else None
