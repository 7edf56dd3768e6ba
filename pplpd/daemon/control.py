"""The server of the Unix socket. It identifies each caller, and speaks JSON-RPC 2.0 by lines."""

import os
import pwd
import select
import socket
import struct
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import msgspec
import structlog
import trio

from pplpd.api import rpc
from pplpd.daemon.buffers import MAX_UNFINISHED_LINES, BufferLimit, LineReader
from pplpd.daemon.methods import METHODS, Methods
from pplpd.jobs.job_tables import Caller
from pplpd.model.errors import PplpdError

log = structlog.get_logger()

MAX_CONNECTIONS_PER_USER = 256
SEND_SECONDS = 60
MAX_BATCH = 100
_CREDENTIALS = struct.Struct("iII")
_POLL_SECONDS = 0.1

_Id = str | int | float | None


class ControlServer:
    def __init__(self, methods_for: Callable[[Caller], Methods]) -> None:
        self._methods_for = methods_for
        self._stopping = False
        self._connections = Counter[int]()
        self._calls_in_flight = 0
        self._lines_limit = BufferLimit(MAX_UNFINISHED_LINES)

    async def handle(self, stream: trio.SocketStream) -> None:
        credentials = stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        _, uid, _ = _CREDENTIALS.unpack(credentials)
        self._connections[uid] += 1
        try:
            with suppress(trio.BrokenResourceError, trio.TooSlowError):
                if self._connections[uid] > MAX_CONNECTIONS_PER_USER:
                    limit = f"a user may have {MAX_CONNECTIONS_PER_USER} connections; close some"
                    await _send(stream, _error_line(rpc.FAILED, limit))
                else:
                    await self._serve(stream, await trio.to_thread.run_sync(_identify, uid))
        finally:
            self._connections[uid] -= 1

    async def drain(self) -> None:
        """Take no more calls, and wait for those that have begun."""
        self._stopping = True
        while self._calls_in_flight:  # noqa: ASYNC110 (once, at shutdown)
            await trio.sleep(0.02)

    async def _serve(self, stream: trio.SocketStream, caller: Caller) -> None:
        lines = LineReader(stream, caller.uid, self._lines_limit)
        with closing(self._methods_for(caller)) as methods:
            while await self._serve_line(stream, lines, methods):
                pass

    async def _serve_line(
        self, stream: trio.SocketStream, lines: LineReader, methods: Methods
    ) -> bool:
        """Serve one line, and tell whether the connection goes on.

        This is a function of its own so that a long line is freed before the connection idles.
        """
        try:
            line = await lines.read()
        except PplpdError as error:
            await _send(stream, _error_line(rpc.FAILED, str(error)))
            return False
        if not line or self._stopping:
            return False
        if len(line) > rpc.MAX_LINE:
            limit = f"the line is longer than the limit of {rpc.MAX_LINE:,} bytes"
            await _send(stream, _error_line(rpc.INVALID_REQUEST, limit))
            return False
        self._calls_in_flight += 1
        try:
            if not line.isspace() and (reply := await _respond(line, methods, stream)):
                await _send(stream, reply)
        finally:
            self._calls_in_flight -= 1
        return True


def _identify(uid: int) -> Caller:
    try:
        user = pwd.getpwuid(uid).pw_name
    except KeyError:
        user = str(uid)
    return Caller(uid, user, is_operator=uid in (0, os.geteuid()))


async def _send(stream: trio.SocketStream, reply: bytes) -> None:
    with trio.fail_after(SEND_SECONDS):
        await stream.send_all(reply)


class _Request(msgspec.Struct):
    jsonrpc: str
    method: str
    params: msgspec.Raw = msgspec.Raw(b"{}")
    id: _Id | msgspec.UnsetType = msgspec.UNSET


async def _respond(line: bytes, methods: Methods, stream: trio.SocketStream) -> bytes:
    """Return the reply to a line. It is empty if the line held only notifications."""
    try:
        # Raw values are checked but not built, so no line costs more memory than it has bytes.
        whole = msgspec.json.decode(line, type=msgspec.Raw)
        is_batch = line.lstrip().startswith(b"[")
        requests = msgspec.json.decode(line, type=list[msgspec.Raw]) if is_batch else [whole]
    except RecursionError:
        return _error_line(rpc.PARSE_ERROR, "the JSON is nested too deeply")
    except (msgspec.DecodeError, UnicodeError) as error:
        return _error_line(rpc.PARSE_ERROR, f"not JSON: {error}")
    if not 0 < len(requests) <= MAX_BATCH:
        return _error_line(rpc.INVALID_REQUEST, f"a batch has 1 to {MAX_BATCH} requests")
    replies = [reply for each in requests if (reply := await _reply(each, methods, stream))]
    if not replies:
        return b""
    return msgspec.json.encode(replies if is_batch else replies[0]) + b"\n"


def _error_line(code: int, message: str) -> bytes:
    return msgspec.json.encode(_error(None, code, message)) + b"\n"


async def _reply(
    raw: msgspec.Raw, methods: Methods, stream: trio.SocketStream
) -> dict[str, Any] | None:
    try:
        request = msgspec.json.decode(raw, type=_Request)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        return _error(None, rpc.INVALID_REQUEST, f"not a JSON-RPC request: {error}")
    number = None if request.id is msgspec.UNSET else request.id
    if request.jsonrpc != "2.0":
        return _error(number, rpc.INVALID_REQUEST, '`jsonrpc` must be "2.0"')
    if request.id is msgspec.UNSET:  # The sender of a notification may hang up at once.
        await _call(request, number, methods)
        return None
    if not (request.method in METHODS and METHODS[request.method].ends_with_caller):
        return await _call(request, number, methods)
    reply = None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_cancel_at_hang_up, stream, nursery.cancel_scope)
        reply = await _call(request, number, methods)
        nursery.cancel_scope.cancel()
    return reply


async def _cancel_at_hang_up(stream: trio.SocketStream, scope: trio.CancelScope) -> None:
    """Cancel `scope` when the caller hangs up.

    A caller that closes only its sending side, as socat does, still awaits the reply.
    """
    poll = select.poll()
    poll.register(stream.socket, select.POLLHUP)
    while True:
        await trio.lowlevel.wait_readable(stream.socket)
        if poll.poll(0):
            scope.cancel()
        await trio.sleep(_POLL_SECONDS)  # The socket stays readable, so the loop would spin.


async def _call(request: _Request, number: _Id, methods: Methods) -> dict[str, Any]:
    try:
        result = await methods.call(request.method, request.params)
        return {"jsonrpc": "2.0", "id": number, "result": msgspec.Raw(msgspec.json.encode(result))}
    except PplpdError as error:
        return _error(number, **rpc.encode_error(error))
    except Exception:
        log.exception("internal_error", method=request.method)
        return _error(number, rpc.INTERNAL_ERROR, "an internal error; the daemon's log has more")


def _error(number: _Id, code: int, message: str, **more: object) -> dict[str, Any]:
    text = message[:2000].encode(errors="backslashreplace").decode()
    return {"jsonrpc": "2.0", "id": number, "error": {"code": code, "message": text, **more}}
