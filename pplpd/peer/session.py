"""A peer's connection to us, once it is authenticated."""

import trio

from pplpd.errors import PeerError, ProtocolError, ungrouped
from pplpd.identity.directory import Peer
from pplpd.peer.answerer import Answerer, describe
from pplpd.peer.view import CurrentView, Observer, QueryEvent, View
from pplpd.protocol.framing import MAX_MESSAGE
from pplpd.protocol.messages import (
    Goodbye,
    Hello,
    Linked,
    Message,
    Ping,
    Query,
    Refusal,
    Reply,
    Terms,
    Working,
)
from pplpd.protocol.terms import terms_of
from pplpd.transport.channel import STALL_SECONDS, Channel
from pplpd.transport.link import IDLE_SECONDS, MAX_IN_FLIGHT

HEARTBEAT_SECONDS = 3


class Session:
    def __init__(
        self,
        channel: Channel,
        name: str,
        certificate: bytes,
        hello: Hello,
        view: CurrentView,
        answerer: Answerer,
        observe: Observer,
    ) -> None:
        self.name = name
        self.began = trio.current_time()
        self.in_flight = 0
        self.stopping = False
        self.scope = trio.CancelScope()
        self._channel = channel
        self._certificate = certificate
        self._hello = hello
        self._view = view
        self.told_terms = self._terms(view()) if hello.follows_terms else None
        self._own_certificate = view().directory.own.certificate
        self._answerer = answerer
        self._observe = observe
        self._asked_to_redial = False
        self._bytes_in_flight = 0
        self._one_finished = trio.Event()

    @property
    def is_idle(self) -> bool:
        return not (self.in_flight or self._channel.in_message)

    def trusted_peer(self, view: View) -> Peer | None:
        """The peer under the present configuration, if it may still use this connection."""
        peer = view.directory.peers.get(self.name)
        return (
            peer
            if peer and peer.accepts(self._certificate) and view.ids.name == self._hello.ids
            else None
        )

    def ask_to_redial_if_renewed(self, view: View) -> None:
        """So that nothing is in flight here when the peer drops the pin of our old certificate."""
        if view.directory.own.certificate != self._own_certificate:
            self.ask_to_redial("it has a new certificate")

    def ask_to_redial(self, why: str) -> None:
        if not self._asked_to_redial:
            self._asked_to_redial = True
            self._channel.post(0, Goodbye(why))

    def prefixes_differ(self, view: View) -> bool:
        """To have no prefixes is to have the empty one. An old peer does not say."""
        theirs = self._hello.prefixes
        return theirs is not None and set(theirs or [""]).isdisjoint(view.ids.prefixes or [""])

    def tell_new_terms(self, view: View) -> None:
        if self.told_terms and self.trusted_peer(view) and self._terms(view) != self.told_terms:
            self.told_terms = self._terms(view)
            self._channel.post(0, self.told_terms)

    def _terms(self, view: View) -> Terms:
        policy = view.directory.peer(self.name).settings.answer
        return terms_of(policy, prefixes_differ=self.prefixes_differ(view))

    async def run(self) -> None:
        self.tell_new_terms(self._view())  # a reload may have come during the greeting
        with self.scope, ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._channel.write_posted)
                nursery.start_soon(self._beat)
                while True:
                    number, message, size = await self._channel.receive(self._patience)
                    self.in_flight += 1
                    self._bytes_in_flight += size
                    nursery.start_soon(self._serve, number, message, size)
                    # A peer that sends without reading gets no further than this.
                    while self.in_flight >= MAX_IN_FLIGHT or self._bytes_in_flight > MAX_MESSAGE:
                        self._one_finished = trio.Event()
                        await self._one_finished.wait()

    def _patience(self) -> float:
        # Twice the asker's limit, so that it hangs up first and no query meets a closing door.
        return STALL_SECONDS if self._channel.in_message else 2 * IDLE_SECONDS

    async def _beat(self) -> None:
        while True:
            await trio.sleep(HEARTBEAT_SECONDS)
            if not self.is_idle:
                await self._channel.send(0, Working())

    async def _serve(self, number: int, message: Message, size: int) -> None:
        view = self._view()
        if (peer := self.trusted_peer(view)) is None:
            raise PeerError("its certificate has expired or is no longer pinned")
        if number <= 0 or not isinstance(message, Ping | Query):
            raise ProtocolError(f"unexpected message {message!r}")
        if isinstance(message, Ping):
            terms = self._terms(view)
            if message.budget:
                terms = await self._answerer.with_budget(peer, terms)
            await self._channel.send(number, terms)
        elif self.stopping:
            await self._channel.send(number, Refusal("stopping", "it is shutting down", 1.0))
        else:
            await self._answer(view, peer, number, message)
        self.in_flight -= 1
        self._bytes_in_flight -= size
        self._one_finished.set()

    async def _answer(self, view: View, peer: Peer, number: int, query: Query) -> None:
        request, started, outcome = describe(self.name, query), trio.current_time(), "failed"
        ready = None
        try:
            reply = await self._answerer.answer(view, peer, request, query)
            ready = trio.current_time()  # now, since the write may hand our core to the asker
            outcome, written = _outcome(reply), self._channel.post(number, reply)
        finally:
            kind, seconds = request.charge.kind, (ready or trio.current_time()) - started
            self._observe(QueryEvent("answered", self.name, number, kind, outcome, seconds))
        if written is not None:
            await written.wait()


def _outcome(reply: Reply) -> str:
    if isinstance(reply, Refusal):
        return "slowed" if reply.per_second else "refused"
    return "linked" if isinstance(reply, Linked) else "ok"
