"""What both ends of the Unix socket agree on: limits, errors and each method's parameters."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta

from pplpd.model.errors import (
    BadPairError,
    InputError,
    NotAllowedError,
    PolicyError,
    PplpdError,
    StorageError,
)

MAX_LINE = 4 * 2**20
MAX_PAIRS_PER_CALL = 10_000
MAX_CANDIDATES = 50_000
MAX_NAME = 200
MAX_TOP = 10_000
MAX_NODES, MAX_NODES_IN_SUGGEST = 100_000, 1_000_000
MAX_PREVIEWED = 1000
MAX_ERASED = 1000
MAX_PAIRS = 100_000_000
EVALUATION_PAIRS = range(10, 100_001)

PARSE_ERROR = -32700
INVALID_REQUEST = -32600
METHOD_NOT_FOUND = -32601
INVALID_PARAMS = -32602
INTERNAL_ERROR = -32603
FAILED = -32000
NOT_ALLOWED = -32001
REFUSED = -32002

_LONGEST_SOCKET_PATH = 107
_UNKNOWN_PARAMETER = "wrong parameters: Object contains unknown field"

Call = Callable[..., Any]  # the type of `Client.call`
P = TypeVar("P", bound="Params")
_Number = Annotated[int, Meta(ge=0, le=2**62)]
_Pairs = Annotated[list[tuple[str, str]], Meta(max_length=MAX_PAIRS_PER_CALL)]


class NoSuchMethodError(PplpdError):
    """The daemon lacks a method, probably because it is older than the client."""


# An exception that is not listed has the code of its nearest base class.
_ERROR_CODES: dict[type[PplpdError], int] = {
    PplpdError: FAILED,
    InputError: INVALID_PARAMS,
    NotAllowedError: NOT_ALLOWED,
    PolicyError: REFUSED,
    NoSuchMethodError: METHOD_NOT_FOUND,
}


def encode_error(error: PplpdError) -> dict[str, Any]:
    """Turn the daemon's exception into the `error` of a reply."""
    code = next(_ERROR_CODES[kind] for kind in type(error).__mro__ if kind in _ERROR_CODES)
    fields: dict[str, Any] = {"code": code, "message": str(error)}
    if isinstance(error, BadPairError):
        fields["data"] = {"index": error.index}
    if isinstance(error, StorageError):
        fields["data"] = {"storage": True}
    return fields


def decode_error(fields: dict[str, Any]) -> PplpdError:
    """Turn the `error` of a reply into the exception that the client raises."""
    code, message, data = fields["code"], fields["message"], fields.get("data", {})
    if "index" in data:
        return BadPairError(message, data["index"])
    if "storage" in data:
        return StorageError(message)
    if code == METHOD_NOT_FOUND or message.startswith(_UNKNOWN_PARAMETER):
        message += "; if the daemon is older than this client, upgrade and restart it"
    kinds = {each: kind for kind, each in _ERROR_CODES.items()}
    return kinds.get(code, PplpdError)(message)


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """Yield a name for `path` that is short enough for a socket address, even in a deep folder."""
    if len(bytes(path)) <= _LONGEST_SOCKET_PATH:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class Params(msgspec.Struct, forbid_unknown_fields=True, kw_only=True, omit_defaults=True):
    """The base of every method's parameters, which docs/socket.md describes. It has none itself."""


class PeerParams(Params):
    peer: str


class OptionalPeerParams(Params):
    peer: str | None = None


class JobParams(Params):
    job: _Number


class OptionalJobParams(Params):
    job: _Number | None = None


class AskParams(Params, kw_only=True):
    """The parameters that every method has if it asks peers about pairs."""

    peer: str | list[str]
    mode: str | None = None


class ScoreParams(AskParams, kw_only=True):
    scores: Annotated[list[str], Meta(max_length=16)] = msgspec.field(default_factory=list)


class QueryParams(ScoreParams, kw_only=True):
    x: str
    y: str
    linked: bool = False


class NamedParams(ScoreParams, kw_only=True):
    name: str | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not (
            self.name.isprintable() and 0 < len(self.name) <= MAX_NAME
        ):
            raise InputError(f"a job's name has 1 to {MAX_NAME} printable characters")


class SubmitParams(NamedParams, kw_only=True):
    pairs: _Pairs = msgspec.field(default_factory=list)
    cover: bool = False
    linked: bool = False
    more: bool = False


class SubmitMoreParams(JobParams):
    pairs: _Pairs = msgspec.field(default_factory=list)
    more: bool = False


class ResultsParams(JobParams):
    start: _Number = 0


class RankingParams(NamedParams, kw_only=True):
    """The parameters that `recommend` and `predict` share."""

    top: Annotated[int, Meta(ge=1, le=MAX_TOP)] = 10
    candidates: Annotated[list[str], Meta(max_length=MAX_CANDIDATES)] | None = None
    shortlist: Annotated[int, Meta(ge=1, le=MAX_CANDIDATES)] | None = None
    decoys: Annotated[int, Meta(ge=0, le=MAX_CANDIDATES)] = 0
    pairs: Annotated[int, Meta(ge=1, le=MAX_PAIRS)] | None = None
    dry_run: bool = False
    parts: _Number = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.candidates is not None and self.shortlist is not None:
            raise InputError("give candidates or the size of a shortlist, not both")


class RecommendParams(RankingParams, kw_only=True):
    x: str


class PredictParams(RankingParams, kw_only=True):
    nodes: Annotated[list[str], Meta(max_length=MAX_NODES_IN_SUGGEST)] | None = None


class PartParams(Params):
    part: _Number
    nodes: Annotated[list[str], Meta(max_length=MAX_NODES)] | None = None
    candidates: Annotated[list[str], Meta(max_length=MAX_CANDIDATES)] | None = None


class EvaluateParams(AskParams, kw_only=True):
    pairs: Annotated[int, Meta(ge=EVALUATION_PAIRS[0], le=EVALUATION_PAIRS[-1])] = 100
    seed: Annotated[int, Meta(ge=0)] | None = None
    dry_run: bool = False


class ReloadParams(Params):
    accept_shrink: bool = False


class SelectionParams(OptionalPeerParams):
    since: str | None = None
    until: str | None = None
    node: str | None = None


class AuditParams(SelectionParams):
    after: _Number = 0
    sent: bool = False


class EraseParams(Params):
    ids: Annotated[list[str], Meta(min_length=1, max_length=MAX_ERASED)]


class SuggestionsParams(OptionalPeerParams, kw_only=True):
    ids: Annotated[list[str], Meta(min_length=1, max_length=MAX_PREVIEWED)]


def parse_params(raw: msgspec.Raw, kind: type[P]) -> P:
    try:
        empty = len(raw) < 8 and bytes(raw) in (b"[]", b"null")
        return msgspec.json.decode(b"{}" if empty else raw, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"wrong parameters: {error}") from None
