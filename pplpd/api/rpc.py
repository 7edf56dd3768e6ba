"""What both ends of the Unix socket agree on: limits, error codes and each call's parameters."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from pplpd.model.errors import InputError

MAX_LINE = 4 * 2**20
MAX_PAIRS_PER_CALL = 10_000
MAX_CANDIDATES = 50_000
MAX_TOP = 10_000
MAX_NODES = 100_000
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

P = TypeVar("P", bound="Params")
_Number = Annotated[int, Meta(ge=0, le=2**62)]
_Pairs = Annotated[list[tuple[str, str]], Meta(max_length=MAX_PAIRS_PER_CALL)]


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """A name for `path` that fits a socket address, however deep its folder lies."""
    if len(bytes(path)) <= _LONGEST_SOCKET_PATH:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class Params(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """Of a method that takes none, and the base of all others. docs/socket.md describes them."""


class PeerParams(Params):
    """Of a method about one peer."""

    peer: str


class OptionalPeerParams(Params):
    """Of a method about one peer, or about all."""

    peer: str | None = None


class JobParams(Params):
    """Of a method about one job."""

    job: _Number


class OptionalJobParams(Params):
    """Of a method about one job, or about all."""

    job: _Number | None = None


class AskParams(Params, kw_only=True):
    """Of every method that asks peers."""

    peer: str | list[str]
    mode: str | None = None


class ScoreParams(AskParams, kw_only=True):
    """Of those that can ask for further scores."""

    scores: Annotated[list[str], Meta(max_length=16)] = msgspec.field(default_factory=list)


class QueryParams(ScoreParams, kw_only=True):
    """Of `query`."""

    x: str
    y: str
    linked: bool = False


class SubmitParams(ScoreParams, kw_only=True):
    """Of `submit`."""

    pairs: _Pairs = msgspec.field(default_factory=list)
    cover: bool = False
    linked: bool = False
    more: bool = False


class SubmitMoreParams(JobParams):
    """Of `submit_more`."""

    pairs: _Pairs = msgspec.field(default_factory=list)
    more: bool = False


class ResultsParams(JobParams):
    """Of `results` and `rankings`."""

    start: _Number = 0


class RankingParams(ScoreParams, kw_only=True):
    """Of a recommendation, for one node or for many."""

    top: Annotated[int, Meta(ge=1, le=MAX_TOP)] = 10
    candidates: Annotated[list[str], Meta(max_length=MAX_CANDIDATES)] | None = None
    shortlist: Annotated[int, Meta(ge=1, le=MAX_CANDIDATES)] | None = None
    decoys: Annotated[int, Meta(ge=0, le=MAX_CANDIDATES)] = 0
    pairs: Annotated[int, Meta(ge=1, le=MAX_PAIRS)] | None = None
    dry_run: bool = False
    parts: _Number = 0

    def __post_init__(self) -> None:
        if self.candidates is not None and self.shortlist is not None:
            raise InputError("give candidates or the size of a shortlist, not both")


class RecommendParams(RankingParams, kw_only=True):
    """Of `recommend`."""

    x: str


class PredictParams(RankingParams, kw_only=True):
    """Of `predict`."""

    nodes: Annotated[list[str], Meta(max_length=MAX_NODES)] | None = None


class PartParams(Params):
    """Of `send_part`."""

    part: _Number
    nodes: Annotated[list[str], Meta(max_length=MAX_NODES)] | None = None
    candidates: Annotated[list[str], Meta(max_length=MAX_CANDIDATES)] | None = None


class EvaluateParams(AskParams, kw_only=True):
    """Of `evaluate`."""

    pairs: Annotated[int, Meta(ge=EVALUATION_PAIRS[0], le=EVALUATION_PAIRS[-1])] = 100
    seed: Annotated[int, Meta(ge=0)] | None = None
    dry_run: bool = False


class ReloadParams(Params):
    """Of `reload`."""

    accept_shrink: bool = False


class SelectionParams(OptionalPeerParams):
    """Of `audit_summary`."""

    since: str | None = None
    until: str | None = None
    node: str | None = None


class AuditParams(SelectionParams):
    """Of `audit`."""

    after: _Number = 0


class EraseParams(Params):
    """Of `erase`."""

    ids: Annotated[list[str], Meta(min_length=1, max_length=MAX_ERASED)]


def parse_params(raw: msgspec.Raw, kind: type[P]) -> P:
    try:
        empty = len(raw) < 8 and bytes(raw) in (b"[]", b"null")
        return msgspec.json.decode(b"{}" if empty else raw, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"wrong parameters: {error}") from None
