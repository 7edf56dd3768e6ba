"""Reading links from a query in PostgreSQL. This needs psycopg."""

import select
import time
from collections.abc import Generator, Iterator
from contextlib import closing

import psycopg
import pyarrow as pa
from psycopg import pq
from psycopg.errors import error_from_result
from pyarrow import csv

from pplpd.model.errors import InputError, StorageError
from pplpd.model.text import counted, duration, printable
from pplpd.readers.parse.links import Batch
from pplpd.storage.postgres_server import PostgresAddress

LONGEST_READ = 3600
_BATCH_BYTES = 2**22
# Other types have several spellings for one value, or none that a peer would use. Types that a
# database defines for itself, such as citext, are taken as text.
_ID_TYPES = ("text", "varchar", "bpchar", "name", "int2", "int4", "int8", "numeric", "uuid", "inet")
_CSV = {
    "parse_options": csv.ParseOptions(newlines_in_values=True),
    "convert_options": csv.ConvertOptions(column_types=dict.fromkeys("xy", pa.large_string())),
}


class Warehouse(PostgresAddress):
    """The database that holds our links. It may be a read-only copy."""

    key = "graph.url"

    def batches(self, query: str) -> Generator[Batch, None, tuple[str, ...]]:
        """Yield the query's rows, and return its columns' names. Raise if it is cut short."""
        query, row = query.strip().rstrip("; \n"), 1
        with closing(self.connect()) as session:
            connection, replies = session.pgconn, _Replies(session.pgconn)
            try:
                connection.send_query(b"BEGIN READ ONLY")
                replies.result()
                # Preparing the query also proves that it is a single statement.
                connection.send_prepare(b"", query.encode())
                replies.result()
                connection.send_describe_prepared(b"")
                names = _checked_columns(replies.result())
                # The line break ends a comment on the query's last line.
                connection.send_query(f"COPY ({query}\n) TO STDOUT (FORMAT csv)".encode())
                for data in replies.copied_rows():
                    options = csv.ReadOptions(block_size=len(data) + 1, column_names=list("xy"))
                    table = csv.read_csv(pa.py_buffer(data), options, **_CSV)
                    ends = (column.combine_chunks() for column in table.columns)
                    yield Batch(range(row, row := row + len(table)), *ends)
            except psycopg.Error as error:
                raise self._query_failure(error) from None
        return names

    def _query_failure(self, error: psycopg.Error) -> InputError | StorageError:
        if isinstance(error, psycopg.OperationalError):
            return self.failure("read", error)
        # An error in the query's text quotes only that. Any other may quote an id.
        is_in_text = (error.sqlstate or "")[:2] in ("0A", "25", "42")
        said = error.diag.message_primary if is_in_text else None
        said = said or f"{type(error).__name__}; psql shows more"
        return InputError(f"`graph.query` fails in {self}: {printable(said)}")


class _Replies:
    """Waits for the server, within one deadline. psycopg has none, and is slower for each row."""

    def __init__(self, connection: pq.abc.PGconn) -> None:
        self._connection, self._deadline = connection, time.monotonic() + LONGEST_READ
        self._poll = select.poll()

    def result(self) -> pq.abc.PGresult:
        """Return the outcome of the last command, or the start of its rows."""
        last = None
        while not (last and last.status == pq.ExecStatus.COPY_OUT):
            while self._connection.is_busy():
                self._read_more()
            if (result := self._connection.get_result()) is None:
                break
            if (last := result).status == pq.ExecStatus.FATAL_ERROR:
                raise error_from_result(result)
        assert last
        return last

    def copied_rows(self) -> Iterator[bytearray]:
        self.result()
        data, next_row = bytearray(), self._connection.get_copy_data
        while True:
            length, row = next_row(1)
            if length > 0:
                data += row
                if len(data) > _BATCH_BYTES:
                    yield data
                    data = bytearray()
            elif length == 0:
                self._read_more()
            else:
                break
        self.result()  # Only this says that the rows were complete.
        if data:
            yield data

    def _read_more(self) -> None:
        is_sending = self._connection.flush()
        self._poll.register(self._connection.socket, select.POLLIN | select.POLLOUT * is_sending)
        if (left := self._deadline - time.monotonic()) <= 0 or not self._poll.poll(1000 * left):
            raise psycopg.OperationalError(f"the query took over {duration(LONGEST_READ)}")
        self._connection.consume_input()


def _checked_columns(columns: pq.abc.PGresult) -> tuple[str, ...]:
    if columns.nfields != 2:
        raise InputError(
            f"`graph.query` gives {counted(columns.nfields, 'column')}; select exactly two, the "
            "ends of a link"
        )
    names = tuple(printable((columns.fname(end) or b"").decode()) for end in (0, 1))
    for end, name in enumerate(names):
        oid, modifier = columns.ftype(end), columns.fmod(end)
        kind = psycopg.postgres.types.get(oid)
        if kind and (kind.oid != oid or kind.name not in _ID_TYPES or kind.get_scale(modifier)):
            raise InputError(
                f"column {name} of `graph.query` has the type "
                f"{kind.get_type_display(oid, modifier)}, but ids must be text, integers or UUIDs; "
                "cast it"
            )
    return names
