"""The first rows of a file, and the dialect that they are written in."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise, repeat

from pplpd.config.graph import Separator
from pplpd.readers.bytes.source import Block, Source
from pplpd.readers.ends.column_names import named_ends
from pplpd.readers.rows.dialect import COMMENT_MARKS, RULE, SEPARATORS, Dialect, Row
from pplpd.readers.rows.footer import ROW_COUNT, Footer
from pplpd.readers.rows.guards import guards_numbers
from pplpd.text import csv_quoted

SAMPLE_ROWS = 1000
MAX_TITLE_ROWS = 20

_ROWS_PER_BLOCK = 2**14
# Ids often hold these, so they separate only where nothing else does.
_LAST_RESORTS = ("colon", "tilde", "caret")

_EXCEL_SEPARATOR = re.compile(rb'"?sep=(.)"?\n')
_MORE_THAN_COMMENT = re.compile(rb"(?m)^[ \t]*+(?![#%]++\s)\S")
_SINGLE_QUOTED = re.compile(r"(^|[\t,;| ])'[^']*'($|[\t,;| ])")
_DECIMAL_COMMA = re.compile(r"-?[\d.]+,\d+")


@dataclass
class Sample:
    """`rows` leaves out the lines that begin like comments, which are in `marked`."""

    source: Source
    dialect: Dialect
    rows: list[Row]
    marked: list[Row]
    first: Block
    following: Iterator[Block]
    footer: Footer
    # The line of a row that the file marks as its header, by a rule below it.
    underlined: int | None = None

    def blocks_from(self, line: int) -> Iterator[Block]:
        """Read on, to the end of the file."""
        return chain([self.first.from_line(line)], self.following)

    def all_rows(self) -> Iterator[Row]:
        blocks = self.blocks_from(self.first.first_line)
        return chain.from_iterable(self.dialect.rows(block, blocks) for block in blocks)

    def text_of(self, row: Row) -> str:
        """The row's first line, as it is written."""
        return self.first.from_line(row.line).data.partition(b"\n")[0].decode()


def take_sample(source: Source, separator: Separator | None, comments: bool | None) -> Sample:
    blocks = source.blocks()
    first = next(blocks, Block(1, b""))
    while not _MORE_THAN_COMMENT.search(first.data) and (further := next(blocks, None)):
        first = further
    if declared := _EXCEL_SEPARATOR.match(first.data):
        names = {character.encode(): name for name, character in SEPARATORS.items()}
        separator = separator or names.get(declared[1])
        first = first.from_line(first.first_line + 1)

    # A last line without a line feed comes as a block of its own.
    first = Block(first.first_line, first.data + next(blocks, Block(0, b"")).data)

    start = _start_of(first)
    dialect = Dialect(separator or "space", _quote(start), comments is not False)
    if not separator:
        dialect = _choose_separator(source, start, dialect)
    lines = [text for _, text in start.lines()]
    dialect = replace(
        dialect,
        backslashes=any(map(dialect.needs_backslashes, lines)),
        guards_numbers=guards_numbers(lines),
    )
    sample = _sample(source, dialect, first, blocks)
    for row in sample.rows[:MAX_TITLE_ROWS]:
        below = "".join(lines[row.line + 1 - start.first_line :][:1]).strip()
        if 1 < len(row.fields) == usual_width(sample.rows):
            if RULE.fullmatch(below) and len(row.fields) == len(dialect.split(below) or []):
                sample.underlined = row.line
            break
    return sample


def sample_of_cells(source: Source, lines: Iterable[Sequence[str]]) -> Sample:
    """For tables that are not delimited text. `lines` has the cells of every line."""

    def blocks() -> Iterator[Block]:
        remaining, line = iter(lines), 1
        while rows := list(islice(remaining, _ROWS_PER_BLOCK)):
            texts = (",".join(map(csv_quoted, cells)).replace("\n", " ") for cells in rows)
            yield Block(line, "\n".join([*texts, ""]).encode())
            line += len(rows)

    following = blocks()
    first = next(following, Block(1, b""))
    guarded = guards_numbers(text for _, text in _start_of(first).lines())
    return _sample(source, Dialect("comma", guards_numbers=guarded), first, following)


def with_constants(sample: Sample, constants: dict[str, str]) -> Sample:
    """The table with further columns, each of one value. Its first row must be its header."""

    def lines() -> Iterator[list[str]]:
        count = 0
        for line, fields, marked in sample.all_rows():
            yield from repeat([], line - count - 1)
            more = constants if line == sample.rows[0].line else constants.values()
            yield [] if marked else [*fields, *more]
            count = line

    return sample_of_cells(sample.source, lines())


def _sample(source: Source, dialect: Dialect, first: Block, following: Iterator[Block]) -> Sample:
    rows = list(dialect.rows(_start_of(first), iter(())))
    unmarked = [row for row in rows if not row.marked]
    footer = Footer(dialect, unmarked)
    blocks = footer.cut_from(chain([first], following))
    first = next(blocks)
    unmarked = [row for row in unmarked if row.line not in footer.lines]
    return Sample(source, dialect, unmarked, [r for r in rows if r.marked], first, blocks, footer)


def usual_width(rows: Iterable[Row]) -> int:
    """The most common number of fields; of equally common ones, the least above one."""
    counts = Counter(len(row.fields) for row in rows if len(row.fields) > 1)
    return min(counts, key=lambda width: (-counts[width], width), default=2)


def _start_of(block: Block) -> Block:
    """Enough of the block to hold the sample, however many comments come first."""
    rows = re.finditer(rf"(?m)^[^\n{COMMENT_MARKS}].*\n".encode(), block.data)
    ends = [row.end() for _, row in zip(range(SAMPLE_ROWS), rows, strict=False)]
    return Block(block.first_line, block.data[: ends[-1] if len(ends) == SAMPLE_ROWS else None])


def _quote(start: Block) -> str:
    lines = [text for _, text in start.lines() if text and text[0] not in COMMENT_MARKS]
    quoted = [text for text in lines if _SINGLE_QUOTED.search(text) and not text.endswith("}")]
    return "'" if 2 * len(quoted) > len(lines) and not any('"' in t for t in lines) else '"'


def _choose_separator(source: Source, start: Block, spaced: Dialect) -> Dialect:
    above, _, last = start.data.rstrip().rpartition(b"\n")
    if above and last.startswith(b"(") and ROW_COUNT.match(last.decode()):
        start = Block(start.first_line, above + b"\n")
    splits: dict[Separator, list[Row]] = {}
    for name, character in SEPARATORS.items():
        if name == "space" or character.encode() in start.data:
            rows = list(replace(spaced, separator=name).rows(start, iter(())))
            splits[name] = [row for row in rows if not row.marked] or rows

    usual = {name: rows for name, rows in splits.items() if name not in _LAST_RESORTS}
    fitting = _by_header(usual) or _by_shape(usual)
    if _share_split(splits[fitting[0]]) < 0.5 and _is_even(splits["space"]):
        fitting = _by_shape(splits)
    elif len(fitting) == 1 and _are_lists_after_colons(splits, fitting[0]):
        fitting = ["colon"]
    if len(fitting) > 1:
        raise source.unclear(
            f"the columns could be separated by {' or by '.join(fitting)}", "set `separator`"
        )
    return replace(spaced, separator=fitting[0])


def _by_header(splits: dict[Separator, list[Row]]) -> list[Separator]:
    """The separator under which an early row names both ends, and later rows split too."""
    for name, rows in splits.items():
        found = (i for i, row in enumerate(rows[:MAX_TITLE_ROWS]) if _cleanly_names_ends(row))
        if (index := next(found, None)) is None or _share_split(rows[index:]) <= 0.5:
            continue
        # A title in words, such as "Calls from A to B", is no header.
        if name != "space" or len(rows[index].fields) == usual_width(rows[index + 1 :]):
            return [name]
    return []


def _cleanly_names_ends(row: Row) -> bool:
    return bool(named_ends([field for field in row.fields if not re.search("[,;|]", field)]))


def _by_shape(splits: dict[Separator, list[Row]]) -> list[Separator]:
    """The separators that split the most rows. Space comes last, since ids often hold one."""
    shares = {name: _share_split(rows) for name, rows in splits.items() if name != "space"}
    best = max(shares.values(), default=0)
    if best < 0.5 and best <= _share_split(splits["space"]):
        return ["space"]
    fitting: list[Separator] = [name for name, share in shares.items() if share == best]
    spaced = splits["space"]

    if "ctrl-a" in fitting or "unit" in fitting:
        return [name for name in fitting if name in ("ctrl-a", "unit")]
    if "tab" in fitting:
        if _is_even(spaced) and not _is_even(splits["tab"]) and len(fitting) == 1:
            return ["space"]
        others = tuple(SEPARATORS[name] for name in fitting if name != "tab")
        if not all(_tabs_only_pad(row, others) for row in splits["tab"]):
            return ["tab"]
        return [name for name in fitting if name != "tab"] or ["tab"]
    if "comma" in fitting and len(fitting) > 1:
        others_fitting: list[Separator] = [name for name in fitting if name != "comma"]
        if all(_commas_belong_to_values(splits[name]) for name in others_fitting):
            return others_fitting
    if fitting == ["comma"] and all(_ends_in_decimal_commas(row) for row in spaced):
        return ["comma", "space"]
    # Lists within cells, as in `1 2,3,4` or `1;2,3,4`, make rows uneven under their own separator.
    even = [name for name in fitting if _is_even(splits[name])]
    if not even and _is_even(spaced) and all(_is_node_and_list(row) for row in spaced):
        return ["space"]
    return even if len(even) == 1 else fitting


def _are_lists_after_colons(splits: dict[Separator, list[Row]], within: Separator) -> bool:
    """As in `ann: bo, cy`. Rows that all have two fields are links, such as `user:1,2`."""
    if within in ("space", "tab") or _is_even(splits[within]) or "colon" not in splits:
        return False
    heads = [row.fields[0] for row in splits["colon"] if _is_node_and_list(row)]
    return len({*heads}) == len(splits["colon"])


def _is_node_and_list(row: Row) -> bool:
    return len(row.fields) == 2 and not re.search("[,;|]|:$", row.fields[0])


def _share_split(rows: list[Row]) -> float:
    return sum(len(row.fields) > 1 for row in rows) / max(len(rows), 1)


def _is_even(rows: list[Row]) -> bool:
    return len({len(row.fields) for row in rows}) == 1


def _tabs_only_pad(row: Row, separators: tuple[str, ...]) -> bool:
    fields = [field for field in row.fields if field]
    return all(a.endswith(separators) or b.startswith(separators) for a, b in pairwise(fields))


def _commas_belong_to_values(rows: list[Row]) -> bool:
    """As in `Lee, Ann;Chen, Bo` and `ann;bo;0,5`."""
    return all(
        (column > 1 and _DECIMAL_COMMA.fullmatch(field)) or field.count(",") == field.count(", ")
        for row in rows
        for column, field in enumerate(row.fields)
    ) and all(field.count(", ") < 2 for row in rows for field in row.fields[:2])


def _ends_in_decimal_commas(row: Row) -> bool:
    """As in `1 2 0,5`."""
    ends, others = row.fields[:2], row.fields[2:]
    return "," not in "".join(ends) and bool(others and _DECIMAL_COMMA.fullmatch(others[-1]))
