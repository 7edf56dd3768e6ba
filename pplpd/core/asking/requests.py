"""Sending one request, and deciding how much of a refusal to believe.

Every reply that a peer sends us passes through `request`.
"""

from typing import TypeVar

from msgspec.structs import replace

from pplpd.core.network.outbound import OutboundConnection
from pplpd.core.protocol.interface import Query
from pplpd.core.protocol.messages import Linked, Message, Ping, Refusal, Reply
from pplpd.model.errors import PolicyError, ProtocolError, UnreachableError
from pplpd.model.text import duration, printable

R = TypeVar("R", bound=Reply)

# These are our own words for each reason that a peer may give.
_REFUSALS = {
    "pairs": "our budget of pairs there is spent",
    "pairs_per_second": "we ask faster than its pairs_per_second",
    "total_pairs": "our budget of total_pairs there is spent, and only its operator can raise it",
    "expires": "its policy for us has ended",
    "modes": "the `modes` of its policy do not allow that",
    "index": "it has replaced that index",
    "transfers": "we have fetched its index too often",
    "ledger": "its ledger cannot be written",
    "graph": "its graph is out of service",
    "other": "it gave a reason that does not apply to this request",
}
# These apply only to an id check or a request for pseudonyms, and never in `blind`.
_FURTHER_REFUSALS = {
    "overlap": "it allows no more checks of ids in this window",
    "probes": "our budget of probes there is too small",
}


class OwnRefusal(Refusal, frozen=True):
    """A refusal by our own file for the peer. No frame decodes to one, so no peer can forge it."""


class RefusedError(PolicyError):
    """The peer refused a query, or its terms say that it would, or our own file forbids it."""

    def __init__(self, peer: str, refusal: Refusal) -> None:
        source = "" if isinstance(refusal, OwnRefusal) else f"{peer} refused: "
        super().__init__(source + printable(refusal.detail))
        self.refusal = refusal


class LinkedAtPeerError(ProtocolError):
    """The peer replied `linked`. Only a query that names a pair may get that reply."""


async def request(
    connection: OutboundConnection, number: int, message: Message, expected: type[R]
) -> R:
    """Return the expected reply, or raise RefusedError or a PeerError."""
    reply, peer = await connection.request(number, message), connection.peer.name
    if isinstance(reply, expected):
        return reply
    if not isinstance(reply, Refusal) or isinstance(message, Ping):  # a ping is never refused
        fault = LinkedAtPeerError if isinstance(reply, Linked) else ProtocolError
        raise fault(f"{reply!r} is no answer to {message!r}")
    if reply.reason == "stopping":
        raise UnreachableError(f"{peer} is shutting down; ask again once it is back")
    footprint = message.footprint() if isinstance(message, Query) else None
    if not (footprint and (names := footprint.names)):
        reduced = reason_and_wait(reply)
        lacks_probes = footprint and footprint.probes and reply.reason == "probes"
        raise RefusedError(peer, replace(reduced, reason="probes") if lacks_probes else reduced)
    # A job skips the pairs of a refusal's node. If the peer could name any node, it could tell
    # from the requests that follow whether the job has that node.
    raise RefusedError(peer, reply if reply.node in names else replace(reply, node=None))


def reason_and_wait(refusal: Refusal) -> Refusal:
    """Reduce a refusal to a reason that we know, and the time to wait.

    This is all that a peer can say to a request that names no node, such as any in `blind`. A node
    would let it test an id, and its own words could advise an analyst to use another mode.
    """
    reason, wait = refusal.reason if refusal.reason in _REFUSALS else "other", refusal.retry_after
    words = _FURTHER_REFUSALS.get(refusal.reason, _REFUSALS[reason])
    detail = words + ("" if wait is None else f"; try again in {duration(wait)}")
    return Refusal(reason, detail, wait, per_second=refusal.per_second)
