"""A PostgreSQL server: reaching it, refusing one that could lose a commit, wording its errors."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.types.numeric import Int8BinaryDumper

from pplpd.errors import InputError, StorageError
from pplpd.text import printable

Session = psycopg.Connection[tuple[Any, ...]]

PASSWORD_CREDENTIAL = "database-password"
OLDEST_SERVER = 13
_PREPARED_STATEMENTS = 300  # each size of a batch has its own
_DEFAULTS = {"connect_timeout": 4, "target_session_attrs": "read-write"}
# A replica that freezes with a lock is thrown out before those behind it give up.
# Every statement has an index to use, though statistics from empty tables would deny it.
# So one plan serves all values, and planning would cost more than the work.
_SETTINGS = """
    SET statement_timeout = '6s'; SET idle_in_transaction_session_timeout = '4s';
    SET default_transaction_isolation = 'read committed'; SET search_path = pplpd;
    SET extra_float_digits = 3; SET enable_seqscan = off; SET jit = off;
    SET plan_cache_mode = force_generic_plan
"""
# An operator can change these under a live connection, so each transaction looks again.
UNSAFE_SETTINGS = """
    SELECT string_agg(name, ' and ')
    FROM unnest(ARRAY['fsync', 'full_page_writes', 'synchronous_commit']) AS name
    WHERE current_setting(name) = 'off'
"""


class PostgresServer:
    """Where the database is. As text it names the host and the database, never the password."""

    def __init__(self, url: str) -> None:
        self._parameters = _parse(url)
        self.password_in_url = "password" in self._parameters
        credential = Path(os.environ.get("CREDENTIALS_DIRECTORY", ""), PASSWORD_CREDENTIAL)
        if credential.is_absolute() and credential.exists():
            self._parameters["password"] = credential.read_text(errors="replace").rstrip("\r\n")

    def __str__(self) -> str:
        host, port, name = (self._parameters.get(key) for key in ("host", "port", "dbname"))
        place = f" at {host}{f':{port}' if port else ''}" if host else ""
        return printable(f"the database{f' {name}' if name else ''}{place}")

    def connect(self, connected: Callable[[Session], None] = lambda _: None) -> Session:
        """`connected` gets the session before its first statement, so that it can end a wait."""
        parameters: dict[str, Any] = {**_DEFAULTS, **self._parameters, "client_encoding": "UTF8"}
        try:
            session = psycopg.connect(
                autocommit=True,
                cursor_factory=psycopg.RawCursor,
                fallback_application_name="pplpd",
                **parameters,
            )
        except psycopg.Error as error:
            raise self.failure("reach", error) from None
        try:
            connected(session)
            # With one type for all integers, a statement is prepared once.
            session.adapters.register_dumper(int, Int8BinaryDumper)
            session.prepare_threshold, session.prepared_max = 1, _PREPARED_STATEMENTS
            self._require_fit(session)
            session.execute(_SETTINGS)
            self.require_durable(session.execute(UNSAFE_SETTINGS).fetchall()[0][0])
        except BaseException as error:
            session.close()
            if isinstance(error, psycopg.Error):
                raise self.failure("reach", error) from None
            raise
        return session

    def require_durable(self, unsafe_settings: str | None) -> None:
        if unsafe_settings:
            raise StorageError(
                f"{self} has {unsafe_settings} off, so a crash could lose a charge; turn that on "
                "in postgresql.conf, or wherever the role or the database overrides it"
            )

    def failure(self, action: str, error: psycopg.Error) -> StorageError:
        """The server's detail and context are left out, since they quote rows."""
        said = error.diag.message_primary or str(error).strip().partition("\n")[0]
        said = printable(re.sub(r"^(connection[^\n]*? (failed|is bad): +)+(FATAL: +)?", "", said))
        if "password" in said:
            remedy = f"give it in ~/.pgpass, PGPASSWORD or the credential {PASSWORD_CREDENTIAL}"
        elif isinstance(error, psycopg.errors.InsufficientPrivilege):
            remedy = "make our role the database's owner"
        else:
            remedy = "check the server, and `database`"
        return StorageError(f"cannot {action} {self}: {said}; {remedy}")

    def _require_fit(self, session: Session) -> None:
        if (version := session.info.server_version // 10000) < OLDEST_SERVER:
            raise StorageError(f"{self} is PostgreSQL {version}; upgrade it to {OLDEST_SERVER}")
        if (encoding := session.info.parameter_status("server_encoding")) != "UTF8":
            raise StorageError(
                f"{self} has the encoding {encoding}, which cannot hold every id; "
                "make it again with `createdb --encoding UTF8 --template template0`"
            )


def _parse(url: str) -> dict[str, Any]:
    """No error here may quote the URL, or a part that a stray character has cut off a password."""
    try:
        parameters = conninfo_to_dict(url)
    except (psycopg.Error, UnicodeError):
        parameters = None
    if parameters is not None:
        host, port, name = (str(parameters.get(key, "")) for key in ("host", "port", "dbname"))
        if "@" not in host + name and re.fullmatch(r"[0-9,]*", port):
            return parameters
    raise InputError(
        '`database`: expected a URL such as "postgresql://pplpd@db.example.org:5432/pplpd", with '
        "only libpq's options, and with any @, / or % inside a part written as %40, %2F or %25"
    )
