"""The state folder with its stores, and the socket file. Only one daemon may hold each."""

import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import trio

from pplpd.api.rpc import socket_address
from pplpd.core.ledger.backends import check_ledger, open_ledger
from pplpd.core.ledger.ledger import Ledger
from pplpd.daemon.replicas.heartbeat import ReplicaRegistry
from pplpd.daemon.replicas.state_folder import Imported, StateFolder, import_state
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import SCHEMA
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.settings import Config
from pplpd.model.system import try_to_lock
from pplpd.model.text import cause
from pplpd.storage import require_psycopg
from pplpd.storage.sqlite import inspect_database, open_database

if TYPE_CHECKING:
    from pplpd.storage.postgres_server import PostgresServer

_NO_DATABASE = "`database` is not set"


class AlreadyRunningError(PplpdError):
    """Another daemon holds the state folder or the socket."""


@contextmanager
def lock_state(folder: Path, remedy: str = "stop it, or change `state`") -> Iterator[None]:
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise PplpdError(
            f"cannot use the state folder {folder}: {cause(error)}; check its owner, or `state`"
        ) from None
    try:
        if not try_to_lock(descriptor):
            raise AlreadyRunningError(f"another pplpd is already running on {folder}; {remedy}")
        yield
    finally:
        os.close(descriptor)


def check_socket_is_free(path: Path) -> None:
    """Refuse a path that is in use. A socket with no listener was left by a crash, and is free."""
    if not os.path.lexists(path):
        return
    if not path.is_socket():
        raise PplpdError(f"{path} exists and is not a socket; move it, or change `socket`")
    with socket.socket(socket.AF_UNIX) as probe, socket_address(path) as address:
        probe.settimeout(1)
        if probe.connect_ex(address) == 0:
            raise AlreadyRunningError(f"another daemon listens on {path}; change `socket`")


@contextmanager
def listen_on_socket(path: Path) -> Iterator[trio.SocketListener]:
    with socket.socket(socket.AF_UNIX) as listening:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            with socket_address(path) as address:
                listening.bind(address)
            path.chmod(0o660)  # Nobody can connect before `listen`.
            listening.listen(1024)
        except OSError as error:
            raise PplpdError(
                f"cannot make the socket {path}: {cause(error)}; check its folder, or `socket`"
            ) from None
        try:
            yield trio.SocketListener(trio.socket.from_stdlib_socket(listening))
        finally:
            path.unlink(missing_ok=True)


class Stores(NamedTuple):
    """The ledger and the jobs, which are either in the state folder or in PostgreSQL."""

    ledger: Ledger
    jobs: JobStore
    registry: ReplicaRegistry | None = None


@asynccontextmanager
async def open_stores(config: Config) -> AsyncIterator[Stores]:
    folder = StateFolder(config.state)
    if config.database is None:
        folder.refuse_if_joined(_NO_DATABASE)
        async with open_ledger(folder.ledger) as ledger, open_database(folder.jobs, SCHEMA) as jobs:
            yield Stores(ledger, JobStore(jobs))
        return
    server = _server(config.database, config)
    from pplpd.daemon.replicas.joining import join

    async with join(server, config.name, folder) as (shared, store, registry):
        yield Stores(shared, store, registry)


def check_files(config: Config) -> None:
    """Check the databases in the state folder. The caller must hold the folder's lock."""
    folder = StateFolder(config.state)
    check_ledger(folder.ledger)
    if folder.jobs.exists():
        inspect_database(folder.jobs, SCHEMA, lambda _: None)


async def check_database(config: Config) -> list[str]:
    """Raise what would keep the daemon from using `database`, and return any warnings."""
    folder = StateFolder(config.state)
    if config.database is None:
        folder.refuse_if_joined(_NO_DATABASE)
        return []
    server = _server(config.database, config)
    from pplpd.daemon.replicas.joining import rehearse

    return await rehearse(server, config.name, folder)


async def import_files(config: Config) -> Imported:
    if config.database is None:
        raise InputError("there is nowhere to import to; first set `database` in pplpd.toml")
    server = _server(config.database, config)
    from pplpd.storage.postgres import open_postgres

    with lock_state(config.state, "stop it first"):
        async with open_postgres(server) as database:
            folder = StateFolder(config.state)
            if await database.prepare(config.name, keep=False):
                folder.refuse_if_joined(f"{server} is empty")
            await database.prepare(config.name)
            return await import_state(database, folder)


def _server(url: str, config: Config) -> "PostgresServer":
    require_psycopg("database")
    from pplpd.storage.postgres_server import PostgresServer

    return PostgresServer(url, config.database_may_disable)
