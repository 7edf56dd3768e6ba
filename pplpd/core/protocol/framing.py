"""Frames, each a 4-byte length and one msgpack map. A long message travels as several frames.

This is the first code to read a peer's bytes, so it limits every length and count. Framing adds no
padding: the network sees the length of each message.
"""

import re
from typing import Any, NamedTuple

import msgpack
import msgspec

from pplpd.core.protocol.messages import SHARED_MESSAGES, Message, Part
from pplpd.core.protocol.registry import QUERY_MESSAGES
from pplpd.model.errors import InputError, ProtocolError

MAX_FRAME = 2**16
MAX_MESSAGE = 2**26
_PART_SIZE = MAX_FRAME - 64
_SMALLEST_PART = 2**14
_HEADER = 4
_MAX_ITEMS = 32
_MESSAGES: list[Any] = [*SHARED_MESSAGES, *QUERY_MESSAGES]
# Converting to one struct is far quicker than to a union, which msgspec inspects on every call.
_BY_TYPE = {message.__struct_config__.tag: message for message in _MESSAGES}
# Errors drop the values that they quote. A peer could use one to advise an analyst against `blind`.
_QUOTED_VALUE = re.compile(r""" ['"].*['"]""")


class Received(NamedTuple):
    """A message, the number of its request, and its size in bytes."""

    number: int
    message: Message
    size: int


def encode(number: int, message: Message) -> list[bytes]:
    """Split a message into frames. `number` is its request's, or 0 if it belongs to no request."""
    body = _pack(number, message)
    if len(body) <= MAX_FRAME:
        return [_frame(body)]
    if len(body) > MAX_MESSAGE:
        raise InputError(f"a message of {len(body):,} bytes is over the limit of {MAX_MESSAGE:,}")
    return [
        _frame(_pack(0, Part(body[start : start + _PART_SIZE], start + _PART_SIZE >= len(body))))
        for start in range(0, len(body), _PART_SIZE)
    ]


class Decoder:
    """Turns a stream of bytes, cut anywhere, back into messages."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._parts = bytearray()
        self._greeted = False

    @property
    def in_message(self) -> bool:
        return bool(self._buffer or self._parts)

    def feed(self, data: bytes | bytearray) -> None:
        self._buffer += data

    def next_message(self) -> Received | None:
        while len(self._buffer) >= _HEADER:
            length = int.from_bytes(self._buffer[:_HEADER], "big")
            if length > MAX_FRAME:
                raise ProtocolError(f"oversized frame: {length:,} bytes, limit {MAX_FRAME:,}")
            if len(self._buffer) < _HEADER + length:
                break
            body = self._buffer[_HEADER : _HEADER + length]
            del self._buffer[: _HEADER + length]
            number, message = _unpack(body)
            if not isinstance(message, Part):
                self._greeted = True
                return Received(number, message, length)
            if (whole := self._join(message)) is not None:
                number, message = _unpack(whole)
                return Received(number, message, len(whole))
        return None

    def _join(self, part: Part) -> bytearray | None:
        if not self._greeted:
            raise ProtocolError("the first message does not fit one frame")
        self._parts += part.data
        if len(self._parts) > MAX_MESSAGE:
            raise ProtocolError(f"oversized message: more than {MAX_MESSAGE:,} bytes")
        if not part.last:
            # A trickle of tiny parts would let a peer keep this buffer in our memory for ever.
            if len(part.data) < _SMALLEST_PART:
                raise ProtocolError("a part that is not the last is too short")
            return None
        whole, self._parts = self._parts, bytearray()
        return whole


def _frame(body: bytes) -> bytes:
    return len(body).to_bytes(_HEADER, "big") + body


def _pack(number: int, message: Message) -> bytes:
    fields = msgspec.to_builtins(message, builtin_types=(bytes,))
    body: bytes = msgpack.packb(fields | {"id": number})
    return body


def _unpack(body: bytearray) -> tuple[int, Message]:
    containers = 0

    # msgpack limits only the size of each map and array, and a message could nest millions of them.
    def count(container: object) -> object:
        nonlocal containers
        containers += 1
        if containers > _MAX_ITEMS:
            raise ValueError("too many maps and arrays")
        return container

    try:
        fields: Any = msgpack.unpackb(
            body,
            max_array_len=_MAX_ITEMS,
            max_map_len=_MAX_ITEMS,
            max_str_len=2**13,
            max_ext_len=0,
            list_hook=count,
            object_hook=count,
        )
        if (tag := fields.get("type") if isinstance(fields, dict) else None) not in _BY_TYPE:
            raise ProtocolError("malformed message: unknown `type`")
        message: Message = msgspec.convert(fields, _BY_TYPE[tag], builtin_types=(bytes,))
        if type(number := fields.get("id", 0)) is not int:
            raise ProtocolError("malformed message: `id` is not an integer")
        return number, message
    except msgspec.ValidationError as error:
        problem = _QUOTED_VALUE.sub("", str(error))
        raise ProtocolError(f"malformed message: {problem}") from None
    except (ValueError, TypeError, msgpack.UnpackException):
        raise ProtocolError("malformed frame: not one msgpack map within the limits") from None
