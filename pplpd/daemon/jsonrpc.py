"""JSON-RPC 2.0: from one line of request to one line of reply."""

from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
import structlog

from pplpd import rpc
from pplpd.errors import BadPairError, InputError, NotAllowedError, PolicyError, PplpdError

log = structlog.get_logger()

MAX_BATCH = 100

Method = Callable[[msgspec.Raw], Awaitable[object]]
FindMethod = Callable[[str], Method | None]

_Id = str | int | float | None


class _Request(msgspec.Struct):
    jsonrpc: str
    method: str
    params: msgspec.Raw = msgspec.Raw(b"{}")
    id: _Id | msgspec.UnsetType = msgspec.UNSET


async def respond(line: bytes, find_method: FindMethod) -> bytes:
    """The reply, or nothing if the line held only notifications."""
    try:
        # Raw values are checked but not built, so no line costs more memory than it has bytes.
        whole = msgspec.json.decode(line, type=msgspec.Raw)
        is_batch = line.lstrip().startswith(b"[")
        requests = msgspec.json.decode(line, type=list[msgspec.Raw]) if is_batch else [whole]
    except RecursionError:
        return error_line(rpc.PARSE_ERROR, "the JSON is nested too deeply")
    except (msgspec.DecodeError, UnicodeError) as error:
        return error_line(rpc.PARSE_ERROR, f"not JSON: {error}")
    if not 0 < len(requests) <= MAX_BATCH:
        return error_line(rpc.INVALID_REQUEST, f"a batch has 1 to {MAX_BATCH} requests")
    replies = [reply for each in requests if (reply := await _reply(each, find_method))]
    if not replies:
        return b""
    return msgspec.json.encode(replies if is_batch else replies[0]) + b"\n"


def error_line(code: int, message: str) -> bytes:
    return msgspec.json.encode(_error(None, code, message)) + b"\n"


async def _reply(raw: msgspec.Raw, find_method: FindMethod) -> dict[str, Any] | None:
    try:
        request = msgspec.json.decode(raw, type=_Request)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        return _error(None, rpc.INVALID_REQUEST, f"not a JSON-RPC request: {error}")
    number = None if request.id is msgspec.UNSET else request.id
    if request.jsonrpc != "2.0":
        return _error(number, rpc.INVALID_REQUEST, '`jsonrpc` must be "2.0"')
    reply = await _call(request, number, find_method)
    return None if request.id is msgspec.UNSET else reply


async def _call(request: _Request, number: _Id, find_method: FindMethod) -> dict[str, Any]:
    if (method := find_method(request.method)) is None:
        return _error(number, rpc.METHOD_NOT_FOUND, f"there is no method {request.method[:64]}")
    try:
        result = msgspec.Raw(msgspec.json.encode(await method(request.params)))
        return {"jsonrpc": "2.0", "id": number, "result": result}
    except BadPairError as error:
        return _error(number, rpc.INVALID_PARAMS, str(error), data={"index": error.index})
    except InputError as error:
        return _error(number, rpc.INVALID_PARAMS, str(error))
    except NotAllowedError as error:
        return _error(number, rpc.NOT_ALLOWED, str(error))
    except PolicyError as error:
        return _error(number, rpc.REFUSED, str(error))
    except PplpdError as error:
        return _error(number, rpc.FAILED, str(error))
    except Exception:
        log.exception("internal_error", method=request.method)
        return _error(number, rpc.INTERNAL_ERROR, "an internal error; the daemon's log has more")


def _error(number: _Id, code: int, message: str, **more: object) -> dict[str, Any]:
    text = message[:2000].encode(errors="backslashreplace").decode()
    return {"jsonrpc": "2.0", "id": number, "error": {"code": code, "message": text, **more}}
