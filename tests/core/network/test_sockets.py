"""Which addresses a listener takes, and which connection a query takes."""

import contextlib
import socket

import msgspec
import pytest
import trio

from pplpd.cli.loopback import free_port
from pplpd.core.answering.terms import terms_of
from pplpd.core.network.outbound import REUSE_SECONDS, ConnectionPool
from pplpd.core.network.trust_store import TrustStore
from pplpd.core.policy import Policy
from pplpd.core.protocol.messages import VERSION, Hello, Ping
from pplpd.model.settings import load_config
from tests.helpers.support import events, start
from tests.helpers.wire import Impostor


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


async def test_a_query_is_not_sent_over_a_connection_that_a_firewall_may_have_forgotten(
    lab, mock_clock
):
    abc, xyz = lab.pair([("x", "a")], [("y", "a")], run=False)

    async def ping():
        async with pool.borrow(store, Hello([VERSION], "exact"), "xyz") as connection:
            await connection.request(connection.next_number(), Ping())
            return connection

    with Impostor(xyz, lambda _: {"type": "linked"}) as impostor:
        impostor.greeting["terms"] = msgspec.to_builtins(terms_of(Policy()))
        store = TrustStore(load_config(abc.config))
        async with trio.open_nursery() as nursery:
            pool = ConnectionPool(nursery)
            first, news = await ping(), []
            pool.on_new_terms.append(news.append)
            for _ in range(3):
                mock_clock.jump(REUSE_SECONDS - 1)
                assert await ping() is first
            mock_clock.jump(REUSE_SECONDS + 1)
            assert await ping() is not first and not first.connected
            assert not news  # which would wake the jobs that wait for a budget
            nursery.cancel_scope.cancel()
