"""The TLS handshake, and the words for its failures."""

import ssl
from collections.abc import Iterable

import trio

from pplpd.core.network.certificates import tls_reason
from pplpd.core.network.trust_store import Peer
from pplpd.model.errors import PeerError

_EXPIRED = 10
_NOT_YET_VALID = 9
_CLOSED = ssl.SSLEOFError, ssl.SSLSyscallError, ssl.SSLZeroReturnError, ConnectionError


async def handshake(
    transport: trio.SocketStream, context: ssl.SSLContext, peers: Iterable[Peer]
) -> tuple[trio.abc.Stream, bytes]:
    """Return the encrypted stream and the other side's certificate.

    `peers` are those who may be at the other end. They serve only to explain a failure.
    """
    is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
    stream = trio.SSLStream(transport, context, server_side=is_server)
    try:
        await stream.do_handshake()
    except trio.BrokenResourceError as error:
        raise PeerError(_explain_failure(error.__cause__ or error, peers)) from None
    return stream, stream.getpeercert(binary_form=True) or b""


def _explain_failure(error: BaseException, peers: Iterable[Peer]) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code == _EXPIRED:
            return _what_expired(peers)
        if error.verify_code == _NOT_YET_VALID:
            return "its certificate, or its authority's, is not valid yet; check both clocks"
        return f"unknown certificate, on no card that we added ({error.verify_message})"
    known = {
        "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it sent no certificate",
        "WRONG_VERSION_NUMBER": "it sent plain text, not TLS",
        "HTTP_REQUEST": "it sent plain text (HTTP), not TLS",
        "UNSUPPORTED_PROTOCOL": "it does not offer TLS 1.3",
    }
    if isinstance(error, _CLOSED):
        return "it closed the connection during the TLS handshake"
    return known.get(getattr(error, "reason", ""), f"TLS failed: {tls_reason(error)}")


def _what_expired(peers: Iterable[Peer]) -> str:
    """Python shows nothing of a chain that has failed, so this goes by the dates of our pins."""
    expired = [
        f"that of {peer.name}, which {peer.latest_pin.expiry_warning()}"
        for peer in peers
        if peer.latest_pin.has_expired
    ]
    if expired:
        return (
            f"it sent an expired certificate, probably {', or '.join(expired)}; it must renew it "
            "and send a new card"
        )
    return (
        "it sent an expired certificate, probably an authority's, since its card is still valid; "
        '"pplpd check" tells its holder which'
    )
