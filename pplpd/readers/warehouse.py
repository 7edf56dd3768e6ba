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
from pplpd.model.text import duration, printable
from pplpd.readers.parse.links import Batch
from pplpd.storage.postgres_server import PostgresAddress, Session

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
        query = query.strip().rstrip("; \n")
        with closing(self.connect()) as session:
            try:
                session.execute("BEGIN READ ONLY")
                names = self._columns(session, query)
                # The line break ends a comment on the query's last line.
                session.pgconn.send_query(f"COPY ({query}\n) TO STDOUT (FORMAT csv)".encode())
                row = 1
                for data in self._copied(session.pgconn):
                    options = csv.ReadOptions(block_size=len(data) + 1, column_names=list("xy"))
                    table = csv.read_csv(pa.py_buffer(data), options, **_CSV)
                    ends = (column.combine_chunks() for column in table.columns)
                    yield Batch(range(row, row := row + len(table)), *ends)
            except psycopg.Error as error:
                raise self._query_failure(error) from None
        return names

    def _columns(self, session: Session, query: str) -> tuple[str, ...]:
        """Have the server describe the query. That also proves it to be a single statement."""
        _checked(session.pgconn.prepare(b"", query.encode()))
        columns = _checked(session.pgconn.describe_prepared(b""))
        if columns.nfields != 2:
            raise InputError(
                f"`graph.query` gives {columns.nfields} column(s); select exactly two, the ends "
                "of a link"
            )
        names = tuple(printable((columns.fname(end) or b"").decode()) for end in (0, 1))
        for end, name in enumerate(names):
            oid, modifier = columns.ftype(end), columns.fmod(end)
            if not (kind := session.adapters.types.get(oid)):
                continue
            if kind.oid != oid or kind.name not in _ID_TYPES or kind.get_scale(modifier):
                raise InputError(
                    f"column {name} of `graph.query` has the type "
                    f"{kind.get_type_display(oid, modifier)}, but ids must be text, integers or "
                    "UUIDs; cast it"
                )
        return names

    def _copied(self, connection: pq.abc.PGconn) -> Iterator[bytearray]:
        """Yield whole rows of CSV. psycopg's own loop would take several times as long for each."""
        deadline, poll = time.monotonic() + LONGEST_READ, select.poll()
        poll.register(connection.socket, select.POLLIN)

        def read_more() -> None:
            if (left := deadline - time.monotonic()) <= 0 or not poll.poll(1000 * left):
                raise StorageError(
                    f"{self} has not finished `graph.query` in {duration(LONGEST_READ)}"
                )
            connection.consume_input()

        def check_next_result() -> None:
            while connection.is_busy():
                read_more()
            _checked(connection.get_result())

        while connection.flush():  # Part of a long query is still unsent.
            select.select([], [connection.socket], [], LONGEST_READ)
        check_next_result()
        data, next_row = bytearray(), connection.get_copy_data
        while True:
            length, row = next_row(1)
            if length > 0:
                data += row
                if len(data) > _BATCH_BYTES:
                    yield data
                    data = bytearray()
            elif length == 0:
                read_more()
            else:
                break
        check_next_result()
        if data:
            yield data

    def _query_failure(self, error: psycopg.Error) -> InputError | StorageError:
        if isinstance(error, psycopg.OperationalError):
            return self.failure("read", error)
        # An error in the query's text quotes only that. Any other may quote an id.
        is_in_text = (error.sqlstate or "")[:2] in ("0A", "25", "42")
        said = (
            error.diag.message_primary if is_in_text else f"{type(error).__name__}; psql shows more"
        )
        return InputError(f"`graph.query` fails in {self}: {printable(said or '')}")


def _checked(result: pq.abc.PGresult | None) -> pq.abc.PGresult:
    assert result
    if result.status == pq.ExecStatus.FATAL_ERROR:
        raise error_from_result(result)
    return result
