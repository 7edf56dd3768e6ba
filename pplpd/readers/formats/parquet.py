"""Parquet tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pplpd.readers.batches import BATCH_ROWS, Batch
from pplpd.readers.bytes.source import Source
from pplpd.readers.ends.columns import Column, Table
from pplpd.readers.limits import MAX_FILE_BYTES, MAX_ROWS
from pplpd.readers.rows.sample import SAMPLE_ROWS
from pplpd.text import size


class ParquetTable:
    def __init__(self, source: Source) -> None:
        self._source = source
        with self._decoding():
            self._file = pq.ParquetFile(source.seekable())
            self._schema = self._file.schema_arrow
        self.names: list[str] = self._schema.names
        metadata = self._file.metadata
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        if metadata.num_rows > MAX_ROWS or sum(g.total_byte_size for g in groups) > MAX_FILE_BYTES:
            limits = f"{MAX_ROWS:,} rows and {size(MAX_FILE_BYTES)}"
            raise source.error(f"it is larger than the limits, {limits}")

    def sample(self) -> Table:
        with self._decoding():
            start = next(self._file.iter_batches(SAMPLE_ROWS), None)
            columns = start.columns if start else [pa.nulls(0)] * len(self.names)
            return Table(self._source, self.names, [Column(_examples(c)) for c in columns])

    def batches(self, first: int, second: int) -> Iterator[Batch]:
        """Two columns as text, in which the integer 7 is `7` and a null is empty."""
        names = [self._id_column(first), self._id_column(second)]
        row = 1
        with self._decoding():
            for batch in self._file.iter_batches(BATCH_ROWS, columns=list(dict.fromkeys(names))):
                a, b = (batch[name].cast(pa.large_string()).fill_null("") for name in names)
                # Parquet does not promise that text is valid UTF-8.
                for column in (a, b):
                    column.validate(full=True)
                yield Batch(range(row, row + len(batch)), a, b)
                row += len(batch)

    def _id_column(self, column: int) -> str:
        name, kind = self.names[column], self._schema.types[column]
        if self.names.count(name) > 1:
            raise self._source.error(f"several columns are named {name}")
        if pa.types.is_dictionary(kind):
            kind = kind.value_type
        text = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())
        whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)
        if not (whole or kind in text or pa.types.is_null(kind)):
            raise self._source.error(
                f"column {name} holds {kind}, but ids must be text or integers; "
                "convert it, or choose other `columns`"
            )
        return name

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError):
            # Arrow's own words may quote a value.
            raise self._source.error(
                "it is not a whole Parquet file, or its ids are not UTF-8"
            ) from None


def _examples(column: Any) -> list[str]:
    if pa.types.is_temporal(column.type):
        return ["1970-01-01"]
    return [str(value) for value in column.to_pylist() if value is not None]
