"""Which addresses a listener takes."""

import contextlib
import socket

import pytest

from pplpd.loopback import free_port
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
