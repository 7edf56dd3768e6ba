"""A TCP balancer for the tests, which takes its ports in turn. tests/system/ uses HAProxy."""

import itertools
import selectors
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


@contextmanager
def balancer(ports):
    """Yields its own port."""
    turns = itertools.count()

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            first = next(turns) % len(ports)
            for port in ports[first:] + ports[:first]:
                with socket.socket() as replica:
                    if replica.connect_ex(("127.0.0.1", port)) == 0:
                        _relay(self.request, replica)
                        return

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def _relay(*ends):
    with selectors.DefaultSelector() as selector, suppress(OSError):
        for source, sink in (ends, ends[::-1]):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(source, selectors.EVENT_READ, sink)
        while True:
            for key, _ in selector.select():
                if not (data := key.fileobj.recv(65536)):
                    return
                key.data.sendall(data)
