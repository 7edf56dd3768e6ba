"""How many messages our jobs keep in flight to a peer, and how fast they then go.

The *window* starts at a protocol's `in_flight`, which fills a few cores nearby. That is too little
for quick queries to a distant or a large peer. So the window of such a protocol widens by the
number of replies that came within the last round trip, and a moment before it. Those stand for the
queries that are on the wire, or in a queue. Slow replies narrow it again.

So the window follows only the time of the peer's greeting and the times of its replies, which the
peer knows. No count and no pair enters it (privacy rule 6). In mode `blind` it is fixed (rule 9).
"""

import math
from typing import NamedTuple

import trio

from pplpd.core.network.outbound import MAX_IN_FLIGHT, ConnectionPool
from pplpd.core.protocol.interface import PeerProtocol

WIDEST = MAX_IN_FLIGHT - 4  # This leaves room on the connection for single queries and pings.
_QUEUED_SECONDS = 0.2
# A speed is measured over a run of queries that no pause has interrupted.
_LONGEST_PAUSE, _SHORTEST_RUN, _FEWEST_QUERIES = 0.1, 1.0, 8


class Window:
    """Limits the messages of one protocol that all jobs together have in flight to one peer."""

    def __init__(
        self, connections: ConnectionPool, peer: str, protocol: PeerProtocol | None
    ) -> None:
        self._connections, self._peer = connections, peer
        self._narrowest = protocol.profile.in_flight if protocol else 1
        self._widest = WIDEST if protocol and protocol.profile.is_quick else self._narrowest
        self._limiter = trio.CapacityLimiter(self._narrowest)

    async def take(self) -> object:
        """Wait for a slot. Each job waits for one at a time, so the jobs take turns."""
        replicas = self._connections.usable_replicas(self._peer)
        recent = self._connections.recent_replies(self._peer, _QUEUED_SECONDS)
        wanted = self._narrowest * replicas + recent
        self._limiter.total_tokens = min(wanted, self._widest * replicas)
        await self._limiter.acquire_on_behalf_of(slot := object())
        return slot

    def give_back(self, slot: object) -> None:
        self._limiter.release_on_behalf_of(slot)


class Speed(NamedTuple):
    """How long a run of queries took, and the length of all our padded lists in them."""

    seconds: float = 0
    queries: int = 0
    neighbours: int = 0


class Speedometer:
    """Measures the speed of our jobs, by peer and protocol. Only forecasts read it."""

    def __init__(self) -> None:
        self.latest: dict[str, dict[str, Speed]] = {}
        self._runs: dict[tuple[str, str], tuple[Speed, float]] = {}  # each with its end so far

    def note_answer(self, peer: str, protocol: str, started: float, neighbours: int) -> None:
        now = trio.current_time()
        run, ended = self._runs.get((peer, protocol), (Speed(), -math.inf))
        if started > ended + _LONGEST_PAUSE:
            run, ended = Speed(), started
        run = Speed(run.seconds + now - ended, run.queries + 1, run.neighbours + neighbours)
        self._runs[peer, protocol] = run, now
        if run.seconds >= _SHORTEST_RUN and run.queries >= _FEWEST_QUERIES:
            self.latest.setdefault(peer, {})[protocol] = run
