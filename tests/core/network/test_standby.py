"""Asking a peer over a connection that it has opened, and reaching one through a proxy."""

import base64
import json
import math
import re
import shutil
import socket
import threading

import pytest
import trio
from trio.testing import memory_stream_pair, wait_all_tasks_blocked

from pplpd.cli.loopback import free_port
from pplpd.core.network import standby
from pplpd.core.network.channel import Channel, SilenceError
from pplpd.core.network.proxies import open_tunnel
from pplpd.core.protocol.messages import Working
from pplpd.model.errors import PeerError
from pplpd.model.values import Address, ProxyUrl
from tests.helpers.forward_proxies import PASSWORD, forward_proxy
from tests.helpers.support import (
    ROOT,
    events,
    eventually,
    expected,
    kill,
    outcomes,
    pplpd,
    split_graph,
    start,
    unlinked_pairs,
    write_links,
)
from tests.helpers.wire import Impostor

FIRST, SECOND = split_graph()
PAIRS = unlinked_pairs(FIRST, SECOND, 20)


def behind_firewall(lab, *, keeps_address=False, **answer):
    """Pair abc with xyz, which listens on no port and dials abc."""
    abc, xyz = lab.pair(FIRST, SECOND, run=False, **answer)
    xyz.config.write_text(re.sub(r"(?m)^listen.*\n", "", xyz.config.read_text()))
    if not keeps_address:
        pplpd("cert", "card", holder=xyz)
        pplpd("pair", "--replace", xyz.card, holder=abc)
    xyz.trust(abc, {"dial": True})
    return abc, xyz


def peer_status(holder):
    return holder.client.call("status")["peers"][0]


@pytest.mark.parametrize("keeps_address", [False, True], ids=["no address", "a closed port"])
def test_the_peer_is_asked_under_its_policy_and_again_after_a_crash(lab, keeps_address):
    modes = {"modes": ["psi", "blind"], "blind_size": 32, "pairs": 3}
    abc, xyz = behind_firewall(lab, keeps_address=keeps_address, **modes)
    start(abc, xyz)
    eventually(lambda: peer_status(abc)["standby"])
    results = [abc.client.query("xyz", *PAIRS[0], mode=mode) for mode in ("psi", "blind", "sealed")]
    assert outcomes(results[:2]) == expected(FIRST, SECOND, PAIRS[:1]) * 2
    assert results[2].limit == "modes" and peer_status(xyz)["standby"]

    job = abc.client.submit("xyz", PAIRS).job
    eventually(lambda: abc.client.job(job).limit == "pairs")
    kill(xyz)
    xyz.trust(abc, {"answer": {"pairs": 100}})
    start(xyz)
    assert outcomes(abc.client.results(job, wait=True)) == expected(FIRST, SECOND, PAIRS)
    assert outcomes([xyz.client.query("abc", *PAIRS[0])]) == expected(SECOND, FIRST, PAIRS[:1])


def test_a_peer_that_either_side_removes_is_cut_off(lab):
    abc, xyz = behind_firewall(lab)
    start(abc, xyz)
    file = abc.folder / "peers/xyz.toml"
    eventually(lambda: peer_status(abc)["standby"])
    shutil.move(file, abc.folder)
    abc.client.call("reload")
    eventually(lambda: "does not know our certificate" in (peer_status(xyz)["error"] or ""))
    shutil.move(abc.folder / file.name, file)
    abc.client.call("reload")
    assert abc.client.query("xyz", *PAIRS[0]).status == "ok"

    pplpd("peer", "remove", "abc", holder=xyz)
    xyz.client.call("reload")
    eventually(lambda: "standby connection has ended" in (peer_status(abc)["error"] or ""))


def test_an_index_is_fetched_ahead_only_once_the_peer_has_dialled(lab):
    abc, xyz = behind_firewall(lab, modes=["blind"], blind_size=32)
    abc.trust(xyz, {"ask": {"mode": "blind"}})
    start(abc)
    assert not abc.client.call("status")["indexes"]
    start(xyz)
    eventually(lambda: events(abc, "index.fetched"))


def test_a_released_peer_is_named_as_too_old(lab):
    abc, xyz = behind_firewall(lab)
    with Impostor(abc, lambda _: {"type": "linked"}):  # It greets as a release does.
        start(xyz)
        assert "too old" in eventually(lambda: peer_status(xyz)["error"])
    assert "too old" in events(xyz, "dial.failed")[0]["cause"]


def test_replicas_can_dial_but_cannot_ask_over_a_standby_connection(lab, database):
    abc, xyz = behind_firewall(lab)
    abc.configure({"database": database})
    start(abc, xyz)
    assert "it has replicas" in eventually(lambda: peer_status(xyz)["error"])
    assert "with `database` we cannot ask" in abc.client.query("xyz", *PAIRS[0]).reason
    assert xyz.client.query("abc", *PAIRS[0]).status == "ok"

    # The other way round, abc is the one that dials.
    abc.trust(xyz, {"address": f"127.0.0.1:{xyz.port}", "dial": True})
    xyz.stop()
    xyz.configure({"listen": f"127.0.0.1:{xyz.port}"})
    xyz.trust(abc, {"address": f"127.0.0.1:{free_port()}", "dial": False})
    start(xyz)
    abc.client.call("reload")
    eventually(lambda: peer_status(xyz)["standby"])
    assert outcomes([xyz.client.query("abc", *PAIRS[0])]) == expected(SECOND, FIRST, PAIRS[:1])


@pytest.mark.parametrize("echoes", [True, False])
async def test_a_standby_connection_is_kept_for_as_long_as_it_echoes(
    autojump_clock, nursery, echoes
):
    standbys, ends = standby.Standbys(), memory_stream_pair()
    ours, theirs = (Channel(end, b"") for end in ends)
    heard = []

    async def peer():
        while True:
            heard.append((await theirs.receive(lambda: 60)).message)
            if echoes:
                await theirs.send_greeting(Working())

    async def hold():
        with pytest.raises(SilenceError):
            await standbys.hold("xyz", ours)

    nursery.start_soon(peer)
    nursery.start_soon(hold)
    await trio.sleep(3 * standby.KEEPALIVE_SECONDS + 1)
    assert (len(heard), standbys.has("xyz")) == ((3, True) if echoes else (1, False))
    if not echoes:
        with pytest.raises(PeerError, match="dial = true"):
            await standbys.take("xyz", trio.current_time() + 8).__aenter__()


async def test_the_newest_standby_connection_is_taken(nursery):
    standbys, streams = standby.Standbys(), [memory_stream_pair() for _ in "12"]
    channels = [Channel(ours, b"") for ours, _ in streams]
    for channel in channels:
        nursery.start_soon(standbys.hold, "xyz", channel)
        await wait_all_tasks_blocked()
    async with standbys.take("xyz", math.inf) as taken:
        assert taken is channels[-1]


def test_a_peer_stays_out_of_reach_while_we_try_again(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    start(abc)
    abc.client.query("xyz", *PAIRS[0])
    with socket.create_server(("127.0.0.1", xyz.port)) as silent:
        abc.client.call("submit", peer="xyz", pairs=PAIRS)
        with silent.accept()[0]:
            assert peer_status(abc)["error"]
    start(xyz)
    assert abc.client.query("xyz", *PAIRS[0]).status == "ok" and not peer_status(abc)["error"]


def test_a_card_without_an_address(tmp_path, lab):
    abc, graph = lab.holder("abc"), write_links(tmp_path / "links.csv", FIRST)
    pplpd("init", tmp_path / "xyz", "--name", "xyz", "--graph", graph)
    assert "version = 2" in (tmp_path / "xyz/xyz.card").read_text()
    assert "version = 1" in abc.card.read_text()
    stored = ROOT / "tests/stored/v2/old.card"
    assert "peer set abc dial=true" in pplpd("pair", stored, holder=abc).stderr
    assert json.loads(pplpd("peer", "list", "--json", holder=abc).stdout)[0]["address"] is None
    assert (
        "needs the peer's `address`"
        in pplpd("peer", "set", "old", "dial=true", holder=abc, status=2).stderr
    )
    assert "neither do we" in pplpd("-c", tmp_path / "xyz", "pair", stored, status=2).stderr
    assert "abc cannot ask us" in pplpd("-c", tmp_path / "xyz", "pair", abc.card).stderr


@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_an_error_says_whether_the_proxy_or_the_peer_failed(lab, tmp_path, scheme):
    abc, xyz = lab.pair(FIRST, SECOND)

    def ask(proxy):
        said = pplpd("peer", "set", "xyz", f"proxy={proxy}", holder=abc)
        abc.client.call("reload")
        result = abc.client.query("xyz", *PAIRS[0])
        shown = said.stdout + said.stderr + str(result) + pplpd("status", holder=abc).stdout
        assert PASSWORD not in shown and "every user can read" not in shown
        return result

    with forward_proxy(scheme, tmp_path) as proxy:
        assert outcomes([ask(proxy)]) == expected(FIRST, SECOND, PAIRS[:1])
        assert str(xyz.port) in (tmp_path / f"{scheme}.log").read_text()
        assert "another user name or password" in ask(proxy.replace("@", "2@")).reason
        assert "another user name or password" in ask(re.sub("//.*@", "//", proxy)).reason
        xyz.stop()
        assert "works, but cannot connect to the peer" in ask(proxy).reason
    assert re.search("the proxy 127.0.0.1:[0-9]+ failed: connection refused", ask(proxy).reason)
    assert PASSWORD not in abc.log.read_text()


def test_the_environment_names_no_proxy(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    closed = f"http://127.0.0.1:{free_port()}"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("http_proxy", "https_proxy", "all_proxy"):
            patch.setenv(name, closed)
        start(abc, xyz)
    assert abc.client.query("xyz", *PAIRS[0]).status == "ok"


@pytest.mark.parametrize(
    ("reply", "problem"),
    [
        (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\nVia: a\r\n\r\n", None),
        (b"HTTP/1.1 403 p@ss/1 is not for that\r\n\r\n", "(HTTP 403) does not allow"),
        (b"SSH-2.0-OpenSSH\r\n", "does not speak HTTP"),
        (b"", "hung up"),
    ],
)
async def test_an_http_reply_may_come_in_pieces_and_is_never_quoted(reply, problem):
    ours, theirs = socket.socketpair(type=socket.SOCK_STREAM)
    requests = []

    def proxy():
        with theirs:
            requests.append(theirs.recv(1000))
            for byte in reply:
                theirs.send(bytes([byte]), socket.MSG_NOSIGNAL)

    threading.Thread(target=proxy).start()
    url, said = ProxyUrl.parse("http://a%20b:p@ss/1@proxy.example:1"), None
    async with trio.SocketStream(trio.socket.from_stdlib_socket(ours)) as stream:
        try:
            await open_tunnel(stream, url, Address("[::1]:7450"))
        except PeerError as error:
            said = str(error)
    assert (said and problem in said and "p@ss" not in said) if problem else said is None
    assert requests[0].startswith(b"CONNECT [::1]:7450 ")
    assert base64.b64encode(b"a b:p@ss/1") in requests[0]


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("https://u:secret@proxy.example:1", "scheme must be http or socks5"),
        ("u:secret@proxy.example:1", "scheme must be http or socks5"),
        ("http://u:secret@proxy.example", "HOST:PORT"),
        ("http://u:secret", "HOST:PORT"),
        ("socks5://u:secreté@proxy.example:1", "ASCII"),
    ],
)
def test_a_bad_proxy_is_refused_without_its_password(lab, url, cause):
    abc, _ = lab.pair(FIRST, SECOND, run=False)
    said = pplpd("peer", "set", "xyz", f"proxy={url}", holder=abc, status=2).stderr
    assert cause in said and "secret" not in said
