"""Parquet tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pplpd.model.text import size
from pplpd.readers.limits import MAX_ROWS, SAMPLE_ROWS, reporting_lack_of_memory
from pplpd.readers.parse.cell_lists import split_lists
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.links import BATCH_ROWS, Batch
from pplpd.readers.source.source import Source

_TEXT = (
    *(pa.string(), pa.large_string(), pa.string_view()),
    *(pa.binary(), pa.large_binary(), pa.binary_view()),
)
# No batch of valid ids is this large.
_MAX_BATCH_BYTES = 256 * 2**20
# Detection sees this much of a cell, and this many items of a list.
_EXAMPLE_BYTES = 2**16
_ITEMS_JUDGED = 10
_HEX_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_UUID_DASHES = [8, 12, 16, 20]


@contextmanager
def open_parquet(source: Source) -> Iterator["Parquet"]:
    try:
        with reporting_lack_of_memory(source.name):
            yield Parquet(source)
    except (pa.ArrowException, OSError, UnicodeError):
        # Arrow's own message is dropped, because it may quote an id.
        raise source.error(
            "it is not a whole Parquet file, fails its checksums, or its ids are not UTF-8"
        ) from None


class Parquet:
    """An open Parquet file."""

    def __init__(self, source: Source) -> None:
        self._source = source
        plain = pq.ParquetFile(source.seekable())
        self._schema, metadata = plain.schema_arrow, plain.metadata
        self.names: list[str] = self._schema.names
        source.check_width(len(self.names))
        if metadata.num_rows > MAX_ROWS:
            raise source.error(f"it has more than {MAX_ROWS:,} rows, which is the limit")
        if not metadata.num_rows:
            raise source.empty("it holds no links")
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        source.allowance.spend(sum(group.total_byte_size for group in groups), source.name)
        leaves = plain.schema
        # Read text as dictionaries, so that a long repeated value expands only after a size check.
        self._file = pq.ParquetFile(
            source.seekable(),
            metadata=metadata,
            read_dictionary=[leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"],
            page_checksum_verification=True,
        )

    def examples(self) -> list[list[str]]:
        """Return the first values of each column, for detection."""
        found: list[list[str]] = [[] for _ in self.names]
        count = 0
        for batch in self._stored_batches(SAMPLE_ROWS, None):
            for values, column in zip(found, batch.columns, strict=True):
                values += self._examples(column)
            if (count := count + len(batch)) >= SAMPLE_ROWS:
                break
        return found

    def _stored_batches(self, rows: int, columns: list[str] | None) -> Iterator[Any]:
        """Read one row group at a time. Before 27, Arrow fails on lists of text across groups."""
        for group in range(self._file.num_row_groups):
            yield from self._file.iter_batches(rows, row_groups=[group], columns=columns)

    def batches(self, description: Description) -> Iterator[Batch]:
        """Yield the two ends as text. The integer 7 becomes `7`, and a null the empty string."""
        first, second = (description.names[end] for end in description.ends)
        constants = description.constants
        stored = [name for name in dict.fromkeys((first, second)) if name not in constants]
        for name in stored:
            self._check_column(name, may_be_list=name != first)

        def column(batch: Any, name: str) -> Any:
            if name in constants:
                return pa.repeat(pa.scalar(constants[name], pa.large_string()), len(batch))
            return self._text(batch[name])

        selection = description.selection
        marks = [description.names[selection.column]] if selection else []
        if marks and self.names.count(marks[0]) != 1:
            raise self._source.error("`where` needs a column that has a name of its own")
        row = 1
        for batch in self._stored_batches(BATCH_ROWS, [*dict.fromkeys(stored + marks)]):
            lines, nodes = range(row, row + len(batch)), column(batch, first)
            row += len(batch)
            kept = self._matching(marks[0], batch[marks[0]], selection.value) if selection else None
            if second in stored and _is_list(batch[second].type):
                owners = pc.list_parent_indices(batch[second])
                items = self._text(batch[second].flatten())
                links = Batch(owners.to_numpy() + lines.start, nodes.take(owners), items)
                yield links.only(kept and kept.take(owners))
                yield Batch(lines, nodes, nodes, links=False).only(kept)
            else:
                links = Batch(lines, nodes, column(batch, second))
                yield from split_lists([links.only(kept)], description)

    def _matching(self, name: str, column: Any, value: str) -> Any:
        """Mark the cells that equal the value, read as their own type: `1` is also 1.0 or true."""
        try:
            if value and not _holds_ids(column.type):
                value = pa.scalar(value).cast(column.type).cast(pa.string()).as_py()
            return pc.equal(pc.ascii_trim_whitespace(self._text(column)), value)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            fault = f"column {name} holds {column.type}, which the value of `where` cannot equal"
            raise self._source.error(fault) from None

    def _text(self, column: Any) -> Any:
        if column.type == pa.uuid():
            column = _spelt_uuids(column.storage)
        text = self._expanded(column).cast(pa.large_string()).fill_null("")
        # Parquet does not promise that text is valid UTF-8.
        text.validate(full=True)
        return text

    def _expanded(self, column: Any) -> Any:
        if not pa.types.is_dictionary(column.type):
            return column
        if column.type.value_type in _TEXT:
            lengths = pc.binary_length(column.dictionary).take(column.indices)
            if (pc.sum(lengths).as_py() or 0) > _MAX_BATCH_BYTES:
                limit = size(_MAX_BATCH_BYTES)
                raise self._source.error(
                    f"{BATCH_ROWS:,} rows of a column expand to more than the limit, {limit}"
                )
        return column.dictionary_decode()

    def _check_column(self, name: str, *, may_be_list: bool) -> None:
        if self.names.count(name) > 1:
            raise self._source.error(f"several columns are named {name}")
        kind = self._schema.field(name).type
        if not _holds_ids(kind.value_type if may_be_list and _is_list(kind) else kind):
            raise self._source.error(
                f"column {name} holds {kind}, but ids must be text, integers or UUIDs; "
                "convert it, or choose other `columns`"
            )

    def _examples(self, column: Any) -> list[str]:
        """Spell a column's values for detection.

        A fixed date stands for any times, since Python's types cannot hold all of Arrow's.
        """
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if pa.types.is_temporal(kind):
            return ["1970-01-01"]
        is_list_of_ids = _is_list(kind) and _holds_ids(kind.value_type)
        if not is_list_of_ids and pa.types.is_nested(getattr(kind, "storage_type", kind)):
            return ["nested"]
        if kind in _TEXT:
            cells = (
                cell.value if isinstance(cell, pa.DictionaryScalar) else cell
                for cell in column
                if cell.is_valid
            )
            return [
                cell.as_buffer()[:_EXAMPLE_BYTES].to_pybytes().decode(errors="replace")
                for cell in cells
            ]
        if is_list_of_ids:
            return [
                f"[{', '.join(self._examples(cell.values[:_ITEMS_JUDGED]))}]"
                for cell in column
                if cell.is_valid
            ]
        return [str(value) for value in column.to_pylist() if value is not None]


def _holds_ids(kind: Any) -> bool:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)
    return bool(whole or kind in (*_TEXT, pa.uuid(), pa.null()))


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind))


def _spelt_uuids(column: Any) -> Any:
    """Spell UUIDs as databases print them: in lower case, with dashes."""
    octets = np.frombuffer(
        column.buffers()[1] or b"", np.uint8, 16 * len(column), 16 * column.offset
    )
    digits = _HEX_DIGITS[np.stack([octets >> 4, octets & 15], axis=1)].reshape(-1, 32)
    spelt = pa.py_buffer(np.insert(digits, _UUID_DASHES, ord("-"), axis=1).tobytes())
    whole = pa.Array.from_buffers(pa.binary(36), len(column), [None, spelt])
    return pc.if_else(column.is_valid(), whole.cast(pa.large_binary()), None)
