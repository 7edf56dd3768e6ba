import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplpd.core.protocol.dh_psi import DegreeQuery
from pplpd.core.protocol.framing import MAX_FRAME, MAX_MESSAGE, Decoder, encode
from pplpd.core.protocol.messages import Hello, Part, Ping
from pplpd.model.errors import InputError, ProtocolError
from tests.helpers.wire import frame, psi_query


def decode(data, step=None):
    decoder, step, found = Decoder(), step or len(data), []
    decoder.feed(frame({"type": "welcome", "version": 1}))
    decoder.next_message()
    for start in range(0, len(data), step):
        decoder.feed(data[start : start + step])
        found += [received[:2] for received in iter(decoder.next_message, None)]
    return found


def raw(body):
    return len(body).to_bytes(4, "big") + body


@given(
    st.integers(MAX_FRAME - 140, MAX_FRAME + 10) | st.integers(0, 4 * MAX_FRAME),
    st.integers(50, 99999),
)
def test_messages_survive_any_cutting_and_short_ones_pass_long_ones(size, step):
    long = DegreeQuery("é", "x25519", bytes(size))
    first, *rest = encode(1, long)
    assert all(len(each) <= 4 + MAX_FRAME for each in [first, *rest])
    found = decode(b"".join([first, *encode(2, Ping()), *rest]), step)
    assert found == ([(2, Ping()), (1, long)] if rest else [(1, long), (2, Ping())])


def test_unknown_fields_are_ignored_for_the_sake_of_later_versions():
    hello = {"type": "hello", "versions": [1, 2], "ids": "exact", "later": [1]}
    assert decode(frame(hello)) == [(0, Hello([1, 2], "exact"))]


@pytest.mark.parametrize(
    "data",
    [
        (MAX_FRAME + 1).to_bytes(4, "big"),
        raw(b""),
        raw(b"\xc1"),
        raw(b"\x91" * 5000 + b"\x01"),
        raw(b"\xdd\xff\xff\xff\xff"),
        raw(b"\x81\xa1\xff\x01"),
        raw(msgpack.packb({"type": "ping"}) + b"\1"),
        frame([1]),
        frame({1: 2}),
        frame({"type": "shout"}),
        frame({"type": "ping", "id": "one"}),
        frame({"type": "ping", "more": msgpack.ExtType(1, b"a")}),
        frame({"type": "ping", "more": [[[]] * 32] * 32}),
        frame({"type": "part", "data": b"", "last": True}),
        frame({"type": "part", "data": b"crumb", "last": False}),
        frame(psi_query(x=7)),
        frame(psi_query(x="")),
        frame(psi_query(suite="modp1024")),
        frame(psi_query(lists=["AAAA"] * 3)),
        frame({"type": "refusal", "reason": "", "detail": "", "retry_after": float("nan")}),
    ],
    ids=lambda _: "",  # some are random, and every worker must collect the same names
)
def test_malformed_input_is_the_peers_fault(data):
    with pytest.raises(ProtocolError):
        decode(data)


def test_nothing_long_is_buffered_before_the_greeting():
    decoder = Decoder()
    decoder.feed(encode(0, Part(bytes(60_000), last=False))[0])
    with pytest.raises(ProtocolError, match="first message"):
        decoder.next_message()


def test_messages_are_bounded_in_both_directions():
    with pytest.raises(InputError, match="limit"):
        encode(1, DegreeQuery("x", "x25519", bytes(MAX_MESSAGE)))
    [part] = encode(0, Part(bytes(60_000), last=False))
    with pytest.raises(ProtocolError, match="oversized message"):
        decode(part * (MAX_MESSAGE // 60_000 + 1), len(part))
