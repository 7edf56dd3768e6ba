"""The floor under any query: a client, a Unix socket, two trio processes, TLS and one commit.

It does nothing else that a daemon does, not even parse what it passes on.
"""

import multiprocessing
import socket
import sqlite3
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from pplpd.core.network.certificates import generate, make_contexts, parse_certificates
from pplpd.core.network.channel import handshake

MESSAGE = bytes(2000)  # about as long as a query in `x25519` about two unknown nodes


@contextmanager
def relay() -> Iterator[Callable[[], float]]:
    """Yields a function that gives the seconds of one round trip."""
    with TemporaryDirectory() as temporary, socket.create_server(("127.0.0.1", 0)) as server:
        key, certificate = paths = Path(temporary, "key"), Path(temporary, "certificate")
        for path, pem in zip(paths, generate("relay"), strict=True):
            path.write_text(pem)
        contexts = make_contexts(key, certificate, parse_certificates(certificate.read_text(), ""))
        client, analyst_end = socket.socketpair()
        dialled = socket.create_connection(server.getsockname())
        processes = [
            multiprocessing.get_context("fork").Process(target=trio.run, args=arguments)
            for arguments in (
                (_ask, analyst_end, dialled, contexts.client),
                (_answer, server.accept()[0], contexts.server, Path(temporary, "ledger.db")),
            )
        ]

        def round_trip() -> float:
            started = time.perf_counter()
            client.sendall(b"\n")
            if client.recv(1) != b"\n":
                raise SystemExit("the relay has failed")
            return time.perf_counter() - started

        try:
            for process in processes:
                process.start()
            yield round_trip
        finally:
            for process in processes:
                process.kill()


async def _secured(plain: socket.socket, context: ssl.SSLContext) -> trio.abc.Stream:
    peer, _ = await handshake(trio.SocketStream(trio.socket.from_stdlib_socket(plain)), context, [])
    return peer


async def _ask(analyst_end: socket.socket, plain: socket.socket, context: ssl.SSLContext) -> None:
    analyst, peer = trio.socket.from_stdlib_socket(analyst_end), await _secured(plain, context)
    while line := await analyst.recv(1):
        await peer.send_all(MESSAGE)
        await peer.receive_some(len(MESSAGE))
        await analyst.send(line)


async def _answer(plain: socket.socket, context: ssl.SSLContext, path: Path) -> None:
    ledger = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    ledger.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE charges (at)"
    )
    peer = await _secured(plain, context)
    while await peer.receive_some(len(MESSAGE)):
        await trio.to_thread.run_sync(ledger.execute, "INSERT INTO charges VALUES (0)")
        await peer.send_all(MESSAGE)
