"""Strangers, broken peers and bad links. After each, the daemon serves on."""

import contextlib
import os
import resource
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pplpd import Client, PplpdError
from pplpd.core.answering.server import MAX_HANDSHAKES
from tests.helpers.certificates import issue
from tests.helpers.support import events, eventually, kill, pplpd, start
from tests.helpers.wire import Impostor, Proxy, Wire, frame, psi_query, thread_on

FIRST, SECOND = [("x", "a"), ("x", "b")], [("y", "a"), ("y", "b")]


def count(holder, **options):
    return holder.client.query("xyz", "x", "y", **options).common_neighbours


def complaints(holder):
    return [
        e["cause"]
        for e in events(holder)
        if e["event"] in ("connection.rejected", "connection.dropped")
    ]


def connect(holder):
    return socket.create_connection(("127.0.0.1", holder.port))


def descriptors(holder):
    """Only root may list those of an undumpable process, but from Linux 6.2 the size tells."""
    folder = Path(f"/proc/{holder.process.pid}/fd")
    return folder.stat().st_size or len(list(folder.iterdir()))


@pytest.fixture(scope="module")
def pair(shared_lab):
    return shared_lab.pair(FIRST, SECOND)


@contextlib.contextmanager
def one_complaint(pair, cause):
    before = len(complaints(pair[1]))
    yield
    eventually(lambda: complaints(pair[1])[before:])
    assert count(pair[0]) == 2
    [line] = complaints(pair[1])[before:]
    assert cause in line


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (frame(psi_query())[:100], "truncated frame"),
        (b"\xff\xff\xff\xff", "oversized frame"),
        (frame(psi_query(x=7)), "Expected `str`, got `int`"),
        (frame(psi_query("x", "x")), "same node"),
        (frame(psi_query(x="é" * 1000)), "too long"),
        (frame(psi_query(number=0)), "unexpected message"),
        (frame({"type": "linked", "id": 1}), "unexpected message"),
        (frame({"type": "\x1b[2J\n"}), "malformed message"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_ends_its_connection(pair, data, cause):
    with one_complaint(pair, cause), Wire.dial(pair[1].port, pair[0]) as wire:
        wire.socket.sendall(data)
        assert cause == "truncated frame" or wire.receive() is None


def test_another_protocol_version_is_told_so(pair):
    with (
        one_complaint(pair, "protocol version"),
        Wire.dial(pair[1].port, pair[0], hello=False) as wire,
    ):
        assert (
            "speaks [2]" in wire.ask({"type": "hello", "versions": [2], "ids": "exact"})["detail"]
        )


def test_a_query_before_the_hello_is_not_answered(pair):
    with (
        one_complaint(pair, "expected a hello"),
        Wire.dial(pair[1].port, pair[0], hello=False) as wire,
    ):
        assert wire.ask(psi_query()) is None


@pytest.mark.parametrize("text", [b"GET / HTTP/1.1\r\n\r\n", b"hello there\n"])
def test_plain_text_is_turned_away(pair, text):
    with one_complaint(pair, "plain text"), connect(pair[1]) as connection:
        connection.sendall(text)


def test_tls_1_2_is_turned_away(pair):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.maximum_version, context.check_hostname = ssl.TLSVersion.TLSv1_2, False
    with one_complaint(pair, "TLS 1.3"), pytest.raises(OSError):
        context.wrap_socket(connect(pair[1]))


def test_no_certificate_and_a_strangers_are_turned_away(pair, lab):
    for holder, cause in ((None, "no certificate"), (lab.holder("abc"), "unknown certificate")):
        with one_complaint(pair, cause), Wire.dial(pair[1].port, holder, hello=False) as wire:
            assert wire.receive() is None


def test_an_expired_pin_and_a_pinned_authoritys_child_are_turned_away(pair, lab):
    xyz, old, child = pair[1], lab.holder("old"), lab.holder("child")
    xyz.trust(old, {"certificate": issue(old.folder, days=-1).pem})
    authority = issue(lab.folder, authority=True)
    issue(child.folder, issuer=authority)
    xyz.trust(child, {"certificate": authority.pem})
    xyz.client.call("reload")
    for holder, cause in ((old, "that of old, which expired at"), (child, "unknown certificate")):
        with one_complaint(pair, cause), Wire.dial(xyz.port, holder, hello=False) as wire:
            assert wire.receive() is None


def test_a_peer_that_is_down_dies_or_does_not_know_us_is_a_prompt_error(lab):
    abc, xyz = lab.holder("abc", FIRST), lab.holder("xyz", SECOND)
    abc.trust(xyz)
    assert "pplpd run" in pplpd("status", holder=abc, status=1).stderr
    start(abc)
    assert "is its daemon running" in pplpd("query", "xyz", "x", "y", holder=abc, status=1).stderr
    assert "out of reach" in pplpd("status", holder=abc).stdout
    with Impostor(xyz, lambda _: None):
        assert "closed the connection" in abc.client.query("xyz", "x", "y").reason
    stranger = lab.holder("stranger")
    stranger.port = xyz.port
    with Impostor(stranger, lambda _: None) as impostor:
        assert "unknown certificate" in abc.client.query("xyz", "x", "y").reason
    assert not impostor.requests

    start(xyz)
    assert "with our card" in pplpd("peer", "ping", "xyz", holder=abc, status=1).stderr
    xyz.trust(abc)
    xyz.client.call("reload")
    assert count(abc) == 2
    kill(xyz)
    start(xyz)  # over its stale socket file
    assert count(abc) == 2


@pytest.fixture
def proxied(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    with Proxy(xyz.port) as proxy:
        abc.trust(xyz, {"address": f"127.0.0.1:{proxy.port}"})
        start(abc, xyz)
        assert count(abc) == 2
        yield abc, xyz, proxy


def test_a_link_that_is_cut_in_mid_frame_or_slow(proxied):
    abc, _, proxy = proxied
    for cut_after in (700, 2500):  # in the query, and in the answer
        proxy.cut_after = cut_after
        assert "lost xyz" in abc.client.query("xyz", "x", "y").reason
        assert count(abc) == 2

    # A short query gets through while a long one is still crossing.
    proxy.bytes_per_second, before = 60_000, proxy.forwarded
    with ThreadPoolExecutor() as pool, Client(config=abc.config) as other:
        long = pool.submit(other.query, "xyz", "x", "y", mode="sealed")
        eventually(lambda: proxy.forwarded > before + 5000)
        assert count(abc) == 2
        proxy.bytes_per_second = None
        assert long.result().common_neighbours == 2


def test_stalled_links_silent_clients_and_peers_that_never_read_are_all_dropped(proxied):
    """Together, since each takes its full time-out."""
    abc, xyz, proxy = proxied

    def flood(deaf):
        deaf.settimeout(None)  # or we might hang up before the daemon does
        while True:
            deaf.sendall(frame({"type": "ping", "id": 1}) * 1000)

    with (
        connect(xyz),
        Wire.dial(xyz.port, abc) as halting,
        thread_on(Wire.dial(xyz.port, abc).socket, flood),
    ):
        halting.socket.sendall(frame(psi_query())[:100])
        assert count(abc) == 2
        proxy.stalled = True
        assert "gone silent" in abc.client.query("xyz", "x", "y").reason
        proxy.stalled = False
        assert count(abc) == 2
        for cause in ("silent client", "silent in mid-frame", "has not read"):
            eventually(lambda cause=cause: cause in str(complaints(xyz)), 60)


def test_a_peer_is_served_among_1000_idle_and_half_open_connections(lab):
    abc, xyz = lab.pair(FIRST, SECOND)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))
    with contextlib.ExitStack() as crowd:
        for number in range(1000):
            connection = crowd.enter_context(connect(xyz))
            if number % 2:
                connection.sendall(b"\x16\x03\x01\x02\x00\x01")  # the start of a ClientHello
        assert count(abc) == 2
        assert descriptors(xyz) < MAX_HANDSHAKES + 50
    assert len(complaints(xyz)) < 150


def test_running_out_of_descriptors_passes(lab):
    abc, xyz = lab.pair(FIRST, SECOND)
    assert count(abc) == 2
    _, most = resource.prlimit(xyz.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(xyz.process.pid, resource.RLIMIT_NOFILE, (descriptors(xyz) + 5, most))
    with contextlib.ExitStack() as crowd:
        for _ in range(30):
            crowd.enter_context(socket.socket(socket.AF_UNIX)).connect(
                os.fspath(xyz.folder / "pplpd.sock")
            )
        eventually(lambda: events(xyz, "accept.failed"))
        assert count(abc) == 2
        assert count(abc, mode="sealed") == 2
        with pytest.raises(PplpdError, match="Too many open files"):
            xyz.client.call("reload")
    pplpd("status", holder=xyz)
    assert len(events(xyz, "accept.failed")) == 1
