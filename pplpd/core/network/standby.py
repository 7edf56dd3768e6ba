"""Standby connections, over which we ask a peer that we cannot dial.

Such a peer dials us, and leaves the connection idle. When we need one, we take it in place of
dialling, and greet the peer over it as usual. The peer then opens the next. So all that follows the
greeting, with every pin, policy and limit, is the same whichever side has dialled.
"""

import math
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio

from pplpd.core.network.channel import Channel
from pplpd.core.network.dialling import CONNECT_SECONDS, in_time
from pplpd.core.network.trust_store import TrustStore
from pplpd.core.protocol.messages import Working
from pplpd.model.errors import PeerError, ProtocolError
from pplpd.model.rate import Wakeup

# A firewall or a proxy forgets a connection that is silent for long, commonly for a minute.
KEEPALIVE_SECONDS = 15
MAX_CONNECTIONS_PER_PEER = 8  # of each kind: outgoing, incoming and standby
_NONE_CAME = (
    f"it accepts no connections, and has opened none to us in {CONNECT_SECONDS} s. Is its daemon "
    "running, with `dial = true` in its file for us?"
)


class _Standby:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.resting = trio.CancelScope()  # the wait between two keepalives
        self.handed_over, self.used_up = trio.Event(), trio.Event()


class Standbys:
    """The standby connections that peers keep open to us."""

    def __init__(self) -> None:
        self._idle = defaultdict[str, list[_Standby]](list)  # by peer, oldest first
        self._taken_at: dict[str, float] = {}
        self._arrivals = defaultdict[str, Wakeup](Wakeup)
        # Each is called with a peer's name when it is back. One that only replaces a connection
        # is not reported, or it could make a job try again as often as it liked.
        self.on_return: list[Callable[[str], None]] = []

    def has(self, peer: str) -> bool:
        return bool(self._idle.get(peer))

    def has_lost(self, peer: str) -> bool:
        return peer in self._idle and not self.has(peer)

    def drop_outdated(self, trust_store: TrustStore) -> None:
        for name, idle in self._idle.items():
            peer = trust_store.peers.get(name)
            for standby in [s for s in idle if not (peer and peer.accepts(s.channel.certificate))]:
                idle.remove(standby)
                standby.resting.cancel()
                standby.used_up.set()

    async def hold(self, peer: str, channel: Channel) -> None:
        """Keep a connection alive until it is taken, and return once it has been used."""
        standby, idle = _Standby(channel), self._idle[peer]
        if len(idle) >= MAX_CONNECTIONS_PER_PEER:
            raise PeerError(f"it has {len(idle)} standby connections already, which is the limit")
        if trio.current_time() > self._taken_at.get(peer, -math.inf) + CONNECT_SECONDS and not idle:
            for callback in self.on_return:
                callback(peer)
        idle.append(standby)
        self._arrivals[peer].set()
        try:
            while standby in idle:
                with trio.move_on_after(KEEPALIVE_SECONDS) as standby.resting:
                    await channel.receive(lambda: math.inf)
                    raise ProtocolError("unexpected message on a standby connection")
                if standby in idle:
                    await channel.send_greeting(Working())
                    await channel.receive(lambda: CONNECT_SECONDS)
        finally:
            if standby in idle:
                idle.remove(standby)
            standby.handed_over.set()
        await standby.used_up.wait()

    @asynccontextmanager
    async def take(self, peer: str, deadline: float) -> AsyncIterator[Channel]:
        with in_time(deadline, _NONE_CAME):
            while not self.has(peer):
                await self._arrivals[peer].wait()
        # An older one may be dead, if the peer has had to dial again.
        standby, self._taken_at[peer] = self._idle[peer].pop(), trio.current_time()
        try:
            standby.resting.cancel()
            await standby.handed_over.wait()
            yield standby.channel
        finally:
            standby.used_up.set()
