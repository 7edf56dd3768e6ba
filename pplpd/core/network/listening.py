"""Listening sockets, and an accept loop that no client can bring down."""

import errno
import math
import socket
from collections.abc import Awaitable, Callable

import structlog
import trio

from pplpd.model.errors import PplpdError
from pplpd.model.text import cause
from pplpd.model.values import Address

log = structlog.get_logger()

_OUT_OF_RESOURCES = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS}
_RETRY_SECONDS = 0.05
_WARN_EVERY = 60


async def listen(address: Address, key: str) -> list[trio.SocketListener]:
    """Listen on an address. An error tells the user to change the setting `key`."""
    try:
        return await trio.open_tcp_listeners(address.port, host=address.host)
    except OSError as error:
        stop = "stop what holds the port, or " if error.errno == errno.EADDRINUSE else ""
        raise PplpdError(
            f"cannot listen on {address}: {cause(error).lower()}; {stop}change `{key}`"
        ) from None


async def listen_for_peers(
    address: Address | None, warn: Callable[[str], object]
) -> list[trio.SocketListener]:
    """Listen on the peers' port, and for `[::]` on IPv4 as well.

    The metrics use plain `listen`. They have no authentication, so their address must never widen.
    """
    if address is None:
        return []
    listeners = await listen(address, "listen")
    first = listeners[0].socket
    if first.family == socket.AF_INET6 and first.getsockname()[0] == "::":
        try:
            listeners += await listen(Address(f"0.0.0.0:{address.port}"), "listen")
        except PplpdError as error:
            warn(f"peers can connect over IPv6 only: {error}")
    return listeners


async def accept_forever(
    listener: trio.SocketListener,
    handle: Callable[[trio.SocketStream], Awaitable[None]],
    nursery: trio.Nursery,
    make_room: Callable[[], None],
) -> None:
    """Start `handle` for each connection. Call `make_room` when file descriptors run out."""
    warned = -math.inf
    async with listener:
        while True:
            try:
                stream = await listener.accept()
            except OSError as error:
                if error.errno not in _OUT_OF_RESOURCES:
                    raise
                if trio.current_time() > warned + _WARN_EVERY:
                    warned = trio.current_time()
                    log.error("accept.failed", cause=cause(error))
                make_room()
                await trio.sleep(_RETRY_SECONDS)
            else:
                nursery.start_soon(_handle_and_close, handle, stream)


async def _handle_and_close(
    handle: Callable[[trio.SocketStream], Awaitable[None]], stream: trio.SocketStream
) -> None:
    with stream.socket:
        try:
            await handle(stream)
        except Exception:
            log.exception("internal_error")


def remote_host(stream: trio.SocketStream) -> str:
    try:
        return str(stream.socket.getpeername()[0])
    except OSError:
        return "unknown"
