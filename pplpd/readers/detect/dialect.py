"""How delimited text separates and quotes its fields."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, pairwise

from pplpd.model.graph_settings import ReadingOptions, Separator
from pplpd.readers.detect.column_names import named_ends
from pplpd.readers.limits import MAX_TITLE_ROWS, SAMPLE_ROWS
from pplpd.readers.parse.adjacency import is_node_and_degree
from pplpd.readers.parse.dialect import COMMENT_MARKS, SEPARATORS, Dialect, Row
from pplpd.readers.source.source import Block, Place

# Ids often hold these characters, so they count as separators only if nothing else fits.
_LAST_RESORTS = ("colon", "tilde", "caret")

ROW_COUNT = re.compile(
    r"(?i)\(\d[\d,.]* \w+[\w ()]*\)$|\[?\d[\d,.]* (rows?|records?|tuples?)(\(s\))?[ ,:].*\w"
)
_SINGLE_QUOTED = re.compile(r"(^|[\t,;| ])'[^']*'($|[\t,;| ])")
_ESCAPED_NUMBER = re.compile(r"""(^|[\t,;| "])'[0-9]+($|[\t,;| "])""")
_DECIMAL_COMMA = re.compile(r"-?[\d.]+,\d+")

_UNMARKED_LINE = re.compile(rf"(?m)^[^\n{COMMENT_MARKS}].*\n".encode())


def start_of(block: Block) -> Block:
    """Return enough of the block to hold the sample, however many comments come first."""
    last = next(islice(_UNMARKED_LINE.finditer(block.data), SAMPLE_ROWS - 1, None), None)
    return block._replace(data=block.data[: last.end()]) if last else block


def dialect_of(
    start: Block, source: Place, separator: Separator | None, options: ReadingOptions
) -> Dialect:
    lines = [text for _, text in start.lines()]
    is_single = options.quote == "single" if options.quote else _has_single_quotes(lines)
    dialect = Dialect(separator or "space", "'" if is_single else '"', options.comments)
    if not separator:
        dialect = _choose_separator(source, start, dialect)
    backslashes = options.backslashes
    if backslashes is None:
        backslashes = any(map(dialect.needs_backslashes, lines))
    return replace(dialect, backslashes=backslashes, apostrophes=has_apostrophes(start, options))


def has_apostrophes(start: Block, options: ReadingOptions) -> bool:
    """Tell whether apostrophes escape numbers. Half the lines must agree: `'90` may be an id."""
    if options.apostrophes is not None:
        return options.apostrophes
    found = [bool(_ESCAPED_NUMBER.search(text)) for _, text in start.lines() if text]
    return 2 * sum(found) >= len(found) > 0


def usual_width(rows: Iterable[Row]) -> int:
    """Return the most common number of fields above one. The smaller number wins a tie."""
    counts = Counter(len(row.fields) for row in rows if len(row.fields) > 1)
    return min(counts, key=lambda width: (-counts[width], width), default=2)


def _has_single_quotes(lines: list[str]) -> bool:
    lines = [text for text in lines if text and text[0] not in COMMENT_MARKS]
    quoted = [text for text in lines if _SINGLE_QUOTED.search(text) and not text.endswith("}")]
    return 2 * len(quoted) > len(lines) and not any('"' in text for text in lines)


def _choose_separator(source: Place, start: Block, spaced: Dialect) -> Dialect:
    above, _, last = start.data.rstrip().rpartition(b"\n")
    if above and last.startswith(b"(") and ROW_COUNT.match(last.decode()):
        start = Block(start.first_line, above + b"\n")
    splits: dict[Separator, list[Row]] = {}
    for name, character in SEPARATORS.items():
        if name == "space" or character.encode() in start.data:
            rows = list(replace(spaced, separator=name).rows(start, iter(())))
            splits[name] = [row for row in rows if not row.marked] or rows

    # networkx puts its separator before the attributes of a neighbour, too.
    for name, rows in splits.items():
        if (
            name != "space"
            and f"{SEPARATORS[name]}{{".encode() in start.data
            and is_multiline(rows)
        ):
            return replace(spaced, separator=name)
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


def is_multiline(rows: list[Row]) -> bool:
    """Tell whether each node comes with its degree, and then with a row for each neighbour."""
    remaining = iter(rows)
    return any(len(row.fields) == 1 for row in rows) and all(
        is_node_and_degree(fields)
        and all(len(row.fields) == 1 for row in islice(remaining, int(fields[1])))
        for _, fields, _ in remaining
    )


def _by_header(splits: dict[Separator, list[Row]]) -> list[Separator]:
    """Find the separator with which an early row names both ends, and most later rows split."""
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
    """Find the separators that split the most rows. Space comes last, since ids often hold one."""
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
    """Tell whether the rows look like `ann: bo, cy`.

    If all rows have equally many fields, they are taken for links such as `user:1,2` instead.
    """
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
    """Tell whether every comma is part of a value, as in `Lee, Ann;Chen, Bo` and `ann;bo;0,5`."""
    return all(
        (column > 1 and _DECIMAL_COMMA.fullmatch(field)) or field.count(",") == field.count(", ")
        for row in rows
        for column, field in enumerate(row.fields)
    ) and all(field.count(", ") < 2 for row in rows for field in row.fields[:2])


def _ends_in_decimal_commas(row: Row) -> bool:
    """Tell whether a row has two ids without commas and ends in a decimal, as in `1 2 0,5`."""
    ends, others = row.fields[:2], row.fields[2:]
    return "," not in "".join(ends) and bool(others and _DECIMAL_COMMA.fullmatch(others[-1]))
