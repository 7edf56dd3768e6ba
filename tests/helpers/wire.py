"""The other end of a daemon's connections, written from docs/protocol.md with plain sockets."""

import contextlib
import os
import socket
import ssl
import threading
import time

import msgpack
from nacl.bindings import crypto_scalarmult_base
from nacl.utils import random


def frame(fields):
    body = msgpack.packb(fields)
    return len(body).to_bytes(4, "big") + body


def tls_context(holder, *, server=False):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if holder:
        context.load_cert_chain(holder.folder / "pplpd.crt", holder.folder / "pplpd.key")
    return context


def random_list(size=16):
    return b"".join(sorted(crypto_scalarmult_base(random(32)) for _ in range(size)))


def psi_query(x="p", y="r", number=1, **changes):
    lists = [random_list()] * 3
    return {
        "type": "psi",
        "id": number,
        "x": x,
        "y": y,
        "suite": "x25519",
        "lists": lists,
    } | changes


class Wire:
    def __init__(self, connection):
        self.socket = connection
        self.socket.settimeout(40)

    @classmethod
    def dial(cls, port, as_holder, *, hello=True):
        wire = cls(
            tls_context(as_holder).wrap_socket(socket.create_connection(("127.0.0.1", port)))
        )
        if hello:
            assert wire.ask({"type": "hello", "versions": [1], "ids": "exact"})["type"] == "welcome"
        return wire

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, fields):
        body, step = msgpack.packb(fields), 2**16 - 64
        if len(body) <= 2**16:
            self.socket.sendall(frame(fields))
            return
        for at in range(0, len(body), step):
            part = {"type": "part", "data": body[at : at + step], "last": at + step >= len(body)}
            self.socket.sendall(frame(part))

    def ask(self, fields):
        self.send(fields)
        return self.receive()

    def receive(self):
        """The next message, or None once the other end has hung up."""
        parts = b""
        while header := self._read(4):
            message = msgpack.unpackb(self._read(int.from_bytes(header, "big")))
            if message["type"] == "part":
                parts += message["data"]
                if message["last"]:
                    return msgpack.unpackb(parts)
            elif message["type"] != "working":
                return message
        return None

    def _read(self, count):
        data = b""
        with contextlib.suppress(ConnectionError, ssl.SSLError):
            while len(data) < count and (more := self.socket.recv(count - len(data))):
                data += more
        return data


def hang_up(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def thread_on(connection, work):
    """Run `work` in a thread, and at the end hang up on it and wait for it.

    A thread that outlived its socket would use whatever gets that descriptor's number next.
    """

    def run():
        with contextlib.suppress(OSError):
            work(connection)
        hang_up(spare)

    with connection, socket.socket(fileno=os.dup(connection.fileno())) as spare:
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            yield
        finally:
            hang_up(spare)
            thread.join()


class Listener:
    """Calls `handle` in a thread for each connection to a loopback port."""

    def __init__(self, port=0):
        listener = socket.create_server(("127.0.0.1", port))
        self.port = listener.getsockname()[1]
        self._accepting = thread_on(listener, self._accept)

    def __enter__(self):
        self._accepting.__enter__()
        return self

    def __exit__(self, *_):
        self._accepting.__exit__(None, None, None)

    def _accept(self, listener):
        with contextlib.ExitStack() as threads:
            while True:
                threads.enter_context(thread_on(listener.accept()[0], self.handle))


class Impostor(Listener):
    """Stands at a holder's port with its certificate, and keeps the requests that arrive."""

    def __init__(self, holder, reply):
        self.requests = []
        self.greeting = {"type": "welcome", "version": 1}
        self._reply = reply
        self._context = tls_context(holder, server=True)
        super().__init__(holder.port)

    def handle(self, connection):
        with Wire(self._context.wrap_socket(connection, server_side=True)) as wire:
            wire.receive()
            wire.send(self.greeting)
            while request := wire.receive():
                self.requests.append(request)
                if (reply := self._reply(request)) is None:
                    return
                wire.send({"id": request["id"]} | reply)


class Proxy(Listener):
    """A link that can be stalled, slowed, or cut after so many more bytes."""

    def __init__(self, target):
        self.stalled = False
        self.bytes_per_second = None
        self.cut_after = None
        self.forwarded = 0
        self._target = target
        super().__init__()

    def handle(self, near):
        far = socket.create_connection(("127.0.0.1", self._target))
        with thread_on(far, lambda _: self._pump(far, near)):
            self._pump(near, far)

    def _pump(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(2048 if self.bytes_per_second else 65536):
                if self.stalled:
                    continue
                if self.cut_after is not None and len(data) > self.cut_after:
                    sink.sendall(data[: self.cut_after])
                    self.cut_after = None
                    break
                if self.cut_after is not None:
                    self.cut_after -= len(data)
                if self.bytes_per_second:
                    time.sleep(len(data) / self.bytes_per_second)
                self.forwarded += len(data)
                sink.sendall(data)
        hang_up(sink)
