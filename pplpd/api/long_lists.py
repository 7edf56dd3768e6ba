"""Lists that are too long for one line of the socket: sending them in parts, and reading pages."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import msgspec

from pplpd.api import rpc
from pplpd.api.connection import LineTooLongError
from pplpd.api.replies import RankingsPage
from pplpd.api.rpc import Call, NoSuchMethodError
from pplpd.model.errors import InputError
from pplpd.model.results import Job, Result

T = TypeVar("T")

# Characters are counted as `ascii` spells them. A third of a line leaves room for JSON, which may
# take twice as many, and for the last item of a chunk, which passes the limit.
_CHARACTERS_PER_CALL = rpc.MAX_LINE // 3


def chunks(items: Iterable[T], most: int) -> Iterator[list[T]]:
    """Split ids or pairs into lists that fit a line, and have at most `most` items."""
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
    """Call a method whose `lists` of ids may be long.

    Send them ahead with `send_part` only if they do not fit the line, since old daemons lack it.
    """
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


def pages(call: Call, method: str, **params: object) -> Iterator[dict[str, Any]]:
    """Yield each page of `results`, `rankings` or `audit`, as the daemon sent it."""
    cursor, position = "after" if method == "audit" else "start", 0
    while position is not None:
        page = call(method, **params, **{cursor: position})
        yield page
        position = page["next"]


def ranked_results(call: Call, job: Job, missing: list[str]) -> Iterator[Result]:
    """Yield a recommendation's ranking, and add to `missing` each node that lacks some answer."""
    if not job.nodes:
        yield from msgspec.convert(call("ranking", job=job.job), list[Result])
        return
    for reply in pages(call, "rankings", job=job.job):
        page = msgspec.convert(reply, RankingsPage)
        yield from page.results
        missing += page.missing
