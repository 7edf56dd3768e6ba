"""Which addresses a listener takes, and what the TLS socket waits for."""

import contextlib
import os
import select
import socket
import ssl

import pytest
import trio
import trio.testing

from pplpd.identity.certificates import Certificate, make_contexts
from pplpd.loopback import free_port
from pplpd.transport.tls_socket import TlsSocket
from tests.helpers.certificates import issue
from tests.helpers.support import events, start


def has_ipv6():
    with contextlib.suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


needs_ipv6 = pytest.mark.skipif(not has_ipv6(), reason="no IPv6 on loopback")


def accepts(host, port):
    with contextlib.suppress(ConnectionRefusedError), socket.create_connection((host, port)):
        return True
    return False


def listen_everywhere(holder):
    holder.configure({"listen": f"[::]:{holder.port}", "advertise": f"127.0.0.1:{holder.port}"})


@needs_ipv6
def test_the_ipv6_wildcard_takes_ipv4_for_peers_and_never_for_metrics(lab):
    abc, xyz = lab.pair([("x", "a")], [("y", "a")], run=False)
    listen_everywhere(xyz)
    metrics = free_port()
    xyz.configure({"metrics": {"listen": f"[::]:{metrics}"}})
    start(abc, xyz)
    assert abc.client.query("xyz", "x", "y").common_neighbours == 1
    assert accepts("::1", xyz.port) and accepts("::1", metrics)
    assert not accepts("127.0.0.1", metrics)


@needs_ipv6
def test_a_taken_ipv4_port_leaves_ipv6_and_a_warning(lab):
    abc = lab.holder("abc")
    listen_everywhere(abc)
    with socket.create_server(("127.0.0.1", abc.port)):
        start(abc)
    assert accepts("::1", abc.port)
    assert "IPv6 only" in events(abc, "listen.ipv6_only")[0]["detail"]


@pytest.fixture
async def connection(tmp_path):
    """Our socket as the client, a raw handle on it, and a blocking server from the library."""
    issue(tmp_path)
    key, certificate = tmp_path / "pplpd.key", tmp_path / "pplpd.crt"
    pin = Certificate(ssl.PEM_cert_to_DER_cert(certificate.read_text()), "", 0)
    contexts = make_contexts(key, certificate, [pin])
    for context in contexts:
        context.post_handshake_auth = True
    with socket.create_server(("127.0.0.1", 0)) as listener:
        raw = socket.create_connection(listener.getsockname())
        accepted = listener.accept()[0]
    ours = TlsSocket(trio.SocketStream(trio.socket.from_stdlib_socket(raw.dup())))
    server = contexts.server.wrap_socket(accepted, True, do_handshake_on_connect=False)
    with raw, server, contextlib.closing(ours):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.to_thread.run_sync, server.do_handshake)
            await ours.handshake(contexts.client)
        yield ours, raw, server


def clog(raw):
    """Fill the way to the server with bytes that are no part of TLS. Returns how many."""
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    sent = 0
    with contextlib.suppress(BlockingIOError):
        while True:
            sent += raw.send(bytes(4096), socket.MSG_DONTWAIT)
    return sent


async def test_a_read_that_must_write_waits_for_room_and_not_for_data(connection):
    ours, raw, server = connection
    # The client has to answer this request from within a read.
    server.verify_client_post_handshake()
    server.do_handshake()
    select.select([raw], [], [])
    clogged = clog(raw)

    def unclog_and_greet():
        left = clogged
        while left:
            left -= len(os.read(server.fileno(), left))
        answered, _, _ = select.select([server], [], [], 30)
        server.sendall(b"hello" if answered else b"no answer came")

    async def once_the_read_waits():
        await trio.testing.wait_all_tasks_blocked()
        await trio.to_thread.run_sync(unclog_and_greet)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(once_the_read_waits)
        assert await ours.receive(100) == b"hello"
