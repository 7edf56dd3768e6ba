"""Which last rows read like remarks. The table is judged without them, and they by `footer`."""

import re
from math import isclose

from pplpd.readers.detect.columns import NUMBERS, columns_of, is_word
from pplpd.readers.detect.dialect import ROW_COUNT
from pplpd.readers.parse.dialect import Dialect, Row, WholeLines

MAX_REMARKS = 6

TOTAL = re.compile(
    r"(?i)\W*((grand|sub|overall)[ -]?)?(total[ste]?|totaal|totaux|sum|summe|summa|suma|somme|"
    r"summary|gesamt\w*|insgesamt|i alt|razem|toplam|celkem|yhteensä|итого|всего|合计|合計|总计|"
    r"總計|합계|all|average|mean|count|number of|rows?|records?|trailer)\b:?"
)
CLOSING_WORD = re.compile(
    rf"{TOTAL.pattern}|\W*(end|eof|footer|page|time|elapsed|completion|generated|exported|"
    r"printed|created|source|note|only showing)\b:?"
)
_MENTIONS_ROWS = re.compile(r"(?i)\b\d+ (row|record)s?\b(?! \w)|^\d+ (edge|link)s$|^total: \d+$")


def count_remarks(rows: list[Row], dialect: Dialect) -> int:
    # A title must not pass for the table, and all the rest for remarks.
    for start in range(max(len(rows) - MAX_REMARKS, len(rows) // 3 + 1), len(rows)):
        for index in range(start, len(rows)):
            if not _is_remark(rows[index].fields, rows[:start], follows_gap(rows, start), dialect):
                break
            # A shell's next prompt may follow its count.
            is_prompt = all(len(row.fields) == 1 < len(rows[0].fields) for row in rows[index + 1 :])
            if index + 1 == len(rows) or (is_prompt and counts_rows(rows[index].fields)):
                return len(rows) - start
    return 0


def counts_rows(fields: list[str]) -> bool:
    text = " ".join(filter(None, fields))
    return bool(ROW_COUNT.match(text) or _MENTIONS_ROWS.search(text))


def follows_gap(rows: list[Row], index: int) -> bool:
    """Some files have a blank line after every row."""
    before, previous, line = (rows[max(index - back, 0)].line for back in (2, 1, 0))
    return line - previous > max(previous - before, 1)


def summed_columns(fields: list[str], rows: list[list[str]], *, is_whole: bool = True) -> list[int]:
    """Those in which the row has the sum. Of a part of the rows, it can only exceed that."""
    found = []
    for column, total in enumerate(map(_number, fields)):
        numbers = [n for cells in rows if total and (n := _number("".join(cells[column:][:1])))]
        is_sum = total and (isclose(total, sum(numbers)) if is_whole else total >= sum(numbers))
        if is_sum and len(numbers) > 2 and total not in numbers:
            found.append(column)
    return found


def _number(cell: str) -> float | None:
    return float(cell.replace(",", ".")) if re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", cell) else None


def _is_remark(fields: list[str], above: list[Row], is_apart: bool, dialect: Dialect) -> bool:
    filled, width = [cell for cell in fields if cell], len(above[-1].fields)
    if not filled or counts_rows(fields):
        return bool(filled)
    if isinstance(dialect, WholeLines) or (len(above) < 2 and len(filled) == width):
        return False
    new = {*filled}.difference(*(row.fields for row in above))
    if all(len(row.fields) == 1 for row in above) and (len(fields) > 1 or not is_apart):
        return False
    if any(map(TOTAL.fullmatch, new)) or not (any(fields[:2]) or any(map(is_word, filled))):
        return True
    label = fields[0]
    if label not in new or not is_word(label):
        return False
    if CLOSING_WORD.match(label):
        return True
    # The first row may be a header.
    table = [row.fields for row in above]
    (ids,) = columns_of(table[1:] or table, 1)
    if (ids.kind != "text" or not all(fields[:2])) and summed_columns(fields, table):
        return True
    is_prose = " " in label or (dialect.separator == "space" and len(filled) > 2)
    if len(filled) == width or (len(fields) == width > 2 and all(fields[:2])):
        return is_prose and ids.kind != "text" and all(map(is_word, filled[:2]))
    if ids.kind != "text":
        return is_prose or (len(filled) == 1 and ids.kind in NUMBERS)
    is_unlike = len(filled) == 1 < len(above) and " " not in "".join(ids.values)
    return is_prose and (is_apart or is_unlike)
