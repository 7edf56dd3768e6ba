"""The tables of pandas, polars and Arrow. None of them is imported to tell a table's kind."""

import sys
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from pplpd.results import Result

_KINDS = (
    ("pandas", "DataFrame"),
    ("polars", "DataFrame"),
    ("pyarrow", "Table"),
    ("pyarrow", "RecordBatch"),
)
_ROWS_AT_A_TIME = 10_000


def library_of(value: object) -> str | None:
    """None if it is no table."""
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


def result_table(results: Iterable[Result], scores: Sequence[str]) -> Any:
    """An Arrow table, whose columns and types do not depend on what was answered."""
    import pyarrow as pa

    schema = pa.schema(
        dict.fromkeys(("x", "y", "status"), pa.string())
        | dict.fromkeys(("common_neighbours", "local"), pa.int64())
        | dict.fromkeys((*scores, "epsilon"), pa.float64())
        | dict.fromkeys(("reason", "note"), pa.string())
    )
    rows, batches = (each.as_dict() | (each.scores or {}) for each in results), []
    while some := list(islice(rows, _ROWS_AT_A_TIME)):
        batches.append(pa.RecordBatch.from_pylist(some, schema))
    return pa.Table.from_batches(batches, schema)


def links_without_count(results: Any) -> int:
    statuses = results["status"].filter(results["common_neighbours"].is_null()).to_pylist()
    return sum(status.startswith("linked") for status in statuses)


def in_both(given: Any, results: Any) -> list[str]:
    """The columns of `given` that `beside` replaces."""
    own = column_names(given) if library_of(given) else []
    return [name for name in results.drop_columns(["x", "y"]).column_names if name in own]


def beside(given: Any, results: Any) -> Any:
    """A copy of the table `given` with the results' columns. For anything else, `results`."""
    import pyarrow as pa

    added = results.drop_columns(["x", "y"])
    match library_of(given):
        case "pandas":
            import pandas as pd

            frame = added.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
            # Arrays go by position. A Series would be matched by an index that may repeat.
            return given.assign(**{name: frame[name].array for name in frame})
        case "polars":
            import polars as pl

            return given.with_columns(pl.from_arrow(added).get_columns())
        case "pyarrow":
            table = pa.table(given)
            table = table.drop_columns(in_both(given, results))
            for field, column in zip(added.schema, added.columns, strict=True):
                table = table.append_column(field, column)
            return table
    return results
