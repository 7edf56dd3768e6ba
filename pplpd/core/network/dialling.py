"""Opening a connection to a peer: TCP, any proxy, TLS, and the exchange of greetings."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import trio

from pplpd.core.network.channel import Channel, ClosedError, handshake
from pplpd.core.network.trust_store import LocalIdentity, Peer
from pplpd.core.protocol.messages import VERSION, Goodbye, Hello, Welcome
from pplpd.model.errors import PeerError, ProtocolError
from pplpd.model.text import cause

CONNECT_SECONDS = 8
_NO_GREETING = f"no greeting in {CONNECT_SECONDS} s; is that a pplpd?"


@contextmanager
def in_time(deadline: float, otherwise: str) -> Iterator[None]:
    with trio.move_on_at(deadline) as scope:
        yield
    if scope.cancelled_caught:
        raise PeerError(otherwise)


@asynccontextmanager
async def dial(peer: Peer, own: LocalIdentity, deadline: float) -> AsyncIterator[Channel]:
    """Connect to the peer's address. Only `greet` checks whose certificate has answered."""
    address, proxy = peer.settings.address, peer.settings.proxy
    assert address
    first_hop = proxy.address if proxy else address
    who = f"the proxy {first_hop} failed: " if proxy else ""
    advice = "check `proxy`" if proxy else "is its daemon running, and the port open?"
    try:
        with in_time(deadline, f"{who}no connection in {CONNECT_SECONDS} s; {advice}"):
            transport = await trio.open_tcp_stream(first_hop.host, first_hop.port)
    except OSError as error:
        raise PeerError(f"{who}{_explain_connect_error(error)}; {advice}") from None
    with transport.socket:
        if proxy:
            from pplpd.core.network.proxies import open_tunnel  # Most daemons never need it.

            late = f"the proxy {first_hop} is up, but had no connection to the peer in time"
            with in_time(deadline, late):
                await open_tunnel(transport, proxy, address)
        with in_time(deadline, _NO_GREETING):
            channel = await handshake(transport, own.contexts.client, [peer])
        yield channel


async def greet(channel: Channel, peer: Peer, hello: Hello, deadline: float) -> Welcome:
    if not peer.accepts(channel.certificate):
        raise PeerError("its certificate is not the one on its card; check the address")
    try:
        with in_time(deadline, _NO_GREETING):
            await channel.send_greeting(hello)
            greeting = (await channel.receive(lambda: CONNECT_SECONDS)).message
    except ClosedError:
        # In TLS 1.3 the client's handshake succeeds before the server has judged it.
        raise ClosedError(
            "it probably does not know our certificate: it has ended the partnership, or has "
            'not yet paired with us. If we are meant to be peers, its holder runs "pplpd pair" '
            'with our card, then "pplpd reload"'
        ) from None
    if isinstance(greeting, Goodbye):
        # The peer's own words stay out, as they could tell an analyst to leave mode `blind`.
        raise PeerError(
            "it turned us down, so its id scheme or its protocol version differs from ours, "
            f"which are `{hello.ids}` and {VERSION}. Its log names both. Agree on one "
            "`ids` in [graph], or upgrade the older daemon"
        )
    if not isinstance(greeting, Welcome) or greeting.version != VERSION:
        raise ProtocolError(f"it did not agree to protocol version {VERSION}")
    return greeting


def _explain_connect_error(error: BaseException) -> str:
    error = error.__cause__ or error
    if isinstance(error, BaseExceptionGroup):  # one for each of the host's addresses
        error = error.exceptions[0]
    return "connection refused" if isinstance(error, ConnectionRefusedError) else cause(error)
