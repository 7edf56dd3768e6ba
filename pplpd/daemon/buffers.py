"""Buffers for the lines and lists that callers have begun to send, and limits on their memory."""

import sys
from collections import Counter
from collections.abc import Callable

import trio

from pplpd.api import rpc
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.text import counted, size

MAX_UNFINISHED_LINES = 64 * 2**20
MAX_UNUSED_PARTS = 256 * 2**20
# A line of up to this length is not counted, so a small call is never dropped.
SMALL_LINE = 2**16
IDLE_SECONDS = 3600

_MOST_IDS = {"nodes": rpc.MAX_NODES_IN_SUGGEST, "candidates": rpc.MAX_CANDIDATES}

Drop = Callable[[], None]


class BufferLimit:
    """A limit on the total size of many buffers. Past it, the user who holds the most loses one."""

    def __init__(self, most: int) -> None:
        self.most = most
        # Each buffer has its uid and size here. The one that has been idle longest is first.
        self._held: dict[Drop, tuple[int, int]] = {}
        self._by_user = Counter[int]()

    def hold(self, drop: Drop, uid: int, count: int) -> None:
        """Record that a buffer has `count` bytes. `drop` evicts it, and may be called at once."""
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
        """Read the next line, or what has come when the stream ends or the line is too long.

        Raise PplpdError if the line was dropped to make room.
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
        """Put the ids that were sent ahead before those that the call itself has."""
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
        """Check the number of parts, so that a reconnection cannot queue a truncated list."""
        if self._was_dropped:
            raise PplpdError(_dropped("lists", self._limit))
        if count != self._count:
            raise InputError(
                f"this connection has sent {counted(self._count, 'part')}, not {count:,}; "
                "start again from part 0"
            )


def _dropped(what: str, limit: BufferLimit) -> str:
    return (
        f"the request was dropped, since unfinished {what} on the socket passed the limit of "
        f"{size(limit.most)}, and yours took the most; send fewer long ones at once"
    )
