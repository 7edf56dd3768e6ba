"""Converting an analyst's lists, arrays and tables into ids, and results back into a table.

A table's library is looked up in `sys.modules`, so that pandas, polars and Arrow are imported only
when they are needed.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from itertools import islice
from numbers import Integral, Real
from typing import Any, Generic, NamedTuple, SupportsIndex, TypeVar

from pplpd.model.errors import BadPairError, InputError
from pplpd.model.results import Job, Result

T = TypeVar("T")


Id = str | SupportsIndex
Peers = str | Iterable[str]
Scores = Iterable[str] | None

_KINDS = (
    ("pandas", "DataFrame"),
    ("polars", "DataFrame"),
    ("pyarrow", "Table"),
    ("pyarrow", "RecordBatch"),
)
_ROWS_AT_A_TIME = 10_000
_SUGGESTION_COLUMNS = {
    "x": "string",
    "y": "string",
    "rank": "int64",
    "status": "string",
    "score": "float64",
    "suggested": "bool",
    "local": "int64",
    "partial": "bool",
    "reason": "string",
    "note": "string",
}


class PlacedValues(NamedTuple, Generic[T]):
    """Pairs or ids, with a function that names the row or line of each, for error messages."""

    values: Iterable[T]
    place: Callable[[int], str] = "row {}".format

    @contextmanager
    def placing_errors(self) -> Iterator[None]:
        try:
            yield
        except BadPairError as error:
            raise BadPairError(f"{self.place(error.index)}: {error}", error.index) from None


def as_id(value: Any, role: str) -> str:
    if isinstance(value, str):
        return value
    if hasattr(value, "as_py"):  # a scalar of Arrow
        return as_id(value.as_py(), role)
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(int(value))
    if _is_missing(value):
        raise InputError(f"{role} is missing")
    if isinstance(value, Real) and not isinstance(value, bool):
        raise InputError(
            f"{role} is a float, which may have lost digits; give ids as integers or text"
        )
    raise InputError(f"{role} has the type {type(value).__name__}; give ids as integers or text")


def peer_names(peers: Peers) -> list[str]:
    """List the peers. Text is split at commas, as on the command line."""
    if isinstance(peers, str):
        return [name.strip() for name in peers.split(",")]
    return list(_items(peers, "peers"))


def score_names(scores: Scores) -> list[str]:
    """List the scores. Text is split at commas, as on the command line."""
    if isinstance(scores, str):
        return [name.strip().replace("-", "_") for name in scores.split(",")]
    return [] if scores is None else list(_items(scores, "scores"))


def is_empty(pairs: Any) -> bool:
    return (
        isinstance(pairs, Sized)
        and not isinstance(pairs, str | bytes | PlacedValues)
        and not len(pairs)
    )


def pair_rows(pairs: Any) -> PlacedValues[tuple[str, str]]:
    """Read pairs as text. Each is checked when it is read, so a long iterator can stream."""
    if isinstance(pairs, PlacedValues):
        return pairs
    if library_of(pairs):
        columns = _pair_columns(pairs)
    elif getattr(pairs, "ndim", None) == 2:
        if (width := pairs.shape[1]) != 2:
            raise InputError(f"the array has {width:,} columns; give two, and a row for each pair")
        columns = pairs.T.tolist()
    else:
        return PlacedValues(_each(_items(pairs, "pairs"), _as_pair), _place_in(pairs))
    _refuse_missing_ids(pairs, dict(zip("xy", columns, strict=True)))
    return PlacedValues(_each(zip(*columns, strict=True), _as_pair), _place_in(pairs))


def id_rows(ids: Any, what: str = "ids") -> PlacedValues[str]:
    if isinstance(ids, PlacedValues):
        return ids
    if not library_of(ids):
        _refuse_ids_in_index(ids, [str(getattr(ids, "name", ""))], what)
        values = list(_items(ids, what))
    elif (width := len(column_names(ids))) == 1:
        _refuse_ids_in_index(ids, column_names(ids), what)
        values = column_values(ids, 0)
    else:
        raise InputError(f"the table of {what} has {width} columns; give one")
    _refuse_missing_ids(ids, {"the id": values})
    return PlacedValues(_each(values, lambda value: as_id(value, "the id")), _place_in(ids))


@contextmanager
def id_lists(**lists: Any) -> Iterator[dict[str, list[str] | None]]:
    """Yield each of one or two lists of ids as text, or as None if it is not given.

    If the block raises an error about one id, name that id's row. The daemon counts the index of a
    bad id through all the lists, in order.
    """
    read: dict[str, list[str] | None] = dict.fromkeys(lists)
    placed: list[tuple[int, Callable[[int], str]]] = []
    for what, ids in lists.items():
        if ids is not None:
            rows = id_rows(ids, what)
            with rows.placing_errors():
                values = read[what] = list(rows.values)
            placed.append((len(values), rows.place))

    def place(index: int) -> str:
        (length, in_first), (_, in_last) = placed[0], placed[-1]
        return in_first(index) if index < length else in_last(index - length)

    with PlacedValues((), place).placing_errors():
        yield read


def _pair_columns(table: Any) -> list[list[Any]]:
    """Find the two columns of ids. A level of pandas's index counts only if its name says so."""
    from pplpd.readers.detect.column_names import named_ends, numbered_ends, twin_ends

    own = column_names(table)
    levels = _further_levels(table, own)
    names = [*own, *(name for name, _ in levels)]
    lowered = [name.lower() for name in names]
    found = [
        (lowered.index(first), lowered.index(second))
        for first, second in (("x", "y"), ("u", "v"), ("left", "right"))
        if first in lowered and second in lowered
    ][:1]
    if not found:
        found = named_ends(names) or numbered_ends(names)
        found = [(0, 1)] if len(own) == 2 and found == [(1, 0)] else found
    if not found:
        found = [(0, 1)] if len(own) == 2 else twin_ends(own)
        _refuse_ids_in_index(table, [own[end] for ends in found for end in ends], "pairs")
    if len(found) != 1:
        raise InputError(
            f"cannot tell the pairs among the columns {names[:10]}; give two, or name them x and y"
        )
    return [
        column_values(table, end) if end < len(own) else levels[end - len(own)][1].tolist()
        for end in found[0]
    ]


def _further_levels(source: Any, columns: list[str]) -> list[tuple[str, Any]]:
    """List the names and values of the levels of pandas's index that repeat no column."""
    index = index_of(source)
    return [
        (name, index.get_level_values(level))
        for level, name in enumerate([] if index is None else map(str, index.names))
        if name not in columns and (name != "None" or index.nlevels > 1)
    ]


def _refuse_ids_in_index(source: Any, columns: list[str], what: str) -> None:
    """Refuse a pandas table whose ids may be in its index.

    Its columns might then hold private values, which would be sent to the peer as ids.
    """
    index = index_of(source)
    if index is None or (_is_a(index, "pandas", "RangeIndex") and index.name is None):
        return
    from pplpd.readers.detect.column_names import is_attribute, names_an_end, names_one_node, words

    levels = [
        name
        for name, _ in _further_levels(source, columns)
        if not is_attribute(name) and words(name)[:1] not in (["id"], ["pair"], ["edge"], ["link"])
    ]
    nodes = sum(map(names_one_node, columns))
    may_hold_one_end = index.name == "id" or index.inferred_type == "string"
    if (
        any(map(is_attribute, columns))
        or (nodes < len(columns) and (levels or (nodes and may_hold_one_end)))
        # With a node in the index, two more in the columns leave open which two make the pair.
        or (nodes > 1 and any(map(names_an_end, levels)))
    ):
        raise InputError(
            f"the {what} may be in the index, and not in the columns; call reset_index(), and give "
            "only the columns of ids"
        )


def _items(values: Any, what: str) -> Iterable[Any]:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        kind = type(values).__name__
        raise InputError(f"give the {what} as a list, an array or a table, not as {kind}")
    return values


def _as_pair(row: Any) -> tuple[str, str]:
    if hasattr(row, "tolist"):  # a row or a record of numpy
        row = row.tolist()
    # Text would come apart into letters, and a mapping into its keys.
    if isinstance(row, str | bytes | Mapping) or not isinstance(row, Iterable):
        raise InputError(f"a pair is two ids, and this has the type {type(row).__name__}")
    if len(ids := tuple(row)) != 2:
        raise InputError(f"a pair is two ids, and this has {len(ids):,}")
    return as_id(ids[0], "x"), as_id(ids[1], "y")


def _each(values: Iterable[Any], convert: Callable[[Any], T]) -> Iterator[T]:
    for row, value in enumerate(values):
        try:
            yield convert(value)
        except InputError as error:
            raise BadPairError(str(error), row) from None


def _refuse_missing_ids(source: Any, columns: dict[str, list[Any]]) -> None:
    """Refuse a missing id before any other fault, since it turns a column of integers to floats."""
    for role, values in columns.items():
        for row, value in enumerate(values):
            if not isinstance(value, str | int) and _is_missing(value):
                raise BadPairError(f"{_place_in(source)(row)}: {role} is missing", row)


def _is_missing(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    is_nan = isinstance(value, Real) and value != value
    return is_nan or value is None or (pandas is not None and value is pandas.NA)


def _place_in(source: Any) -> Callable[[int], str]:
    def place(row: int) -> str:
        label = row if (index := index_of(source)) is None else index[row]
        return f"row {row}" if str(label) == str(row) else f"row {row} (index {label})"

    return place


def library_of(value: object) -> str | None:
    """Name the library of a table, or return None if the value is no table."""
    return next((library for library, kind in _KINDS if _is_a(value, library, kind)), None)


def index_of(value: Any) -> Any:
    has_one = _is_a(value, "pandas", "DataFrame") or _is_a(value, "pandas", "Series")
    return value.index if has_one else None


def _is_a(value: object, library: str, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def column_names(table: Any) -> list[str]:
    return list(map(str, table.column_names if library_of(table) == "pyarrow" else table.columns))


def column_values(table: Any, position: int) -> list[Any]:
    match library_of(table):
        case "pandas":
            return list(table.iloc[:, position].tolist())
        case "polars":
            return list(table.to_series(position).to_list())
    return list(table.column(position).to_pylist())


def result_columns(
    scores: Sequence[str], peers: Sequence[str], *, ranked: bool = False
) -> dict[str, str]:
    """Map each column of a table of results to its type. Neither depends on the answers."""
    figures = dict.fromkeys(["paths"] * ("katz" in scores), "int64")
    figures |= dict.fromkeys((*scores, "epsilon"), "float64")
    columns = {"x": "string", "y": "string"} | ({"rank": "int64"} if ranked else {})
    if len(peers) < 2:
        columns |= {"status": "string", "common_neighbours": "int64", "local": "int64", **figures}
    else:
        columns |= {"status": "string", "at_least": "int64", "estimate": "int64", "local": "int64"}
        each = {"status": "string", "common_neighbours": "int64", **figures, "reason": "string"}
        columns |= {f"{peer}.{name}": kind for peer in peers for name, kind in each.items()}
    if ranked or len(peers) > 1:
        columns["partial"] = "bool"
    return columns | {"reason": "string", "note": "string"}


def columns_of(job: Job, *, ranked: bool) -> dict[str, str]:
    if job.suggests:
        return _SUGGESTION_COLUMNS
    return result_columns(job.scores, list(job.peers or ()), ranked=ranked and bool(job.nodes))


def flattened(result: Result) -> dict[str, Any]:
    """Turn a result into a row, with a value for each column that it fills."""
    fields = result.as_dict() | (result.terms or {}) | (result.scores or {})
    for peer, own in (result.peers or {}).items():
        fields |= {f"{peer}.{name}": value for name, value in flattened(own).items()}
    return fields


def result_table(results: Iterable[Result], columns: Mapping[str, str]) -> Any:
    """Build an Arrow table of the results."""
    return arrow_batches(map(flattened, results), columns).read_all()


def arrow_batches(rows: Iterable[Mapping[str, object]], columns: Mapping[str, str]) -> Any:
    """Return an Arrow reader of the rows, which holds only some of them at a time."""
    import pyarrow as pa

    schema, rest = (
        pa.schema({name: pa.type_for_alias(kind) for name, kind in columns.items()}),
        iter(rows),
    )
    slices = iter(lambda: list(islice(rest, _ROWS_AT_A_TIME)), [])
    batches = (pa.RecordBatch.from_pylist(some, schema) for some in slices)
    return pa.RecordBatchReader.from_batches(schema, batches)


def links_without_count(results: Any, prefix: str) -> int:
    """Count the linked pairs that have no count, at the peer whose columns have this `prefix`."""
    uncounted = results[f"{prefix}common_neighbours"].is_null()
    statuses = results[f"{prefix}status"].filter(uncounted).to_pylist()
    return sum(status.startswith("linked") for status in statuses)


def replaced_columns(given: Any, results: Any) -> list[str]:
    """List the columns of `given` that `with_results` replaces."""
    own = column_names(given) if library_of(given) else []
    return [name for name in results.drop_columns(["x", "y"]).column_names if name in own]


def with_results(given: Any, results: Any) -> Any:
    """Copy the table `given`, and add the results' columns. If it is no table, return `results`."""
    import pyarrow as pa

    added = in_library_of(given, results.drop_columns(["x", "y"]))
    match library_of(given):
        case "pandas":
            # Arrays go by position. A Series would be matched by an index that may repeat.
            return given.assign(**{name: added[name].array for name in added})
        case "polars":
            return given.with_columns(added.get_columns())
        case "pyarrow":
            table = pa.table(given)
            table = table.drop_columns(replaced_columns(given, results))
            for field, column in zip(added.schema, added.columns, strict=True):
                table = table.append_column(field, column)
            return table
    return results


def in_library_of(given: Any, table: Any) -> Any:
    """Convert an Arrow table to pandas or polars, if `given` comes from that library."""
    import pyarrow as pa

    if index_of(given) is not None or _is_a(given, "pandas", "Index"):
        import pandas as pd

        return table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    if _is_a(given, "polars", "DataFrame") or _is_a(given, "polars", "Series"):
        import polars as pl

        return pl.from_arrow(table)
    return table
