"""The state folder and the socket file, each of which only one daemon may hold."""

import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import trio

from pplpd.errors import PplpdError
from pplpd.rpc import socket_address
from pplpd.text import cause


class AlreadyRunningError(PplpdError):
    pass


@contextmanager
def lock_state(folder: Path, remedy: str = "stop it, or change `state`") -> Iterator[None]:
    """The kernel drops the lock with the process, so it is never stale."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise PplpdError(
            f"cannot use the state folder {folder}: {cause(error)}; check its owner, or `state`"
        ) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AlreadyRunningError(
                f"another pplpd is already running on {folder}; {remedy}"
            ) from None
        yield
    finally:
        os.close(descriptor)


def check_socket_is_free(path: Path) -> None:
    """A socket file that nobody listens on is free: a crash left it."""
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
            path.chmod(0o660)  # nobody can connect before `listen`
            listening.listen(1024)
        except OSError as error:
            raise PplpdError(
                f"cannot make the socket {path}: {cause(error)}; check its folder, or `socket`"
            ) from None
        try:
            yield trio.SocketListener(trio.socket.from_stdlib_socket(listening))
        finally:
            path.unlink(missing_ok=True)
