"""The parameters of the socket's methods. docs/socket.md describes them."""

from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from pplpd.errors import InputError
from pplpd.rpc import MAX_CANDIDATES, MAX_PAIRS_PER_CALL, MAX_TOP

_Number = Annotated[int, Meta(ge=0, le=2**62)]
_Pairs = Annotated[list[tuple[str, str]], Meta(max_length=MAX_PAIRS_PER_CALL)]


class Nothing(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    pass


class OnePeer(Nothing):
    peer: str


class AnyPeer(Nothing):
    peer: str | None = None


class OneJob(Nothing):
    job: _Number


class AnyJob(Nothing):
    job: _Number | None = None


class Asking(OnePeer, kw_only=True):
    mode: str | None = None
    scores: Annotated[list[str], Meta(max_length=16)] = msgspec.field(default_factory=list)


class Query(Asking, kw_only=True):
    x: str
    y: str
    linked: bool = False


class Submit(Asking, kw_only=True):
    pairs: _Pairs = msgspec.field(default_factory=list)
    cover: bool = False
    linked: bool = False
    more: bool = False


class SubmitMore(OneJob):
    pairs: _Pairs = msgspec.field(default_factory=list)
    more: bool = False


class Results(OneJob):
    start: _Number = 0


class Recommend(Asking, kw_only=True):
    x: str
    top: Annotated[int, Meta(ge=1, le=MAX_TOP)] = 10
    candidates: Annotated[list[str], Meta(max_length=MAX_CANDIDATES)] | None = None
    shortlist: Annotated[int, Meta(ge=1, le=MAX_CANDIDATES)] | None = None
    decoys: Annotated[int, Meta(ge=0, le=MAX_CANDIDATES)] = 0
    dry_run: bool = False


class Reload(Nothing):
    accept_shrink: bool = False


class Audit(AnyPeer):
    after: _Number = 0


P = TypeVar("P", bound=Nothing)


def parse(raw: msgspec.Raw, kind: type[P]) -> P:
    try:
        empty = len(raw) < 8 and bytes(raw) in (b"[]", b"null")
        return msgspec.json.decode(b"{}" if empty else raw, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"wrong parameters: {error}") from None
