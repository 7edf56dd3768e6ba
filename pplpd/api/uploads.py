"""Sending lists that are too long for one line."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from pplpd.api import rpc
from pplpd.api.connection import LineTooLongError
from pplpd.api.rpc import NoSuchMethodError
from pplpd.api.waiting import Call
from pplpd.model.errors import InputError

T = TypeVar("T")

# As `ascii` spells them. JSON may take twice that, and a chunk ends with the item that passes it.
_CHARACTERS_PER_CALL = rpc.MAX_LINE // 3


def chunks(items: Iterable[T], most: int) -> Iterator[list[T]]:
    """Lists of up to `most` ids or pairs, each of which fits a line."""
    chunk, characters = [], 0
    for item in items:
        chunk.append(item)
        characters += len(ascii(item))
        if len(chunk) == most or characters > _CHARACTERS_PER_CALL:
            yield chunk
            chunk, characters = [], 0
    if chunk:
        yield chunk


def call_with_lists(
    call: Call, method: str, lists: Mapping[str, list[str] | None], params: Mapping[str, object]
) -> Any:
    """In one line if that fits, since older daemons know no other way."""
    try:
        return call(method, **lists, **params)
    except LineTooLongError as too_long:
        given = {name: ids for name, ids in lists.items() if ids is not None}
        parts = [{name: ids} for name in given for ids in chunks(given[name], rpc.MAX_CANDIDATES)]
        try:
            for number, part in enumerate(parts):
                call("send_part", part=number, **part)
        except NoSuchMethodError:
            raise InputError(f"{too_long}; send fewer ids, or upgrade the daemon") from None
    return call(method, **{name: [] for name in given}, parts=len(parts), **params)
