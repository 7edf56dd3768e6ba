"""Whichever certificate has expired is the one that is named."""

import re

import pytest
import trio

from pplpd.core.network import trust_store
from pplpd.core.network.channel import handshake
from pplpd.core.network.outbound import ConnectionPool
from pplpd.core.network.trust_store import TrustStore
from pplpd.core.protocol.messages import VERSION, Hello
from pplpd.model.errors import PeerError
from pplpd.model.settings import load_config
from tests.helpers.certificates import issue
from tests.helpers.support import events, eventually, start


@pytest.fixture(scope="module")
def pair(shared_lab):
    """abc has no daemon, which would not start with what has expired."""
    abc, xyz = shared_lab.pair([("x", "a")], [("y", "a")], run=False)
    start(xyz)
    return abc, xyz


def give_chain(pair, *, leaf=90, intermediate=90):
    """Returns the intermediate."""
    abc, xyz = pair
    root = issue(abc.folder, authority=True)
    issuer = issue(abc.folder, authority=True, issuer=root, days=intermediate)
    xyz.trust(abc, {"certificate": issue(abc.folder, issuer=issuer, days=leaf).pem})
    xyz.client.call("reload")
    return issuer


async def dial(store, peer):
    async with trio.open_nursery() as nursery:
        try:
            async with ConnectionPool(nursery).borrow(store, Hello([VERSION], "exact"), peer):
                return "connected"
        except PeerError as error:
            return str(error)
        finally:
            nursery.cancel_scope.cancel()


async def dialled_by(asker, holder, store):
    """The asker's reason, when it meets the holder's certificates."""

    async def greet(stream):
        with pytest.raises(PeerError):
            await handshake(stream, store.own.contexts.server, [])

    listeners = await trio.open_tcp_listeners(holder.port, host="127.0.0.1")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.serve_listeners, greet, listeners)
        result = await trio.to_thread.run_sync(asker.client.query, holder.name, "x", "y")
        nursery.cancel_scope.cancel()
    return result.reason


@pytest.mark.parametrize("expired", ["leaf", "intermediate"])
def test_both_sides_name_what_has_expired(pair, command, monkeypatch, expired):
    abc, xyz = pair
    subject = give_chain(pair, **{expired: -1}).name.rfc4514_string()
    ours, theirs = {
        "leaf": (r"our certificate \S+pplpd.crt expired at", "that of abc, which expired at"),
        "intermediate": (rf"certificate {subject} in \S+pplpd.crt expired at", "an authority's"),
    }[expired]
    assert re.search(ours, command("check", holder=abc, status=2))

    monkeypatch.setattr(trust_store, "try_handshake", lambda *_: None)  # as if read while valid
    store = TrustStore(load_config(abc.config))
    assert re.search(ours, trio.run(dial, store, "xyz"))
    eventually(lambda: [e for e in events(xyz, "connection.rejected") if theirs in e["cause"]])
    assert theirs in trio.run(dialled_by, xyz, abc, store)


def test_an_intermediate_is_warned_of_in_time_and_can_be_deleted(pair):
    abc, issuer = pair[0], give_chain(pair, intermediate=20)
    [warning] = TrustStore(load_config(abc.config)).expiry_warnings()
    assert issuer.name.rfc4514_string() in warning and "expires at" in warning

    path, unrelated = abc.folder / "pplpd.crt", issue(abc.folder.parent, authority=True, days=-1)
    path.write_text(path.read_text().replace(issuer.pem, unrelated.pem))
    store = TrustStore(load_config(abc.config))
    assert (store.expiry_warnings(), trio.run(dial, store, "xyz")) == ([], "connected")
