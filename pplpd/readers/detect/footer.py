"""The last lines of a table that are no part of it: totals, a count of rows, a closing remark.

A link that is taken for a footer is lost, and a file that was cut short must still be refused.
So a line counts as a footer only on evidence.
"""

import re
from collections import Counter
from math import isclose

from pplpd.readers.detect.columns import NUMBERS, Column, columns_of, is_word
from pplpd.readers.parse.dialect import RULE, Dialect, Row
from pplpd.readers.source.source import Block

MAX_FOOTER_LINES = 6

ROW_COUNT = re.compile(
    r"(?i)\(\d[\d,.]* \w+[\w ()]*\)$|\[?\d[\d,.]* (rows?|records?|tuples?)(\(s\))?[ ,:].*\w"
)
_MENTIONS_ROWS = re.compile(r"(?i)\b\d+ (row|record)s?\b(?! \w)")
_TOTAL = re.compile(
    r"(?i)\W*((grand|sub|overall)[ -]?)?(total[ste]?|totaal|totaux|sum|summe|summa|suma|somme|"
    r"summary|gesamt\w*|insgesamt|i alt|razem|toplam|celkem|yhteensä|итого|всего|合计|合計|总计|"
    r"總計|합계|all)\b"
)
_CLOSING_WORD = re.compile(
    rf"{_TOTAL.pattern}|\W*(average|mean|count|rows?|records?|end|eof|trailer|footer|page|time|"
    r"elapsed|completion|generated|exported|printed|created|source|note|only showing)\b"
)


def possible_footer(start: Block, dialect: Dialect, rows: list[Row]) -> int:
    return len(footer_lines(start, dialect, rows))


def footer_lines(last: Block, dialect: Dialect, sampled: list[Row]) -> list[int]:
    above, *tail = last.data.rsplit(b"\n", 4 * MAX_FOOTER_LINES)
    is_whole = b"\n" not in above
    first_line = last.first_line + (0 if is_whole else above.count(b"\n") + 1)
    texts = [line.decode() for line in ([above, *tail] if is_whole else tail)]
    candidates: list[tuple[Row, str, bool]] = []
    after_gap = False
    for line, text in enumerate(texts, first_line):
        row = next(dialect.rows(Block(line, text.encode() + b"\n"), iter(())), None)
        if row and not row.marked:
            candidates.append((row, text.strip(), after_gap))
        after_gap = not row or bool(RULE.fullmatch(text.strip()))
    for start in range(max(len(candidates) - MAX_FOOTER_LINES, 0), len(candidates)):
        row, _, after_gap = candidates[start]
        body = _Body(dialect, [earlier for earlier in sampled if earlier.line < row.line])
        if body.is_closed_by([(row, text) for row, text, _ in candidates[start:]], after_gap):
            return [row.line for row, _, _ in candidates[start:]]
    return []


class _Body:
    """The rows above a line that may be a footer."""

    def __init__(self, dialect: Dialect, rows: list[Row]) -> None:
        self._is_spaced = dialect.separator == "space"
        rows = [row for row in rows if row.fields]
        widths = Counter(len(row.fields) for row in rows)
        self._width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        self._is_even = 5 * count >= 4 * len(rows) or len(rows) - count <= 2 < count + 1
        usual = [row.fields for row in rows if len(row.fields) == self._width]
        # The first may be a header.
        self._rows = usual[1:] or usual
        self._all_rows = usual
        self._columns: list[Column] = []

    def is_closed_by(self, lines: list[tuple[Row, str]], after_gap: bool) -> bool:
        for row, text in lines:
            if not self._ends_with(row, text, after_gap):
                return False
            if _counts_rows(text):
                # A shell's next prompt may follow.
                below = [later.fields for later, _ in lines if later.line > row.line]
                if all(sum(map(bool, cells)) == 1 < self._width for cells in below):
                    return True
        return True

    def _ends_with(self, row: Row, text: str, after_gap: bool) -> bool:
        fields = row.fields
        filled = [cell for cell in fields if cell]
        if not self._rows or not filled or text.count('"') % 2:
            return False
        label, column = filled[0], fields.index(filled[0])
        if _counts_rows(text) and (
            len(filled) < 2 or len(fields) != self._width or (self._is_spaced and text[0] in "([")
        ):
            return True
        if len(self._all_rows) < 2 and len(filled) == self._width:
            return False
        if not column and not is_word(label) and not any(map(_TOTAL.fullmatch, fields)):
            return False
        self._columns = self._columns or columns_of(self._rows, self._width)
        if not column and not is_word(label):
            is_new = not any(_TOTAL.fullmatch(cell) for cells in self._rows for cell in cells)
            return is_new and self._holds_sums(fields)
        if not is_word(label):
            return column > 1 and (len(filled) == 1 or self._holds_sums(fields))
        if any(label in cells for cells in self._all_rows):
            return False
        # The label stands where the other rows have numbers, times or addresses.
        kind = self._columns[column].kind if column < self._width else "text"
        out_of_place = kind not in ("text", "empty")
        misshapen = self._width > 1 and (
            len(filled) == 1 or (self._is_even and len(fields) != self._width)
        )
        is_prose = " " in label or (
            self._is_spaced and len(filled) > 2 and all(map(is_word, filled[:2]))
        )
        ids_are_words = not any(" " in cells[0] for cells in self._rows)
        if is_prose and ids_are_words and _MENTIONS_ROWS.search(text):
            return True
        if _CLOSING_WORD.match(label) and (self._width > 1 or after_gap):
            return (
                out_of_place
                or (misshapen and (self._is_even or after_gap))
                or self._has_gap(fields if _TOTAL.fullmatch(label.rstrip(":")) else fields[:2])
                or (after_gap and label.endswith(":"))
                or self._has_number_for_word(fields)
                or (bool(_TOTAL.match(label)) and self._holds_sums(fields))
            )
        if self._has_gap(fields[:2]) and self._holds_sums(fields):
            return True
        if out_of_place:
            lone_word = len(filled) == 1 < self._width and kind in NUMBERS
            is_remark = is_prose and (misshapen or after_gap or all(map(is_word, filled)))
            return is_remark or lone_word or self._holds_sums(fields)
        return misshapen and is_prose and (after_gap or (len(filled) == 1 and ids_are_words))

    def _has_gap(self, fields: list[str]) -> bool:
        """Whether a cell is empty that is filled in every row above."""
        cells = zip(fields, self._columns, strict=False)
        return any(not cell and len(column.values) == len(self._rows) for cell, column in cells)

    def _has_number_for_word(self, fields: list[str]) -> bool:
        second = self._columns[1:2]
        return any(
            Column([cell]).kind in NUMBERS and all(map(is_word, column.values))
            for cell, column in zip(fields[1:2], second, strict=False)
        )

    def _holds_sums(self, fields: list[str]) -> bool:
        for index, cell in enumerate(fields[: self._width]):
            total = _number(cell)
            numbers = [n for cells in self._all_rows if (n := _number(cells[index])) is not None]
            if total and len(numbers) > 2 and total not in numbers and isclose(total, sum(numbers)):
                return True
        return False


def _counts_rows(text: str) -> bool:
    return bool(ROW_COUNT.match(text.strip('",;')))


def _number(cell: str) -> float | None:
    return float(cell.replace(",", ".")) if re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", cell) else None
