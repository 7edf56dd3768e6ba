"""Connecting to a PostgreSQL server, checking that it keeps commits, and wording its errors."""

import ipaddress
import logging
import math
import os
import re
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar

import psycopg
from psycopg import errors
from psycopg.conninfo import conninfo_attempts, conninfo_to_dict, make_conninfo
from psycopg.types.numeric import Int8BinaryDumper

from pplpd.model.errors import InputError, StorageError
from pplpd.model.text import cause, printable

Session = psycopg.Connection[tuple[Any, ...]]

PASSWORD_CREDENTIAL = "database-password"
OLDEST_SERVER = 13
HEAD_START_SECONDS = 1.0  # An address is tried for this long before the next is tried too.
_PREPARED_STATEMENTS = 200  # Each size of a small batch needs its own statement.
_STANDBY_MEMORY_SECONDS = 15
_DEFAULTS = {
    "connect_timeout": 4,
    "fallback_application_name": "pplpd",
    # With these, a route that has silently failed is noticed after about two minutes.
    "keepalives_idle": 30,
    "keepalives_interval": 10,
}
# The idle timeout is the shorter, so a replica that freezes while it holds a lock is disconnected
# before the statements that wait for the lock time out.
# Every statement has an index, but statistics taken from empty tables would favour a scan. With
# scans off, one plan suits all values, which saves planning that costs more than the work.
_SETTINGS = """
    SET statement_timeout = '6s'; SET idle_in_transaction_session_timeout = '4s';
    SET default_transaction_isolation = 'read committed'; SET search_path = pplpd;
    SET extra_float_digits = 3; SET enable_seqscan = off; SET jit = off;
    SET plan_cache_mode = force_generic_plan; SET client_min_messages = warning
"""
SETTINGS_THAT_ARE_OFF = """
    SELECT array_agg(name)
    FROM unnest(ARRAY['fsync', 'full_page_writes', 'synchronous_commit']) AS name
    WHERE current_setting(name) = 'off'
"""
# With any of these options, libpq authenticates the server.
_VERIFYING = {
    ("sslmode", "verify-full"),
    ("sslmode", "verify-ca"),
    ("channel_binding", "require"),
    ("gssencmode", "require"),
}
# These errors occur when a pooler swaps our session for one without our statements and settings.
_LOST_STATEMENT = errors.DuplicatePreparedStatement | errors.InvalidSqlStatementName
_LOST_SETTINGS = errors.UndefinedTable | errors.InvalidSchemaName

logging.getLogger("psycopg").disabled = True  # Its warnings quote rows, which hold ids.


class PostgresAddress:
    """A server's connection settings. `str` gives its host and database, never the password."""

    key: ClassVar[str]  # of the URL in pplpd.toml
    _where_password_goes = "~/.pgpass, PGPASSWORD, or a file that `passfile` in the URL names"

    def __init__(self, url: str) -> None:
        self._parameters = _parse(url, self.key)
        self.password_in_url = "password" in self._parameters

    def __str__(self) -> str:
        host, port, name = (self._parameters.get(key) for key in ("host", "port", "dbname"))
        place = f" at {host}{f':{port}' if port else ''}" if host else ""
        return printable(f"the database{f' {name}' if name else ''}{place}")

    @property
    def is_unverified(self) -> bool:
        """Tell whether the server is on another machine, and libpq would not authenticate it."""
        # Only a connection object shows the options that come from the environment or a `service`.
        # With port 0 the attempt fails at once, before any DNS lookup or packet.
        conninfo = make_conninfo(**self._parameters | {"port": "0"})
        found = psycopg.pq.PGconn.connect_start(os.fsencode(conninfo)).info
        options = {each.keyword.decode(): os.fsdecode(each.val or b"") for each in found}
        hosts = (options["hostaddr"] or options["host"]).split(",")
        return not all(map(_is_local, hosts)) and _VERIFYING.isdisjoint(options.items())

    def connect(self, connected: Callable[[Session], None] = lambda _: None) -> Session:
        """Open a session and check the server.

        `connected` gets the session before its first statement, so that a hang can be cut short.
        """
        parameters: dict[str, Any] = {**_DEFAULTS, **self._parameters, "client_encoding": "UTF8"}
        try:
            with ExitStack() as on_failure:
                session = _first_to_answer(conninfo_attempts(parameters))
                on_failure.callback(session.close)
                connected(session)
                self._set_up(session)
                on_failure.pop_all()
        except psycopg.Error as error:
            raise self.failure("reach", error) from None
        except (OSError, RuntimeError) as error:  # We may be out of descriptors or threads.
            raise StorageError(f"cannot reach {self}: {cause(error)}") from None
        except UnicodeError:  # Its message could quote the password.
            raise StorageError(
                f"cannot reach {self}: its host's name, or another part of `{self.key}`, has "
                "a character that is not allowed there"
            ) from None
        return session

    def _set_up(self, session: Session) -> None:
        """Prepare a new session for its use."""

    def failure(self, action: str, error: psycopg.Error) -> StorageError:
        """Word an error for the user. Omit the server's detail and context, which quote rows."""
        said = error.diag.message_primary or str(error).strip().partition("\n")[0]
        said = printable(re.sub(r"^(connection[^\n]*? (failed|is bad): +)+(FATAL: +)?", "", said))
        remedy = f"give it in {self._where_password_goes}" if "password" in said else None
        return StorageError(f"cannot {action} {self}: {said}; {remedy or self._remedy(error)}")

    def _remedy(self, error: psycopg.Error) -> str:
        return f"check the server, and `{self.key}`"


class PostgresServer(PostgresAddress):
    """The server that holds the ledger and the jobs of replicas."""

    key = "database"
    _where_password_goes = f"~/.pgpass, PGPASSWORD or the credential {PASSWORD_CREDENTIAL}"

    def __init__(self, url: str, may_disable: Collection[str] = ()) -> None:
        super().__init__(url)
        self._parameters.setdefault("target_session_attrs", "read-write")
        self._may_disable = may_disable
        self._is_pooled = False
        # A connection that meets one of these faults notes the monotonic time here, for the others.
        self.fell_silent_at = self.lacked_standby_at = -math.inf
        credential = Path(os.environ.get("CREDENTIALS_DIRECTORY", ""), PASSWORD_CREDENTIAL)
        if credential.is_absolute() and credential.exists():
            self._parameters["password"] = credential.read_text(errors="replace").rstrip("\r\n")

    def _set_up(self, session: Session) -> None:
        # With one type for all integers, a statement is prepared once.
        session.adapters.register_dumper(int, Int8BinaryDumper)
        session.prepare_threshold, session.prepared_max = 1, _PREPARED_STATEMENTS
        self._require_supported(session)
        session.execute(_SETTINGS)
        query = f"SELECT pg_backend_pid(), ({SETTINGS_THAT_ARE_OFF})"
        [(pid, settings_off)] = session.execute(query).fetchall()
        self._is_pooled = pid != session.info.backend_pid
        self.require_durable(settings_off)

    def require_durable(self, settings_off: list[str] | None) -> None:
        unsafe = [name for name in settings_off or () if name not in self._may_disable]
        if not unsafe:
            return
        remedy = (
            "turn that on in postgresql.conf, or wherever the role or the database overrides it"
        )
        if "synchronous_commit" not in unsafe:
            remedy += (
                ". If its storage is safe with that off, as with Neon or ZFS, list the setting in "
                "`database_may_disable` in pplpd.toml"
            )
        raise StorageError(
            f"{self} has {' and '.join(unsafe)} off, so a crash could lose a charge; {remedy}"
        )

    def failure(self, action: str, error: psycopg.Error) -> StorageError:
        if isinstance(error, errors.QueryCanceled) and self._lacks_standby:
            return self.lacks_standby()
        return super().failure(action, error)

    def _remedy(self, error: psycopg.Error) -> str:
        if isinstance(error, errors.InsufficientPrivilege):
            return "make our role the database's owner"
        if isinstance(error, _LOST_STATEMENT) or (
            self._is_pooled and isinstance(error, _LOST_SETTINGS)
        ):
            return (
                "the cause is a pooler in transaction mode, such as PgBouncer. Connect to the "
                "server directly, or set `pool_mode = session`"
            )
        return super()._remedy(error)

    def gave_no_answer(self, seconds: float) -> StorageError:
        if self._lacks_standby:
            return self.lacks_standby()
        return StorageError(f"{self} gave no answer in {seconds:g} s; check the server")

    def lacks_standby(self) -> StorageError:
        return StorageError(
            f"{self} is up, but no synchronous standby confirms its commits; start the standby, "
            "or take it out of synchronous_standby_names"
        )

    @property
    def _lacks_standby(self) -> bool:
        return time.monotonic() < self.lacked_standby_at + _STANDBY_MEMORY_SECONDS

    def _require_supported(self, session: Session) -> None:
        if (version := session.info.server_version // 10000) < OLDEST_SERVER:
            raise StorageError(f"{self} is PostgreSQL {version}; upgrade it to {OLDEST_SERVER}")
        if (encoding := session.info.parameter_status("server_encoding")) != "UTF8":
            raise StorageError(
                f"{self} has the encoding {encoding}, which cannot hold every id; "
                "make it again with `createdb --encoding UTF8 --template template0`"
            )


def _first_to_answer(addresses: list[dict[str, Any]]) -> Session:
    """Connect to the first address that answers.

    The attempts start in order and overlap, so that a silent address does not delay the rest.
    """
    untried, failures = addresses[::-1], []
    trying: set[Future[Session]] = set()
    while untried or trying:
        if untried:
            future = Future[Session]()
            trying.add(future)
            threading.Thread(target=_dial, args=(untried.pop(), future), daemon=True).start()
        ended, _ = wait(trying, HEAD_START_SECONDS if untried else None, FIRST_COMPLETED)
        for future in ended:
            trying.remove(future)
            if failure := future.exception():
                failures.append(failure)
                continue
            for late in trying:
                late.add_done_callback(_hang_up)
            return future.result()
    raise min(failures, key=lambda failure: isinstance(failure, errors.ConnectionTimeout))


def _dial(address: dict[str, Any], outcome: Future[Session]) -> None:
    try:
        outcome.set_result(
            psycopg.connect(autocommit=True, cursor_factory=psycopg.RawCursor, **address)
        )
    except Exception as error:
        outcome.set_exception(error)


def _hang_up(outcome: Future[Session]) -> None:
    if not outcome.exception():
        outcome.result().close()


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in ("", "localhost") or host.startswith(("/", "@"))  # a Unix socket


def _parse(url: str, key: str) -> dict[str, Any]:
    """Parse the database's URL, without quoting any of it in an error.

    An unescaped character can push part of the password into the host, the port or the name, which
    later messages would show. So such a URL is refused.
    """
    try:
        parameters = conninfo_to_dict(url)
    except (psycopg.Error, UnicodeError):
        parameters = None
    if parameters is not None:
        host, port, name = (str(parameters.get(part, "")) for part in ("host", "port", "dbname"))
        if "@" not in host + name and re.fullmatch(r"[0-9,]*", port):
            return parameters
    raise InputError(
        f'`{key}`: expected a URL such as "postgresql://pplpd@db.example.org:5432/pplpd", with '
        "only libpq's options, and with any @, / or % inside a part written as %40, %2F or %25"
    )
