"""What the names of columns say."""

import re
import unicodedata
from collections.abc import Sequence

Ends = tuple[int, int]


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


# A name from the left goes with any name on its right: `src,target` is as clear as `src,dst`.
_ROLES = [
    (
        _set("source src from origin orig sender"),
        _set("target tgt trg dst dest destination to recipient receiver"),
    ),
    (_set("caller calling callingparty originating"), _set("callee called calledparty")),
    (_set("caller originating"), _set("receiver recipient terminating dialed dialled")),
    (_set("anumber aparty"), _set("bnumber bparty")),
    (_set("start"), _set("end")),
    (_set("head"), _set("tail")),
    (_set("follower"), _set("followee followed following")),
    (_set("payer"), _set("payee")),
    (_set("citing"), _set("cited")),
]
_ROLE_SUFFIX = re.compile(
    "(node|vertex|user|account|phone)?(id|number|num|no|msisdn|address|email|name)?"
)
_NUMBERED = re.compile(
    "(node|vertex|v|id|user|person|member|party|account|author|actor|character|item|name|"
    "protein|gene|interactor|msisdn|phone|email)(?:id)?([12ab])(?:id)?"
)
_NEO4J = re.compile(r".*:(START|END)_ID(?:\((.*)\))?", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W_A-Za-z]+")

_ATTRIBUTES = _set(
    "time timestamp ts date datetime day month year created updated since at weight score "
    "rating value amount count duration length distance sign type kind label relation "
    "relationship interaction direction status note notes comment index row unnamed"
)
_NODES = _set(
    "id name node vertex user person people member friend contact customer client account "
    "employee manager author actor product item movie company group email phone number gene "
    "disease protein drug page parent child left right first second"
)


def words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(unicodedata.normalize("NFKC", name))]


def named_ends(names: Sequence[str]) -> list[Ends]:
    """Every pair of columns named for the roles of the two ends, such as `caller` and `callee`."""
    keys = [_key(name) for name in names]
    found = {
        (first, second)
        for firsts, seconds in _ROLES
        for first in _playing(firsts, keys)
        for second in _playing(seconds, keys)
    }
    return sorted(found)


def numbered_ends(names: Sequence[str]) -> list[Ends]:
    """Every pair of columns such as `node1` and `node2`, which could also be two ids."""
    matches = [(i, m) for i, name in enumerate(names) if (m := _NUMBERED.fullmatch(_key(name)))]
    return [
        (first, second)
        for first, a in matches
        for second, b in matches
        if a[1] == b[1] and a[2] + b[2] in ("12", "ab")
    ]


def resembles(value: str, name: str) -> bool:
    """Whether `value` is one of a series with `name`, as `user17` is with `user1`."""
    return re.fullmatch(re.escape(_key(name)[:-1]) + r"(\d+|[a-z])", _key(value)) is not None


def are_two_kinds(first: str, second: str) -> bool:
    """Whether Neo4j's header puts the two ends in different id spaces."""
    a, b = _NEO4J.fullmatch(first), _NEO4J.fullmatch(second)
    return bool(a and b and a[2] != b[2])


def is_attribute(name: str) -> bool:
    """Whether the name is that of something said about a link, such as its time or weight."""
    parts = [word for word in words(re.sub(r"[(\[].*", "", name)) if not word.isdigit()]
    return bool(parts) and (parts[-1] in _ATTRIBUTES or parts[0] in ("time", "timestamp", "date"))


def is_column_name(name: str) -> bool:
    parts = words(name)
    if len(parts) > 1 and parts[-1] in ("id", "name"):
        return True
    return bool(parts) and all(word in _NODES or word in _ATTRIBUTES for word in parts)


def _key(name: str) -> str:
    if neo4j := _NEO4J.fullmatch(name):
        return neo4j[1].lower() + "id"
    return "".join(words(name))


def _playing(roles: frozenset[str], keys: list[str]) -> list[int]:
    starts = tuple(roles)
    return [
        column
        for column, key in enumerate(keys)
        if key.startswith(starts)
        and any(key.startswith(role) and _ROLE_SUFFIX.fullmatch(key, len(role)) for role in roles)
    ]
