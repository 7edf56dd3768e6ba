"""Our connections to all peers: one to each, or as many as it has replicas while a job runs."""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from pplpd.identity.directory import Directory
from pplpd.protocol.messages import Hello, Terms
from pplpd.transport.link import Link

MAX_LINKS_PER_PEER = 8


class Links:
    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._by_peer: dict[str, list[Link]] = {}  # oldest first
        self._borrowers = Counter[Link]()

    def connected(self, peer: str) -> bool:
        return any(link.connected for link in self._by_peer.get(peer, ()))

    def failure(self, peer: str) -> str | None:
        """What ended our latest connection, unless another one is up."""
        links = self._by_peer.get(peer)
        return links[-1].failure if links and not self.connected(peer) else None

    def terms(self, peer: str) -> Terms | None:
        """As the latest connection was told them."""
        return next((k.terms for k in reversed(self._by_peer.get(peer, ())) if k.terms), None)

    def width(self, peer: str) -> int:
        """How many of the peer's replicas a job can keep busy."""
        told = (link.replicas for link in self._by_peer.get(peer, ()) if link.connected)
        return min(max(1, max(told, default=1)), MAX_LINKS_PER_PEER)

    @asynccontextmanager
    async def borrow(
        self, directory: Directory, hello: Hello, peer: str, *, bulk: bool = False
    ) -> AsyncIterator[Link]:
        """A link that is ready, and that we will not hang up on meanwhile."""
        link = self._choose(directory, hello, peer, bulk)
        self._borrowers[link] += 1
        try:
            await link.ready()
            yield link
        finally:
            self._borrowers[link] -= 1
            if not self._borrowers[link]:
                del self._borrowers[link]

    def drop_outdated(self, directory: Directory) -> None:
        """After a reload: cut off whoever is no longer trusted."""
        for name, links in self._by_peer.items():
            peer = directory.peers.get(name)
            for link in links:
                if peer is None or (link.connected and not peer.accepts(link.certificate)):
                    link.close("a reload removed it, or its certificate")

    def _choose(self, directory: Directory, hello: Hello, name: str, bulk: bool) -> Link:
        peer, usable = directory.peer(name), []
        for link in self._by_peer.get(name, ()):
            if link.serves(peer, directory.own, hello):
                usable.append(link)
            elif link not in self._borrowers:
                link.close("we hung up")
        links = self._by_peer[name] = [k for k in self._by_peer.get(name, ()) if not k.ended]
        # A balancer gives each connection to one replica, so only more of them reach the others.
        best = min(usable, key=lambda k: (not k.connected, self._borrowers[k]), default=None)
        if best and not (bulk and best in self._borrowers and len(usable) < self.width(name)):
            return best
        links.append(Link(peer, directory.own, hello))
        self._nursery.start_soon(links[-1].run)
        return links[-1]
