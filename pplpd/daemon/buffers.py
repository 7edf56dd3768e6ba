"""What callers have begun to send over the Unix socket, and the limit on its sum."""

import sys
from collections import Counter
from collections.abc import Callable

import trio

from pplpd.api import rpc
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.text import size

MAX_UNFINISHED_LINES = 64 * 2**20
MAX_UNUSED_PARTS = 256 * 2**20
# A line of up to this is not counted, so a small call is never dropped.
SMALL_LINE = 2**16
IDLE_SECONDS = 3600

_MOST_IDS = {"nodes": rpc.MAX_NODES, "candidates": rpc.MAX_CANDIDATES}

Drop = Callable[[], None]


class BufferLimit:
    """A limit on the bytes of many buffers. The user who holds the most pays for any excess."""

    def __init__(self, most: int) -> None:
        self.most = most
        self._held: dict[Drop, tuple[int, int]] = {}  # uid and bytes, the longest unchanged first
        self._by_user = Counter[int]()

    def hold(self, drop: Drop, uid: int, count: int) -> None:
        """A buffer now has `count` bytes. Its `drop` is called if it must go, perhaps at once."""
        self.release(drop)
        self._held[drop] = uid, count
        self._by_user[uid] += count
        while self._by_user.total() > self.most:
            [(greediest, _)] = self._by_user.most_common(1)
            stalest = next(each for each, (user, _) in self._held.items() if user == greediest)
            self.release(stalest)
            stalest()

    def release(self, drop: Drop) -> None:
        if drop in self._held:
            uid, count = self._held.pop(drop)
            self._by_user[uid] -= count


class LineReader:
    """Reads the lines of one connection."""

    def __init__(self, stream: trio.SocketStream, uid: int, limit: BufferLimit) -> None:
        self._stream, self._uid, self._limit = stream, uid, limit
        self._buffer = bytearray()

    async def read(self) -> bytes:
        """The next line; or what there is, at the end of the stream or past the limit.

        Raises PplpdError if the line was dropped to make room.
        """
        buffer, searched = self._buffer, 0
        with trio.fail_after(IDLE_SECONDS), trio.CancelScope() as scope:
            try:
                while (end := buffer.find(b"\n", searched)) < 0 and len(buffer) <= rpc.MAX_LINE:
                    if (searched := len(buffer)) > SMALL_LINE:
                        self._limit.hold(scope.cancel, self._uid, len(buffer))
                    if not (data := await self._stream.receive_some()):
                        break
                    buffer += data
            finally:
                self._limit.release(scope.cancel)
        if scope.cancelled_caught:
            buffer.clear()
            raise PplpdError(_dropped("lines", self._limit))
        line = bytes(buffer[: end + 1] if end >= 0 else buffer)
        del buffer[: len(line)]
        return line


class ListParts:
    """The nodes and candidates that one connection has sent ahead of its recommendation."""

    def __init__(self, uid: int, limit: BufferLimit) -> None:
        self._uid, self._limit = uid, limit
        self._lists: dict[str, list[str]] = {}
        self._count = self._bytes = 0
        self._was_dropped = False

    def add(self, params: rpc.PartParams) -> None:
        if not params.part:
            self.clear()
        self._expect(params.part)
        for name, ids in ("nodes", params.nodes), ("candidates", params.candidates):
            if ids:
                self._check_length(name, ids)
                self._lists.setdefault(name, []).extend(ids)
                self._bytes += sys.getsizeof(ids) + sum(map(sys.getsizeof, ids))
        self._count += 1
        self._limit.hold(self._drop, self._uid, self._bytes)

    def move_into(self, params: rpc.RankingParams) -> None:
        """Put them before the ids that the call itself has."""
        try:
            if params.parts:
                self._expect(params.parts)
                for name, ids in self._lists.items():
                    if (rest := getattr(params, name, None)) is None:
                        raise InputError(f"the parts have {name}, so the call must have them too")
                    self._check_length(name, rest)
                    rest[:0] = ids
        finally:
            self.clear()

    def clear(self) -> None:
        self._limit.release(self._drop)
        self._lists, self._count, self._bytes, self._was_dropped = {}, 0, 0, False

    def _drop(self) -> None:
        self.clear()
        self._was_dropped = True

    def _check_length(self, name: str, more: list[str]) -> None:
        if len(self._lists.get(name, ())) + len(more) > _MOST_IDS[name]:
            self.clear()
            raise InputError(f"there are more than {_MOST_IDS[name]:,} {name}; split them")

    def _expect(self, count: int) -> None:
        """Or a new connection could give a job half of its list."""
        if self._was_dropped:
            raise PplpdError(_dropped("lists", self._limit))
        if count != self._count:
            raise InputError(
                f"this connection has sent {self._count:,} part(s), not {count:,}; start again"
            )


def _dropped(what: str, limit: BufferLimit) -> str:
    return (
        f"the request was dropped, since unfinished {what} on the socket passed the limit of "
        f"{size(limit.most)}, and yours took the most; send fewer long ones at once"
    )
