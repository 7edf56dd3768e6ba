"""Reaching a peer through an HTTP or SOCKS5 proxy.

The proxy resolves the peer's name, and sees what the network sees. No error quotes the password,
or the proxy's own words, which could repeat it.
"""

from base64 import b64encode
from typing import Any, NamedTuple

import h11
import trio
from python_socks import ProxyError, ProxyType
from python_socks.async_.trio import Proxy

from pplpd.model.errors import PeerError
from pplpd.model.values import Address, ProxyUrl

_SOCKS_FORBIDDEN, _SOCKS_UNREACHABLE = 2, (1, 3, 4, 5, 6)
_PASSWORD = "wants another user name or password; check `proxy`"
_FORBIDDEN = "does not allow a connection to that address and port"
_UNREACHABLE = "works, but cannot connect to the peer; is its daemon running, and the port open?"


async def open_tunnel(stream: trio.SocketStream, proxy: ProxyUrl, peer: Address) -> None:
    """Have the proxy at the other end of `stream` connect it to the peer."""
    try:
        problem = await (_by_http if proxy.is_http else _by_socks)(stream, proxy, peer)
    except (h11.ProtocolError, ProxyError, OSError, ValueError, trio.BrokenResourceError):
        problem = f"hung up, or does not speak {'HTTP' if proxy.is_http else 'SOCKS5'}"
    if problem:
        raise PeerError(f"the proxy {proxy.address} {problem}")


async def _by_http(stream: trio.SocketStream, proxy: ProxyUrl, peer: Address) -> str | None:
    connection, headers = h11.Connection(h11.CLIENT), [("Host", str(peer))]
    if login := proxy.login:
        token = b64encode(":".join(login).encode()).decode()
        headers.append(("Proxy-Authorization", f"Basic {token}"))
    request = h11.Request(method="CONNECT", target=str(peer), headers=headers)
    await stream.send_all(connection.send(request))
    while not isinstance(event := connection.next_event(), h11.Response):
        if event is h11.NEED_DATA:
            connection.receive_data(await stream.receive_some())
    if (status := event.status_code) < 300:
        return None
    problem = _PASSWORD if status in (401, 407) else _UNREACHABLE if status >= 500 else _FORBIDDEN
    return f"(HTTP {status}) {problem}"


class _Connected(NamedTuple):
    """Stands in for an earlier proxy in a chain, so that the library uses the socket we have."""

    stream: trio.SocketStream

    async def connect(self, **_: object) -> trio.socket.SocketType:
        return self.stream.socket


async def _by_socks(stream: trio.SocketStream, proxy: ProxyUrl, peer: Address) -> str | None:
    connected: Any = _Connected(stream)
    (user, password), place = proxy.login or (None, None), proxy.address
    client = Proxy(ProxyType.SOCKS5, place.host, place.port, user, password, forward=connected)
    try:
        await client.connect(peer.host, peer.port)
    except ProxyError as error:
        if "authentication" in str(error):
            return _PASSWORD
        if error.error_code not in (_SOCKS_FORBIDDEN, *_SOCKS_UNREACHABLE):
            raise
        problem = _FORBIDDEN if error.error_code == _SOCKS_FORBIDDEN else _UNREACHABLE
        return f"(SOCKS error {error.error_code}) {problem}"
    return None
